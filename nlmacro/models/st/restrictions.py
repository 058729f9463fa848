"""The indicator I{theta}: stability of each regime, and signs of impact effects."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlmacro.sampling.stability import is_stable
from nlmacro.simulation.contract import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Restrictions:
    signs: Float[Array, "n m"]
    """1, -1, or 0 where the sign is free."""
    lag_units: Float[Array, " lagged"]
    """Turns standardised coefficients into those of lags in their series' own scale."""
    stable: bool = static()

    def hold(self, coefficients: Float[Array, "2 n m"]) -> Bool[Array, ""]:
        passes = jnp.all((self.signs == 0) | (self.signs * coefficients > 0))
        for regime in coefficients if self.stable else ():
            lags = regime[:, : len(self.lag_units)] * self.lag_units
            passes = jax.lax.cond(passes, is_stable, lambda _: False, lags)
        return passes

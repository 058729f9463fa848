"""A NumPyro distribution as the prior of one number, in the form that samplers take."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScalarPrior:
    """Cut off where the parameter's own range ends."""

    distribution: Any
    centre: Float[ArrayLike, ""]
    """The median, in free coordinates."""
    spread: Float[ArrayLike, ""]
    """A robust standard deviation, in free coordinates."""
    log_mass: Float[ArrayLike, ""]
    """Of what the cut leaves. The densities below are not divided by it."""
    lower: float
    upper: float
    ends: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    """Which bounds are finite. Their values may change without a new compilation."""

    @classmethod
    def of(cls, distribution: Any, lower: float = -math.inf, upper: float = math.inf) -> Self:
        """The centre is NaN if the distribution has no mass between the bounds."""
        first = float(getattr(distribution.support, "lower_bound", -math.inf))
        last = float(getattr(distribution.support, "upper_bound", math.inf))
        is_cut, lower, upper = first < lower or upper < last, max(lower, first), min(upper, last)
        prior = cls(
            distribution,
            math.nan,
            math.nan,
            0.0,
            lower,
            upper,
            (math.isfinite(lower), math.isfinite(upper)),
        )
        with jax.enable_x64(True):
            # Dense near zero and sparse far out, so that narrow and wide priors are both seen.
            free = np.sinh(np.linspace(-4, 4, 40_001))
            log_mass = np.asarray(jax.jit(cls.free_log_density)(prior, free))
        log_mass = np.nan_to_num(log_mass, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        if lower >= upper or log_mass.max() == -np.inf:
            return prior
        mass = np.cumsum(np.exp(log_mass - log_mass.max()) * np.gradient(free))
        low, centre, high = np.interp([0.16, 0.5, 0.84], mass / mass[-1], free)
        left = is_cut * (np.log(mass[-1]) + log_mass.max())
        return dataclasses.replace(prior, centre=centre, spread=(high - low) / 2, log_mass=left)

    def log_density(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        inside = (value > self.lower) & (value < self.upper)
        safe = jnp.where(inside, value, self.bounded(0.0))
        return jnp.where(inside, self.distribution.log_prob(safe), -jnp.inf)

    def free_log_density(self, free: ArrayLike) -> Array:
        free = jnp.asarray(free)
        value, slope = jax.jvp(self.bounded, (free,), (jnp.ones_like(free),))
        return self.log_density(value) + jnp.log(slope)

    def bounded(self, free: ArrayLike) -> Array:
        """From the real line to the range, increasing."""
        free = jnp.asarray(free)
        if all(self.ends):
            return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)
        if self.ends[0]:
            return self.lower + jnp.exp(free)
        return self.upper - jnp.exp(-free) if self.ends[1] else free

    def free(self, value: Array | np.ndarray) -> Array:
        """The inverse of `bounded`."""
        above = jnp.log(value - self.lower) if self.ends[0] else 0.0
        below = jnp.log(self.upper - value) if self.ends[1] else 0.0
        return jnp.asarray(above - below if any(self.ends) else value)

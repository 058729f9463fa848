"""A scenario as bounds on linear functions of the whole path.

General linear restrictions on a forecast are those of Antolin-Diaz, Petrella and Rubio-Ramirez
(2021).
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from nlmacro.simulation.contract import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ReducedConstraints:
    """`lower <= sum(weights * path) <= upper`, row by row. Equal bounds fix the value.

    `reduction.reduce_rows` builds them, such that no row repeats what the fixed ones say.
    """

    weights: Float[ArrayLike, "d step n"]
    lower: Float[ArrayLike, " d"]
    upper: Float[ArrayLike, " d"]
    uncertainty: Float[ArrayLike, "d uncertain"]
    """How both bounds move with a standard normal for each uncertain value."""
    last_step: Int[ArrayLike, " d"]
    """The step that settles each row."""
    due: Int[ArrayLike, "period q"]
    """The rows that each step settles, fixed values first, and then -1."""
    steps: int = static()
    """Through the last that settles a row."""
    has_intervals: bool = static()
    dependent: bool = static()
    """Whether some intervals bound a combination of others, so that they do not form a box."""

    @property
    def is_uncertain(self) -> bool:
        return bool(jnp.shape(self.uncertainty)[1])

    def leaves_no_choice(self, shocks: int) -> bool:
        """Whether fixed values use up all shocks before the last step, so that none looks ahead."""
        fixed = np.asarray(self.last_step)[np.equal(self.lower, self.upper)]
        used_up = (np.bincount(fixed, minlength=self.steps)[: self.steps - 1] == shocks).all()
        return bool(used_up and (np.asarray(self.weights).any(axis=2).sum(axis=1) == 1).all())

    def realise(self, key: PRNGKeyArray, sign: ArrayLike) -> Self:
        """With the uncertain values drawn, for one path."""
        if not self.is_uncertain:
            return self
        normal = sign * jax.random.normal(key, jnp.shape(self.uncertainty)[1:])
        shift = jnp.asarray(self.uncertainty) @ normal
        return dataclasses.replace(self, lower=self.lower + shift, upper=self.upper + shift)

    def due_at(
        self, step: Array
    ) -> tuple[Int[Array, " q"], Float[Array, " q"], Float[Array, " q"]]:
        """The rows that a step settles, and their bounds. Padding is unbounded."""
        at = jnp.asarray(self.due)[step]
        lower, upper = jnp.asarray(self.lower)[at], jnp.asarray(self.upper)[at]
        return at, jnp.where(at < 0, -jnp.inf, lower), jnp.where(at < 0, jnp.inf, upper)

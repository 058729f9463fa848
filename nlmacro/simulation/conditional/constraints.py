"""A scenario as bounds on linear functions of the whole path.

General linear restrictions on a forecast are those of Antolin-Diaz, Petrella and Rubio-Ramirez
(2021).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from nlmacro.runtime.padding import padded_size, padded_to

FEWEST_ROWS, FEWEST_DUE = 32, 4


class ReducedConstraints(NamedTuple):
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
    steps: Int[ArrayLike, ""]
    """Through the last that settles a row."""
    has_intervals: Bool[ArrayLike, ""]
    dependent: bool
    """Whether some intervals bound a combination of others, so that they do not form a box."""

    @property
    def is_uncertain(self) -> bool:
        return bool(np.any(self.uncertainty))

    @property
    def is_padding(self) -> Bool[Array, " d"]:
        return jnp.asarray(self.last_step) < 0

    @property
    def is_fixed(self) -> Bool[np.ndarray, "step n"]:
        """The values that a row fixes by themselves."""
        enters = np.not_equal(self.weights, 0)
        alone = (enters.sum(axis=(1, 2)) == 1) & np.equal(self.lower, self.upper)
        return np.asarray(enters[alone].any(axis=0))

    def padded(self, steps: int) -> Self:
        """To so many steps, and to shapes that many scenarios share. New rows bound nothing."""
        d = padded_size(max(np.shape(self.uncertainty)), FEWEST_ROWS)
        q = padded_size(np.shape(self.due)[1], min(FEWEST_DUE, np.shape(self.weights)[2]))
        return self._replace(
            weights=padded_to(self.weights, (d, steps)),
            lower=padded_to(self.lower, (d,), -np.inf),
            upper=padded_to(self.upper, (d,), np.inf),
            uncertainty=padded_to(self.uncertainty, (d, d)),
            last_step=padded_to(self.last_step, (d,), -1),
            due=padded_to(self.due, (steps, q), -1),
        )

    def leaves_no_choice(self, shocks: int) -> bool:
        """Whether fixed values use up all shocks before the last step, so that none looks ahead."""
        fixed, steps = (
            np.asarray(self.last_step)[np.equal(self.lower, self.upper)],
            int(np.asarray(self.steps)),
        )
        used_up = (np.bincount(fixed, minlength=steps)[: steps - 1] == shocks).all()
        return bool(used_up and (np.asarray(self.weights).any(axis=2).sum(axis=1) == 1).all())

    def can_be_met_when_due(self) -> bool:
        """Whether each step's own errors can give any values to the rows that it settles."""
        for step, due in enumerate(np.asarray(self.due)):
            rows = np.asarray(self.weights)[due[due >= 0], step]
            rows = rows[:, rows.any(axis=0)]
            if len(rows) > 1 and np.linalg.matrix_rank(rows / np.abs(rows).max(axis=0)) < len(rows):
                return False
        return True

    def realise(self, key: PRNGKeyArray, sign: ArrayLike) -> Self:
        """With the uncertain values drawn, for one path."""
        normal = sign * jax.random.normal(key, jnp.shape(self.uncertainty)[1:])
        shift = jnp.asarray(self.uncertainty) @ normal
        return self._replace(lower=self.lower + shift, upper=self.upper + shift)

    def due_at(
        self, step: Array
    ) -> tuple[Int[Array, " q"], Float[Array, " q"], Float[Array, " q"]]:
        """The rows that a step settles, and their bounds. Padding is unbounded."""
        at = jnp.asarray(self.due)[step]
        lower, upper = jnp.asarray(self.lower)[at], jnp.asarray(self.upper)[at]
        return at, jnp.where(at < 0, -jnp.inf, lower), jnp.where(at < 0, jnp.inf, upper)

"""A scenario as bounds on linear functions of the whole path."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from nlmacro.simulation.contract import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """`lower <= sum(weights * path) <= upper`, row by row. Equal bounds fix the value."""

    weights: Float[ArrayLike, "d step n"]
    lower: Float[ArrayLike, " d"]
    upper: Float[ArrayLike, " d"]
    last_step: Int[ArrayLike, " d"]
    """The step that settles each row."""
    due: Int[ArrayLike, "step q"]
    """The rows that each step settles, fixed values first, and then -1."""
    has_intervals: bool = static()

    @classmethod
    def from_bounds(
        cls, lower: Float[np.ndarray, "step n"], upper: Float[np.ndarray, "step n"]
    ) -> Self:
        """A row for every variable and step that has a bound."""
        steps, variables = np.nonzero(np.isfinite(lower) | np.isfinite(upper))
        weights = np.zeros((len(steps), *lower.shape))
        weights[np.arange(len(steps)), steps, variables] = 1
        low, high = lower[steps, variables], upper[steps, variables]
        due = np.full((len(lower), np.bincount(steps).max()), -1)
        for step in np.unique(steps):
            rows = np.flatnonzero(steps == step)
            due[step, : len(rows)] = rows[np.argsort(low[rows] < high[rows], kind="stable")]
        return cls(weights, low, high, steps, due, bool((low < high).any()))

"""From conditions as users state them to constraints that can be met one step after another.

Conditions may overlap: a yearly average and its last quarter, say, both end in the same value. By
elimination, each fixed row gets a last entry that no other row has, so the average then falls due a
quarter earlier.

That is Gaussian elimination to echelon form (Golub and Van Loan, 2013, chapter 3).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlmacro.simulation.conditional.constraints import ReducedConstraints

ROUNDING = 1e-10


class Row(NamedTuple):
    """`lower <= sum(weights * path) <= upper`, or a value that is normal with this `sd`."""

    weights: Float[np.ndarray, "step n"]
    lower: float
    upper: float
    sd: float = 0.0


class Contradiction(Exception):
    """No path meets all of these rows, which are given by their numbers."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.rows = rows


class _Reduced(NamedTuple):
    weights: Float[np.ndarray, " entry"]
    bounds: Float[np.ndarray, " 2"]
    recipe: Float[np.ndarray, " row"]
    """The combination of the original rows that this one is."""

    @property
    def pivot(self) -> int:
        return int(np.flatnonzero(self.weights)[-1])

    def without(self, fixed: "_Reduced") -> "_Reduced":
        """With the pivot of a normalised fixed row substituted out."""
        if not (factor := self.weights[fixed.pivot]):
            return self
        return _Reduced(*(_minus(own, factor * its) for own, its in zip(self, fixed, strict=True)))

    def normalised(self) -> "_Reduced":
        last = self.weights[self.pivot]
        return _Reduced(self.weights / last, np.sort(self.bounds / last), self.recipe / last)


def reduce_rows(rows: list[Row]) -> ReducedConstraints | None:
    """Equivalent constraints, or None if the rows say nothing. Raises `Contradiction`."""
    sd, recipes = np.array([row.sd for row in rows]), np.eye(len(rows))
    fixed: list[_Reduced] = []
    intervals: dict[bytes, _Reduced] = {}
    # Fixed values come first, and single ones before sums, which then no longer hold them.
    order = [(row.lower < row.upper, np.count_nonzero(row.weights) > 1) for row in rows]
    for number in sorted(range(len(rows)), key=order.__getitem__):
        weights, lower, upper, _ = rows[number]
        row = _Reduced(weights.ravel(), np.array([lower, upper], float), recipes[number])
        for earlier in sorted(fixed, key=lambda row: -row.pivot):
            row = row.without(earlier)
        if not row.weights.any():
            if row.bounds[0] > 0 or row.bounds[1] < 0 or (row.recipe * sd).any():
                raise Contradiction(np.flatnonzero(row.recipe))
        elif lower == upper:
            fixed.append(row.normalised())
        else:
            _merge(row.normalised(), intervals, sd)
    reduced = [*fixed, *intervals.values()]
    if not reduced:
        return None
    dependent = _check_dependent(list(intervals.values()))
    weights, bounds, recipes = map(np.array, zip(*reduced, strict=True))
    weights = weights.reshape(-1, *rows[0].weights.shape)
    return arranged(weights, bounds, (recipes * sd)[:, sd > 0], dependent)


def _minus(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A difference in which what cancels is exactly zero."""
    difference = left - right
    return np.where(np.abs(difference) <= ROUNDING * np.abs(right), 0.0, difference)


def _merge(row: _Reduced, intervals: dict[bytes, _Reduced], sd: np.ndarray) -> None:
    """Add an interval, or narrow the one that bounds the same quantity."""
    key = (np.append(row.weights, row.recipe * sd).astype(np.float32) + 0.0).tobytes()
    other = intervals.get(key, row)
    bounds = np.array([max(row.bounds[0], other.bounds[0]), min(row.bounds[1], other.bounds[1])])
    if bounds[0] > bounds[1]:
        raise Contradiction(np.flatnonzero((row.recipe != 0) | (other.recipe != 0)))
    intervals[key] = row._replace(bounds=bounds)


def _check_dependent(intervals: list[_Reduced]) -> bool:
    """Whether some intervals bound a combination of others. If so, all must be able to hold."""
    if not intervals:
        return False
    weights, bounds, recipes = map(np.array, zip(*intervals, strict=True))
    weights = weights[:, weights.any(axis=0)]
    weights /= np.abs(weights).max(axis=0)  # whatever the units of the variables
    left, singular, _ = np.linalg.svd(weights)
    ties = left[:, np.sum(singular > ROUNDING * singular[0]) :].T
    if not len(ties):
        return False
    from scipy.optimize import linprog

    if linprog(np.zeros(len(bounds)), A_eq=ties, b_eq=np.zeros(len(ties)), bounds=bounds).status:
        involved = (np.abs(ties) > ROUNDING).any(axis=0)
        raise Contradiction(np.flatnonzero(recipes[involved].any(axis=0)))
    return True


def arranged(
    weights: Float[np.ndarray, "d step n"],
    bounds: Float[np.ndarray, "d 2"],
    uncertainty: Float[np.ndarray, "d uncertain"],
    dependent: bool,
) -> ReducedConstraints:
    """Reduced rows, with the step at which each falls due."""
    (lower, upper), steps = bounds.T, weights.shape[1]
    last_step = steps - 1 - np.count_nonzero(weights[:, ::-1], axis=2).astype(bool).argmax(axis=1)
    due = np.full((steps, np.bincount(last_step).max()), -1)
    for step in np.unique(last_step):
        at = np.flatnonzero(last_step == step)
        due[step, : len(at)] = at[np.argsort((upper - lower)[at], kind="stable")]
    return ReducedConstraints(
        weights,
        lower,
        upper,
        uncertainty,
        last_step,
        due,
        steps=int(last_step.max()) + 1,
        has_intervals=bool((lower < upper).any()),
        dependent=dependent,
    )

"""All that a forecast must meet: a scenario's conditions, and any ragged edge of the data."""

from typing import NamedTuple

import numpy as np

from nlmacro.data.sample import FEWEST_ROWS, Sample
from nlmacro.errors import DataWarning, InputError, list_some, warn
from nlmacro.results.scenario import Scenario
from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.reduction import ROUNDING, Contradiction, Row, reduce_rows

# Relative to the size of a series. A path that misses a condition by more has failed.
TOLERANCE = 1e-6
# Standard deviations of a series, beyond its range.
FAR = 10


class Demands(NamedTuple):
    names: list[str]
    """Of the quantities that are conditioned."""
    descriptions: list[str]
    rows: list[Row]
    constraints: Constraints | None
    lower: np.ndarray
    """(step, variable): the bounds that hold for single values."""
    upper: np.ndarray

    def enforce(self, paths: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Remove rounding errors from the conditions. A path that misses by more becomes NaN."""
        size = np.abs(paths).max(axis=1, keepdims=True) + np.abs(data).max(axis=0)
        met = np.ones(len(paths), bool)
        with np.errstate(invalid="ignore"):
            for weights, lower, upper, sd in self.rows:
                values, slack = np.tensordot(paths, weights), size[:, 0] @ np.abs(weights).sum(0)
                met &= (sd > 0) | (np.abs(values - values.clip(lower, upper)) <= TOLERANCE * slack)
        return np.where(met[:, None, None], paths.clip(self.lower, self.upper), np.nan)


def doubt_units(demands: Demands, sample: Sample) -> None:
    """A level where the model has growth, or a share where it has percent, is easily given."""
    known = np.vstack([sample.data, sample.ragged])
    low, high, sd = (of(known, axis=0) for of in (np.nanmin, np.nanmax, np.nanstd))
    nearest = np.clip((low + high) / 2, demands.lower, demands.upper)
    far = (np.maximum(low - nearest, nearest - high) > FAR * sd) & (sd > 0)
    for step, at in np.argwhere(far)[: int(len(known) >= FEWEST_ROWS)]:
        warn(
            f"The scenario takes {sample.variables[at]!r} to {nearest[step, at]:g}, and its data "
            f"run from {low[at]:.3g} to {high[at]:.3g}. Is it in the units of the fitted data?",
            DataWarning,
        )


def demands_of(scenario: Scenario, sample: Sample, future: np.ndarray, nowcast: bool) -> Demands:
    """With `nowcast`, the values that the data already hold for these rows are fixed too."""
    names = [condition.name for condition in scenario._conditions]
    described = [
        row for condition in scenario._conditions for row in condition.rows(sample, future)
    ]
    if nowcast and len(sample.ragged):
        if scenario._shocks:
            raise InputError(
                f"The data are ragged from {sample.ragged.index[0]}, and named shocks cannot "
                "deliver what is already observed. Pass "
                f"origin='{sample.data.index[-1]}' to start from the last complete period."
            )
        if len(future) < len(sample.ragged):
            raise InputError(
                f"`horizon` must be at least {len(sample.ragged)}, to cover the incomplete rows of "
                f"{list_some(sample.ragged.index)}."
            )
        known = Scenario.from_table(sample.ragged)._conditions
        names.insert(0, f"the data of {list_some(sample.ragged.index)}")
        rows = [row for condition in known for row in condition.rows(sample, future)]
        described = [(f"the observed {text}", row) for text, row in rows] + described
    descriptions, rows_ = [text for text, _ in described], [row for _, row in described]
    lower, upper = _box(descriptions, rows_, sample, future)
    try:
        constraints = reduce_rows(rows_)
    except Contradiction as error:
        uncertain = any(rows_[at].sd for at in error.rows)
        raise InputError(
            f"These conditions cannot all hold: {list_some(descriptions[at] for at in error.rows)}."
            + uncertain * " A value with an `sd` cannot also be fixed or bounded."
        ) from None
    return Demands(list(dict.fromkeys(names)), descriptions, rows_, constraints, lower, upper)


def _box(
    descriptions: list[str], rows: list[Row], sample: Sample, future: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    lower = np.full((len(future), len(sample.variables)), -np.inf)
    upper, observed = -lower, set()
    for text, row in zip(descriptions, rows, strict=True):
        if row.sd or np.count_nonzero(row.weights) > 1 or row.weights.max() != 1:
            continue
        step, at = cell = tuple(np.argwhere(row.weights)[0])
        lower[cell], upper[cell] = max(lower[cell], row.lower), min(upper[cell], row.upper)
        if text.startswith("the observed"):
            observed.add(cell)
        if lower[cell] - upper[cell] > ROUNDING * abs(lower[cell]):
            raise InputError(
                f"Crossed bounds: in {sample.timeline.label(future[step])}, "
                f"{sample.variables[at]!r} cannot be at least {lower[cell]:g} and at most "
                f"{upper[cell]:g}." + (cell in observed) * " The data already hold its value."
            )
    return np.minimum(lower, upper), upper

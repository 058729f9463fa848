"""All that a forecast must meet: a scenario's conditions, and any ragged edge of the data."""

import dataclasses
from typing import Self

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, list_some
from nlmacro.runtime.memory import check_memory
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.rows import condition_rows
from nlmacro.scenarios.scenario import Scenario
from nlmacro.scenarios.window import forecast_window
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.reduction import ROUNDING, Contradiction, Row, reduce_rows
from nlmacro.simulation.forecasts import Window
from nlmacro.structural.shocks import Shock

# Relative to the size of a series. A path that misses a condition by more has failed.
TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Constraints:
    """A scenario set against one sample: rows on the path through `window`."""

    sample: Sample
    window: Window
    rows: list[Row]
    labels: list[str]
    """Of each row, for messages."""
    names: list[str]
    """Of the quantities that are conditioned."""
    shocks: tuple[Shock, ...]
    """If any, only these may move."""
    lower: np.ndarray
    """(step, variable): the bounds that the rows put on single values."""
    upper: np.ndarray
    reduced: ReducedConstraints | None
    """The rows as the engine takes them. None if they say nothing."""

    @classmethod
    def of(cls, scenario: Scenario | None, sample: Sample, options: Options) -> Self:
        if not isinstance(scenario, Scenario | None):
            raise InputError(f"`scenario` must be a Scenario, not {type(scenario).__name__}.")
        scenario = scenario or Scenario()
        _check_memory(scenario, sample, options)
        window = forecast_window(sample, options.horizon, options.origin, options.exog)
        future, names = np.asarray(window.rows), [c.name for c in scenario.conditions]
        stated = [row for c in scenario.conditions for row in condition_rows(c, sample, future)]
        observed = _ragged_edge(scenario, sample, future) if options.origin is None else []
        if observed:
            names.insert(0, f"the data of {list_some(sample.ragged.index)}")
        labelled = observed + stated
        labels, rows = [label for label, _ in labelled], [row for _, row in labelled]
        box = _box(rows, len(observed), sample, future)
        names, reduced = list(dict.fromkeys(names)), _reduced(rows, labels)
        return cls(sample, window, rows, labels, names, scenario.shocks, *box, reduced)

    @property
    def future(self) -> np.ndarray:
        """The numbers of the periods, counted as the rows of the data are."""
        return np.asarray(self.window.rows)

    def enforce(self, paths: np.ndarray) -> np.ndarray:
        """Remove rounding errors from the conditions. A path that misses by more becomes NaN."""
        size = np.abs(paths).max(axis=1) + np.abs(self.sample.data.to_numpy()).max(axis=0)
        met = np.ones(len(paths), bool)
        with np.errstate(invalid="ignore"):
            for weights, lower, upper, sd in self.rows:
                values, slack = np.tensordot(paths, weights), size @ np.abs(weights).sum(0)
                met &= (sd > 0) | (np.abs(values - values.clip(lower, upper)) <= TOLERANCE * slack)
        return np.where(met[:, None, None], paths.clip(self.lower, self.upper), np.nan)


def _check_memory(scenario: Scenario, sample: Sample, options: Options) -> None:
    cells = options.horizon * len(sample.variables)
    conditioned = 8 * cells * (cells + 4 * options.particles) if scenario.conditions else 0
    advice = "Ask for fewer `draws`, periods or `particles`."
    check_memory(24 * cells * options.draws + conditioned, "This forecast", advice)


def _ragged_edge(scenario: Scenario, sample: Sample, future: np.ndarray) -> list[tuple[str, Row]]:
    """The values that the data already hold for these periods, as fixed rows."""
    if sample.ragged.empty:
        return []
    if scenario.shocks:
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
    return [
        (f"the observed {label}", row)
        for condition in Scenario.from_table(sample.ragged).conditions
        for label, row in condition_rows(condition, sample, future)
    ]


def _box(
    rows: list[Row], observed: int, sample: Sample, future: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on single values. `observed` counts the first rows, which come from the data."""
    lower = np.full((len(future), len(sample.variables)), -np.inf)
    upper, known = -lower, set()
    for number, row in enumerate(rows):
        if row.sd or np.count_nonzero(row.weights) > 1 or row.weights.max() != 1:
            continue
        step, at = cell = tuple(np.argwhere(row.weights)[0])
        lower[cell], upper[cell] = max(lower[cell], row.lower), min(upper[cell], row.upper)
        if number < observed:
            known.add(cell)
        if lower[cell] - upper[cell] > ROUNDING * abs(lower[cell]):
            raise InputError(
                f"Crossed bounds: in {sample.timeline.label(future[step])}, "
                f"{sample.variables[at]!r} cannot be at least {lower[cell]:g} and at most "
                f"{upper[cell]:g}." + (cell in known) * " The data already hold its value."
            )
    return np.minimum(lower, upper), upper


def _reduced(rows: list[Row], labels: list[str]) -> ReducedConstraints | None:
    try:
        return reduce_rows(rows)
    except Contradiction as error:
        uncertain = any(rows[at].sd for at in error.rows)
        raise InputError(
            f"These conditions cannot all hold: {list_some(labels[at] for at in error.rows)}."
            + uncertain * " A value with an `sd` cannot also be fixed or bounded."
        ) from None

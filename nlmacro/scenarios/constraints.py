"""All that a forecast must meet: a scenario's conditions, and any ragged edge of the data."""

import dataclasses
from typing import Self

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, list_some
from nlmacro.runtime.memory import check_memory
from nlmacro.scenarios.conditions import Condition
from nlmacro.scenarios.floors import floor_table, on_shadow_values
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.rows import Bound, condition_bounds, condition_rows
from nlmacro.scenarios.scenario import Scenario
from nlmacro.scenarios.window import forecast_window
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.paths import MORE_PARTICLES
from nlmacro.simulation.conditional.reduction import (
    ROUNDING,
    Contradiction,
    Row,
    arranged,
    reduce_rows,
)
from nlmacro.simulation.forecasts import Window
from nlmacro.structural.shocks import Shock

# Relative to the size of a series. A path that misses a condition by more has failed.
TOLERANCE = 1e-6

Stated = dict[tuple[str, str], np.ndarray]
"""By variable and units, "" for the fitted ones: the (side, step) bounds as the user gave them."""


@dataclasses.dataclass(frozen=True)
class Constraints:
    """A scenario set against one sample: rows on the path through `window`."""

    sample: Sample
    window: Window
    rows: list[Row]
    labels: list[str]
    """Of each row, for messages."""
    aggregates: set[str]
    """Those of the labels that are of means, sums or annual growth."""
    names: list[str]
    """Of the quantities that are conditioned."""
    shocks: tuple[Shock, ...]
    """If any, only these may move."""
    lower: np.ndarray
    """(step, variable): the bounds that the rows put on single values."""
    upper: np.ndarray
    stated: Stated
    reduced: ReducedConstraints | None
    """The rows without redundancy. None if they say nothing."""
    floor: np.ndarray | None
    """(step, variable)."""
    edge: np.ndarray | None
    """In a structural scenario, the ragged rows, which `reduced` then takes as given."""
    for_engine: ReducedConstraints | None
    """`reduced`, but on the shadow values if there is a floor."""

    @classmethod
    def of(cls, scenario: Scenario | None, sample: Sample, options: Options) -> Self:
        if not isinstance(scenario, Scenario | None):
            raise InputError(f"`scenario` must be a Scenario, not {type(scenario).__name__}.")
        scenario = scenario or Scenario()
        _check_memory(scenario, sample, options)
        window = forecast_window(sample, options.horizon, options.origin, options.exog)
        future, names = np.asarray(window.rows), [c.name for c in scenario.conditions]
        edge = _ragged_edge(sample, future, known=options.origin is None)
        seen = np.isfinite(edge)
        bounds = [list(condition_bounds(c, sample, future, seen)) for c in scenario.conditions]
        pairs = list(zip(scenario.conditions, bounds, strict=True))
        labelled, aggregates = _observed_rows(edge, sample, future), set[str]()
        for condition, own in pairs:
            labelled += (found := condition_rows(condition, own, sample, future, seen))
            aggregates |= {label for label, _ in found if condition.aggregate}
        labels, rows = [label for label, _ in labelled], [row for _, row in labelled]
        box, reduced = _box(rows, seen, sample, future), _reduced(rows, labels)
        box, ragged = _narrowed(*box, reduced), None
        if seen.any():
            names.insert(0, f"the data of {list_some(sample.ragged.index)}")
            if scenario.shocks and (others := _without(reduced, seen)):
                reduced, ragged = others, edge[: len(sample.ragged)]
        floor, for_engine = None, reduced
        if scenario.floors:
            floor = np.where(seen, -np.inf, floor_table(scenario.floors, sample, future))
            for_engine = on_shadow_values(reduced, rows, floor, sample, future)
            names += [f"the floor of {name}" for name, _ in scenario.floors]
        shocks = () if seen.any() and ragged is None else scenario.shocks
        described = (
            labels,
            aggregates,
            list(dict.fromkeys(names)),
            shocks,
            *box,
            _stated(pairs, future),
        )
        return cls(sample, window, rows, *described, reduced, floor, ragged, for_engine)

    @property
    def future(self) -> np.ndarray:
        """The numbers of the periods, counted as the rows of the data are."""
        return np.asarray(self.window.rows)

    def enforce(self, paths: np.ndarray) -> np.ndarray:
        """Remove rounding errors from the conditions. A path that misses by more becomes NaN."""
        size = np.abs(paths).max(axis=1) + np.abs(self.sample.filled).max(axis=0)
        met = np.ones(len(paths), bool)
        with np.errstate(invalid="ignore"):
            for weights, lower, upper, sd in self.rows:
                values, slack = np.tensordot(paths, weights), size @ np.abs(weights).sum(0)
                met &= (sd > 0) | (np.abs(values - values.clip(lower, upper)) <= TOLERANCE * slack)
        return np.where(met[:, None, None], paths.clip(self.lower, self.upper), np.nan)


def _check_memory(scenario: Scenario, sample: Sample, options: Options) -> None:
    cells = options.horizon * len(sample.variables)
    conditioned = (
        8 * cells * (cells + 4 * (options.particles or MORE_PARTICLES))
        if scenario.conditions
        else 0
    )
    advice = "Ask for fewer `draws`, periods or `particles`."
    check_memory(24 * cells * options.draws + conditioned, "This forecast", advice)


def _ragged_edge(sample: Sample, future: np.ndarray, known: bool) -> np.ndarray:
    """(step, variable): the values that the data already hold, and otherwise NaN."""
    values = sample.ragged.to_numpy()[: None if known else 0]
    if len(future) < len(values):
        raise InputError(
            f"`horizon` must be at least {len(values)}, to cover the incomplete rows of "
            f"{list_some(sample.ragged.index)}."
        )
    return np.pad(values, ((0, len(future) - len(values)), (0, 0)), constant_values=np.nan)


def _observed_rows(edge: np.ndarray, sample: Sample, future: np.ndarray) -> list[tuple[str, Row]]:
    rows = []
    for at, step in np.argwhere(np.isfinite(edge.T)):
        weights = np.zeros(edge.shape)
        weights[step, at] = 1
        label = f"the observed {sample.variables[at]!r} in {sample.timeline.label(future[step])}"
        rows.append((label, Row(weights, edge[step, at], edge[step, at])))
    return rows


def _without(reduced: ReducedConstraints | None, cells: np.ndarray) -> ReducedConstraints | None:
    """The rows of other cells. Reduction has taken these, which are fixed, out of them."""
    if reduced is None or (own := np.asarray(reduced.weights)[:, cells].any(axis=1)).all():
        return None
    parts = reduced.weights, np.column_stack([reduced.lower, reduced.upper]), reduced.uncertainty
    weights, bounds, uncertainty = (np.asarray(part)[~own] for part in parts)
    return arranged(weights, bounds, uncertainty, reduced.dependent)


def _stated(conditions: list[tuple[Condition, list[Bound]]], future: np.ndarray) -> Stated:
    stated: Stated = {}
    for condition, bounds in conditions:
        (name, weight), *others = condition.weights.items()
        if not (others or weight != 1 or condition.aggregate):
            free = np.outer([-np.inf, np.inf], np.ones(len(future)))
            lower, upper = stated.setdefault((name, condition.units.get(name, "")), free)
            for (row, _), low, high, *_ in bounds:
                at = row - future[0]
                lower[at], upper[at] = max(lower[at], low), min(upper[at], high)
    return stated


def _narrowed(
    lower: np.ndarray, upper: np.ndarray, reduced: ReducedConstraints | None
) -> tuple[np.ndarray, np.ndarray]:
    """By the bounds on single values that follow from several rows, as growth does from levels."""
    if reduced is None:
        return lower, upper
    weights, is_free = np.asarray(reduced.weights), np.isinf(lower) & np.isinf(upper)
    is_single = np.count_nonzero(weights, axis=(1, 2)) == 1
    for at in np.flatnonzero(is_single & ~np.any(reduced.uncertainty, axis=1)):
        cell = (weights[at] != 0) & is_free
        lower[cell], upper[cell] = np.asarray(reduced.lower)[at], np.asarray(reduced.upper)[at]
    return lower, upper


def _box(
    rows: list[Row], observed: np.ndarray, sample: Sample, future: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on single values."""
    lower = np.full((len(future), len(sample.variables)), -np.inf)
    upper = -lower
    for row in rows:
        if row.sd or np.count_nonzero(row.weights) > 1 or row.weights.max() != 1:
            continue
        step, at = cell = tuple(np.argwhere(row.weights)[0])
        lower[cell], upper[cell] = max(lower[cell], row.lower), min(upper[cell], row.upper)
        if lower[cell] - upper[cell] > ROUNDING * abs(lower[cell]):
            raise InputError(
                f"Crossed bounds: in {sample.timeline.label(future[step])}, "
                f"{sample.variables[at]!r} cannot be at least {lower[cell]:g} and at most "
                f"{upper[cell]:g}." + bool(observed[cell]) * " The data already hold its value."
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

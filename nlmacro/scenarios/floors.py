"""Floors: where they lie, and what they make of the other conditions."""

import numpy as np

from nlmacro.data.recipes import is_differenced
from nlmacro.data.sample import Sample
from nlmacro.errors import DataWarning, InputError, list_some, warn
from nlmacro.scenarios.conditions import Floor
from nlmacro.scenarios.scenario import Scenario
from nlmacro.scenarios.spans import by_span, elsewhere
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.reduction import ROUNDING, Row, arranged


def floor_table(floors: tuple[Floor, ...], sample: Sample, future: np.ndarray) -> np.ndarray:
    """(step, variable), and minus infinity where there is none. Later periods are ignored."""
    table = np.full((len(future), len(sample.variables)), -np.inf)
    for name, path in floors:
        column, own = sample.position(name), np.full(len(future), elsewhere(path, -np.inf))
        for (row, _), value in by_span(path, sample.timeline, future[0], name).items():
            own[future == row] = value
        if np.isinf(own).all():
            span = list_some(sample.timeline.labels(future))
            raise InputError(f"The floor of {name!r} lies in none of the periods {span}.")
        if is_differenced(fitted := sample.transforms.get(name, "")):
            warn(
                f"{name!r} was fitted as {fitted!r}, so the floor is under its change, not its "
                "level. For a floor under the level, fit it as a level.",
                DataWarning,
            )
        table[:, column] = np.maximum(table[:, column], own)
    return table


def response_floor(scenario: Scenario | None, sample: Sample) -> np.ndarray | None:
    """For each variable. Responses start in many periods, so a floor is the same in all."""
    if scenario is None:
        return None
    if (
        not (isinstance(scenario, Scenario) and scenario.floors)
        or scenario.conditions
        or scenario.shocks
    ):
        raise InputError(
            "The `scenario` of `girf` holds only floors, like nm.Scenario().floor('FEDFUNDS', 0). "
            "For the effect of other conditions, use `fit.effect`."
        )
    if varying := [name for name, path in scenario.floors if path.ndim]:
        raise InputError(f"In responses, the floor of {varying[0]!r} must be one number.")
    return floor_table(scenario.floors, sample, np.zeros(1, int))[0]


def on_shadow_values(
    reduced: ReducedConstraints | None,
    rows: list[Row],
    floor: np.ndarray,
    sample: Sample,
    future: np.ndarray,
) -> ReducedConstraints | None:
    """The same constraints, on the values that the model gives before the floor acts.

    A value at the floor is a shadow value at or below it. A sum that holds a value which may be at
    its floor is not linear in the shadow values.
    """
    if reduced is None:
        return None
    weights, uncertainty = np.asarray(reduced.weights), np.asarray(reduced.uncertainty)
    bounds, binding = np.column_stack([reduced.lower, reduced.upper]), np.isfinite(floor)
    is_single = np.count_nonzero(weights, axis=(1, 2)) == 1

    def cell_name(cell: tuple[int, ...]) -> str:
        return f"{sample.variables[cell[1]]!r} in {sample.timeline.label(future[cell[0]])}"

    for at in np.flatnonzero(is_single & ~uncertainty.any(axis=1)):
        cell, (lower, upper) = tuple(np.argwhere(weights[at])[0]), bounds[at]
        if not binding[cell]:
            continue
        slack = ROUNDING * max(abs(floor[cell]), sample.data.iloc[:, cell[1]].abs().max())
        if upper < floor[cell] - slack:
            raise InputError(
                f"The scenario takes {cell_name(cell)} to {upper:g}, below its floor of "
                f"{floor[cell]:g}."
            )
        if lower <= floor[cell] + slack:
            bounds[at, 0] = -np.inf
        else:
            binding[cell] = False
    # Reduction has put the uncertain values, before their floor, into the sums that held them.
    uncertain = weights[uncertainty.any(axis=1)].any(axis=0)
    in_sums = sum(row.weights != 0 for row in rows if np.count_nonzero(row.weights) > 1) > 0
    if len(mixed := np.argwhere((weights[~is_single].any(axis=0) | uncertain & in_sums) & binding)):
        raise InputError(
            f"{cell_name(tuple(mixed[0]))} has a floor, and is also part of a condition on a sum, "
            "an average or a growth rate. Those cannot be met together. Fix its own values, or "
            "bound them above the floor, or leave those periods out of the floor."
        )
    if not (kept := np.isfinite(bounds).any(axis=1)).any():
        return None
    return arranged(weights[kept], bounds[kept], uncertainty[kept], reduced.dependent)

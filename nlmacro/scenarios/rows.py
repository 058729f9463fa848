"""From a condition to rows: weights on the future path, with bounds in the model's units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlmacro.data.sample import Sample
from nlmacro.data.transforms import RECIPES
from nlmacro.errors import InputError
from nlmacro.scenarios.conditions import AGGREGATES, Condition, Values
from nlmacro.simulation.conditional.reduction import Row

Span = tuple[int, int]
"""The first and last row of the data."""


def condition_rows(
    condition: Condition, sample: Sample, future: np.ndarray
) -> Iterator[tuple[str, Row]]:
    """For each period or span: a label for messages, and its row."""
    first, last, label = future[0], future[-1], sample.timeline.label
    of_variable = np.zeros(len(sample.variables))
    for name, weight in condition.weights.items():
        scale = _to_annual_rate(name, sample) if condition.aggregate == "annual" else 1
        of_variable[sample.position(name)] = weight * scale
    paths = condition.lower, condition.upper, condition.sd
    lower, upper, sd = (_by_span(path, sample, first, bool(condition.aggregate)) for path in paths)
    spans = {*lower, *upper}
    if not condition.aggregate and any(
        not np.isnan(_elsewhere(path, np.nan)) for path in paths[:2]
    ):
        spans |= {(row, row) for row in future}
    if stray := set(sd) - spans:
        start, _ = min(stray)
        raise InputError(f"{condition.quantity!r} has an `sd` but no value in {label(start)}.")
    for start, end in sorted(spans):
        when = f"in {label(start)}" if start == end else f"from {label(start)} to {label(end)}"
        if not first <= end <= last:
            raise InputError(
                f"The condition on {condition.quantity!r} {when} is outside the horizon, which "
                f"runs from {label(first)} to {label(last)}."
            )
        if condition.aggregate == "annual" and end - start + 1 != sample.timeline.periods_per_year:
            raise InputError(f"Annual growth is over one year, not {when}.")
        of_period = AGGREGATES[condition.aggregate or "sum"](end - start + 1)
        if len(of_period) > end + 1:
            raise InputError(
                f"The condition on {condition.quantity!r} {when} starts before the data."
            )
        weights = np.outer(np.pad(of_period, (end + 1 - len(of_period), last - end)), of_variable)
        known = np.sum(weights[:first] * sample.data.to_numpy()[:first])
        low = lower.get((start, end), _elsewhere(condition.lower, -np.inf))
        high = upper.get((start, end), _elsewhere(condition.upper, np.inf))
        if low > high or np.inf in (low, -high):
            raise InputError(
                f"Crossed bounds: {when}, {condition.name!r} cannot be at least {low:g} and at "
                f"most {high:g}."
            )
        if np.isfinite(low) or np.isfinite(high):
            spread = sd.get((start, end), _elsewhere(condition.sd, 0.0))
            yield (
                f"{condition.name!r} {when}",
                Row(weights[first:], low - known, high - known, spread),
            )


def _by_span(path: Values, sample: Sample, first: int, aggregated: bool) -> dict[Span, float]:
    """The values that are given for particular periods."""
    if path.ndim == 0:
        return {}
    if not isinstance(path, pd.Series):
        spans = [(row, row) for row in range(first, first + len(path))]
    elif aggregated:
        spans = [sample.timeline.span(label) for label in path.index]
        if len(set(spans)) < len(spans):
            raise InputError(f"Duplicate dates: two of {list(path.index)} are the same periods.")
    else:
        spans = [(row, row) for row in sample.timeline.rows_of(list(path.index))]
    return {at: value for at, value in zip(spans, path, strict=True) if not np.isnan(value)}


def _elsewhere(path: Values, free: float) -> float:
    """The value in periods that have none of their own."""
    return free if path.ndim or np.isnan(path) else float(path.item())


def _to_annual_rate(name: str, sample: Sample) -> int:
    transform = sample.data.attrs.get("transforms", {}).get(name, "level")
    if transform in ("level", "fred-1", "annualized"):
        return 1
    recipe = RECIPES.get(transform)
    if not recipe or recipe.yearly or recipe.differences + (recipe.base == "growth") != 1:
        raise InputError(
            f"Annual growth needs the change from one period to the next, and {name!r} is "
            f"{transform!r}." + (transform == "yoy") * " Its annual growth is its 'mean'."
        )
    return sample.timeline.periods_per_year

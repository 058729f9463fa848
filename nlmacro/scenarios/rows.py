"""From a condition to rows: weights on the future path, with bounds in the model's units."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nlmacro.data.recipes import (
    RECIPES,
    is_differenced,
    is_level,
    is_relative,
    rows_lost,
    steps,
    unscaled,
)
from nlmacro.data.sample import Sample
from nlmacro.data.units import check_frequency, how_to_state
from nlmacro.errors import DataWarning, InputError, warn
from nlmacro.scenarios.conditions import AGGREGATES, Condition
from nlmacro.scenarios.conversion import Conversion, NotLinear, on_path
from nlmacro.scenarios.spans import Span, by_span, elsewhere
from nlmacro.simulation.conditional.reduction import Row


class Bound(NamedTuple):
    """A condition in one period or span, in its own units."""

    span: Span
    lower: float
    upper: float
    sd: float
    when: str
    """For messages."""


def condition_bounds(
    condition: Condition, sample: Sample, future: np.ndarray, observed: np.ndarray
) -> Iterator[Bound]:
    """One number for every step leaves out the steps whose (step, variable) cells are observed."""
    first, last, label = future[0], future[-1], sample.timeline.label
    paths, columns = condition[1:4], list(map(sample.position, condition.weights))
    given = sample.timeline, first, condition.quantity, condition.aggregate
    lower, upper, sd = (by_span(path, *given) for path in paths)
    spans = {*lower, *upper}
    if not condition.aggregate and any(not np.isnan(elsewhere(path, np.nan)) for path in paths[:2]):
        spans |= {(row, row) for row in future[~observed[:, columns].all(axis=1)]}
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
        if len(AGGREGATES[condition.aggregate or "sum"](end - start + 1)) > end + 1:
            raise InputError(
                f"The condition on {condition.quantity!r} {when} starts before the data."
            )
        low = lower.get((start, end), elsewhere(condition.lower, -np.inf))
        high = upper.get((start, end), elsewhere(condition.upper, np.inf))
        if low > high or np.inf in (low, -high):
            raise InputError(
                f"Crossed bounds: {when}, {condition.name!r} cannot be at least {low:g} and at "
                f"most {high:g}."
            )
        if np.isfinite(low) or np.isfinite(high):
            spread = sd.get((start, end), elsewhere(condition.sd, 0.0))
            yield Bound((start, end), low, high, spread, when)


def condition_rows(
    condition: Condition,
    bounds: list[Bound],
    sample: Sample,
    future: np.ndarray,
    observed: np.ndarray,
) -> list[tuple[str, Row]]:
    """Each with a label for messages."""
    _check_units(condition, sample)
    try:
        rows = [(bound, _rows(condition, bound, sample, future)) for bound in bounds]
    except NotLinear:
        as_fitted = condition._replace(units={})
        bounds = _restated(condition, bounds, sample, future, observed)
        rows = [(bound, _rows(as_fitted, bound, sample, future)) for bound in bounds]
    return [(f"{condition.name!r} {bound.when}", row) for bound, own in rows for row in own]


def _rows(condition: Condition, bound: Bound, sample: Sample, future: np.ndarray) -> list[Row]:
    (start, end), limits = bound.span, np.array([bound.lower, bound.upper])
    if condition.aggregate == "annual" and condition.units:
        return _annual_rows(condition, bound, sample, future)
    with contextlib.suppress(NotLinear):
        terms = [_term(condition, name, bound.span, sample, future) for name in condition.weights]
        weights, known = (np.sum(parts, axis=0) for parts in zip(*terms, strict=True))
        return [Row(weights, bound.lower - known, bound.upper - known, bound.sd)]
    (name, weight), *others = condition.weights.items()
    if others or start < end or name not in condition.units:
        raise NotLinear
    conversion = Conversion(sample, future, name, condition.units[name])
    return conversion.rows(end, np.sort(limits / weight), bound.sd / abs(weight))


def _term(
    condition: Condition, name: str, span: Span, sample: Sample, future: np.ndarray
) -> tuple[np.ndarray, float]:
    """One variable's part of a row: its weights on the path, and what the data already add."""
    (start, end), aggregate, units = span, condition.aggregate or "sum", condition.units.get(name)
    weight, fitted = condition.weights[name], sample.transforms.get(name, "level")
    if aggregate == "annual":
        aggregate, units, to_annual_rate = _annual(name, fitted, sample)
        weight *= to_annual_rate
    of_period = weight * AGGREGATES[aggregate](end - start + 1)
    if units is None or steps(units) == steps(fitted):
        return on_path(sample, future, name, of_period, end)
    return Conversion(sample, future, name, units).linear(end, of_period)


def _annual(name: str, fitted: str, sample: Sample) -> tuple[str, str | None, int]:
    """The aggregate, units and factor that give the growth of a year's average, to first order."""
    per_year, plain = sample.timeline.periods_per_year, unscaled(fitted)
    order = sum(recipe.order for recipe in steps(plain))
    if is_level(plain):
        return "annual", None, 1
    if order != 1:
        if not is_relative(plain):
            raise InputError(f"{name!r} is {plain!r}, which has no annual growth.")
        return "mean", "yoy", 1
    if rows_lost(plain, per_year) > 1:
        return "mean", None, 1
    return "annual", None, 1 if any(recipe.yearly for recipe in steps(plain)) else per_year


def _annual_rows(
    condition: Condition, bound: Bound, sample: Sample, future: np.ndarray
) -> list[Row]:
    """With units, annual growth is in percent of the level, whatever the series was fitted in."""
    (name, units), limits = next(iter(condition.units.items())), np.array(bound[1:3])
    recipe = RECIPES.get(units, RECIPES["level"])
    if condition.weights != {name: 1} or (recipe.order, recipe.scale) != (1, 100):
        raise InputError(
            "With aggregate='annual', `units` is for one variable's growth: 'yoy_percent' as "
            "published, or 'yoy' in logs. For the year's average level, use aggregate='mean'."
        )
    if recipe.base == "growth":
        with np.errstate(divide="ignore"):
            limits = 100 * np.log1p((limits / 100).clip(-1))
    mean = condition._replace(aggregate="mean", units={name: "yoy"})
    return _rows(mean, bound._replace(lower=limits[0], upper=limits[1]), sample, future)


def _restated(
    condition: Condition,
    bounds: list[Bound],
    sample: Sample,
    future: np.ndarray,
    observed: np.ndarray,
) -> list[Bound]:
    """A path that leaves no period free fixes the fitted series too, in any units."""
    name, first = next(iter(condition.units or condition.weights)), bounds[0].span[0]
    is_whole = all(
        (*bound.span, bound.lower, bound.sd) == (row, row, bound.upper, 0)
        for row, bound in enumerate(bounds, first)
    )
    is_whole &= bool(observed[: first - future[0], sample.position(name)].all())
    if is_whole and condition.weights == {name: 1} and condition.units:
        with contextlib.suppress(NotLinear):
            values = np.array([bound.lower for bound in bounds])
            values = Conversion(sample, future, name, condition.units[name]).as_fitted(
                first, values
            )
            return [b._replace(lower=v, upper=v) for b, v in zip(bounds, values, strict=True)]
    remedy = "Fix its value in every period from the first, or fit it in logs or their changes."
    if condition.aggregate or len(condition.weights) > 1:
        remedy = (
            "For a series in logs or their changes, state averages and sums in units='log100' or "
            "'yoy', or the growth of the year's average by aggregate='annual'."
        )
    raise InputError(
        f"The condition on {condition.name!r} is not linear in the path of {name!r}, which was "
        f"fitted as {sample.transforms.get(name, 'level')!r}. {remedy}"
    )


def _check_units(condition: Condition, sample: Sample) -> None:
    for name in condition.weights:
        fitted, units = sample.transforms.get(name), condition.units.get(name)
        if units:
            check_frequency(units, name, sample.data.index)
        if units and condition.is_table_wide and is_differenced(units) and is_level(fitted or ""):
            warn(
                f"units={units!r} is taken to hold for every column of the table, also for "
                f"{name!r}, which was fitted as a level. Name the variables that it holds for, "
                "in a dict.",
                DataWarning,
            )
        if units and not fitted:
            unknown = f"It is not known in what units {name!r} was fitted"
            if not is_level(units):
                raise InputError(
                    f"{unknown}, so {units!r} cannot be converted. {how_to_state(name)}"
                )
            warn(
                f"{unknown}. It is taken to be a level. {how_to_state(name, 'level')}", DataWarning
            )
        elif (
            condition.aggregate == "annual" and not units and is_level(unscaled(fitted or "level"))
        ):
            warn(
                f"aggregate='annual' takes {name!r} to be growth at an annual rate, but "
                + ("it is recorded as a level" if fitted else "its units are not known")
                + f". For its average over the year, use aggregate='mean'. {how_to_state(name)}",
                DataWarning,
            )

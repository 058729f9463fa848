"""Undoing transforms: from growth rates and differences back to levels."""

import numpy as np

from nlmacro.data.recipes import Recipe, is_differenced, rows_lost, steps


def restore(transform: str, values: np.ndarray, past: np.ndarray, per_year: int) -> np.ndarray:
    """The levels that follow `past`, from transformed values along the last axis.

    They are NaN if that is too short or has a gap where it is needed, and may overflow.
    """
    recipes = steps(transform)
    pasts = [np.pad(past, (rows_lost(transform, per_year), 0), constant_values=np.nan)]
    for recipe in recipes[:-1]:
        pasts.append(recipe.apply(pasts[-1], per_year))
    with np.errstate(all="ignore"):
        for recipe, known in zip(recipes[::-1], pasts[::-1], strict=False):
            values = _undo(recipe, values, known, per_year)
    return values


def rebased(
    transform: str, values: np.ndarray, origin: int, per_year: int
) -> tuple[np.ndarray, str] | None:
    """Levels from transformed values alone, relative to the value at `origin`, and their unit.

    None if even those depend on earlier levels.
    """
    if not is_differenced(transform):
        return restore(transform, values, np.ones(0), per_year), "level"
    first, *later = steps(transform)
    if rows_lost(transform, per_year) > 1 or any(recipe.base != "level" for recipe in later):
        return None
    levels = restore(transform, values, np.ones(1), per_year)
    at_origin = levels[..., origin, None]
    if first.base == "level":
        return levels - at_origin, "since origin"
    with np.errstate(all="ignore"):
        return 100 * levels / at_origin, "index"


def accumulate(transform: str, changes: np.ndarray, per_year: int) -> np.ndarray:
    """How a level moves when its transformed series moves so. Growth rates give percent.

    That is to first order for percent changes, which compound.
    """
    for recipe in steps(transform)[::-1]:
        changes = changes / (per_year if recipe.yearly in ("scale", "power") else 1)
        for _ in range(recipe.order):
            changes = _integrate(changes, np.zeros(recipe.lag(per_year)))
    return changes


def _undo(recipe: Recipe, values: np.ndarray, past: np.ndarray, per_year: int) -> np.ndarray:
    lag, values = recipe.lag(per_year), (values - recipe.shift) / recipe.factor(per_year)
    for order in reversed(range(recipe.differences)):
        known = Recipe(recipe.base, order).apply(past, per_year)
        values = _integrate(values, known[-lag:])
    if recipe.base == "growth":
        return _integrate((1 + values) ** (1 / recipe.power(per_year)), past[-lag:], np.multiply)
    return np.exp(values) if recipe.base == "log" else values


def _integrate(changes: np.ndarray, last: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
    """Sum up changes over `len(last)` periods, starting from those last values."""
    totals = np.empty_like(changes)
    for first, start in enumerate(last):
        season = ..., slice(first, None, len(last))
        totals[season] = combine(start, combine.accumulate(changes[season], axis=-1))
    return totals

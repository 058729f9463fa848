"""Undoing transforms: from growth rates and differences back to levels."""

import numpy as np
import pandas as pd

from nlmacro.data.transforms import RECIPES, Recipe, apply_recipe
from nlmacro.errors import InputError


def is_differenced(transform: str) -> bool:
    return any(recipe.differences or recipe.base == "growth" for recipe in _recipes(transform))


def restore(transform: str, values: np.ndarray, past: pd.Series, per_year: int) -> np.ndarray:
    """The levels that follow `past`, from transformed values along the last axis."""
    names, pasts = transform.split(", then "), [past]
    for name in names[:-1]:
        pasts.append(apply_recipe(name, pasts[-1])[0])
    for name, known in zip(names[::-1], pasts[::-1], strict=True):
        values = _undo(RECIPES[name], values, known.to_numpy(), per_year)
    return values


def rebased(
    name: str, transform: str, values: np.ndarray, origin: int, per_year: int
) -> tuple[np.ndarray, str]:
    """Levels from transformed values alone, and their unit: relative to the value at `origin`."""
    recipe, *more = _recipes(transform)
    if not is_differenced(transform) and not more:
        return _undo(recipe, values, np.ones(1), per_year), "level"
    if more or recipe.yearly == "lag" or recipe.differences + (recipe.base == "growth") > 1:
        raise InputError(f"The level of {name!r} ({transform}) needs past levels. Pass `data`.")
    levels = _undo(recipe, values, np.ones(1), per_year)
    at_origin = levels[..., origin, None]
    if recipe.base == "level":
        return levels - at_origin, "since origin"
    return 100 * levels / at_origin, "index"


def accumulate(transform: str, changes: np.ndarray, per_year: int) -> np.ndarray:
    """How a level moves when its transformed series moves so. Growth rates give percent."""
    for recipe in _recipes(transform)[::-1]:
        changes = changes / (per_year if recipe.yearly == "scale" else 1)
        for _ in range(recipe.differences + (recipe.base == "growth")):
            changes = _integrate(changes, np.zeros(per_year if recipe.yearly == "lag" else 1))
    return changes


def _recipes(transform: str) -> list[Recipe]:
    return [RECIPES[name] for name in transform.split(", then ") if name in RECIPES]


def _undo(recipe: Recipe, values: np.ndarray, past: np.ndarray, per_year: int) -> np.ndarray:
    lag = per_year if recipe.yearly == "lag" else 1
    values = values / recipe.scale / (per_year if recipe.yearly == "scale" else 1)
    with np.errstate(all="ignore"):  # only the last few past values matter
        bases = {"level": past, "log": np.log(past), "growth": past[1:] / past[:-1] - 1}
    for order in reversed(range(recipe.differences)):
        values = _integrate(values, np.diff(bases[recipe.base], order)[-lag:])
    if recipe.base == "growth":
        return past[-1] * np.cumprod(1 + values, axis=-1)
    return np.exp(values) if recipe.base == "log" else values


def _integrate(changes: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Sum up changes over `len(last)` periods, starting from those last values."""
    sums = np.empty_like(changes)
    for first, start in enumerate(last):
        sums[..., first :: len(last)] = start + np.cumsum(changes[..., first :: len(last)], axis=-1)
    return sums

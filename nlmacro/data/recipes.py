"""The transforms by name, and their formulas. A chain of them is like "log, then diff"."""

import numbers
import re
from typing import Literal, NamedTuple

import numpy as np

from nlmacro.errors import InputError, unknown

Code = int | str


class Recipe(NamedTuple):
    """Take `base` of the series, difference it so many times, multiply by `scale`, add `shift`."""

    base: Literal["level", "log", "growth"]
    differences: int = 0
    scale: float = 1
    yearly: Literal["scale", "lag", "power", None] = None
    """What grows with the periods in a year."""
    shift: float = 0

    @property
    def order(self) -> int:
        """How often it compares a value with an earlier one."""
        return self.differences + (self.base == "growth")

    def lag(self, per_year: int) -> int:
        return per_year if self.yearly == "lag" else 1

    def power(self, per_year: int) -> int:
        return per_year if self.yearly == "power" else 1

    def factor(self, per_year: int) -> float:
        return self.scale * (per_year if self.yearly == "scale" else 1)

    def apply(self, values: np.ndarray, per_year: int) -> np.ndarray:
        """Along the last axis. The first values are NaN, as are those that are not defined."""
        with np.errstate(all="ignore"):
            if self.base == "log":
                values = np.log(values)
            elif self.base == "growth":
                values = (values / _lagged(values, self.lag(per_year))) ** self.power(per_year) - 1
            for _ in range(self.differences):
                values = values - _lagged(values, self.lag(per_year))
        return self.factor(per_year) * values + self.shift


RECIPES = {
    "level": Recipe("level"),
    "log": Recipe("log"),
    "log100": Recipe("log", scale=100),
    "diff": Recipe("level", 1),
    "log_diff": Recipe("log", 1, scale=100),
    "percent": Recipe("growth", scale=100),
    "annualized": Recipe("log", 1, scale=100, yearly="scale"),
    "compounded": Recipe("growth", scale=100, yearly="power"),
    "yoy": Recipe("log", 1, scale=100, yearly="lag"),
    "yoy_percent": Recipe("growth", scale=100, yearly="lag"),
    "fred-1": Recipe("level"),
    "fred-2": Recipe("level", 1),
    "fred-3": Recipe("level", 2),
    "fred-4": Recipe("log"),
    "fred-5": Recipe("log", 1),
    "fred-6": Recipe("log", 2),
    "fred-7": Recipe("growth", 1),
}
THEN = ", then "
_SYNONYMS = {"difference": "diff", "log_difference": "log_diff", "annualised": "annualized"}
_RESCALING = re.compile(r"times (\S+) plus (\S+)")


def canonical(code: object) -> str:
    """The name of a transform that the user has given. A recorded chain is one too."""
    if isinstance(code, str):
        names = [_SYNONYMS.get(name, name) for name in code.casefold().split(THEN)]
        for name in names:
            if name not in RECIPES and not _RESCALING.fullmatch(name):
                raise unknown("transform", code, RECIPES)
        return THEN.join(names)
    if isinstance(code, numbers.Real) and not isinstance(code, bool) and code in range(1, 8):
        return f"fred-{float(code):.0f}"
    raise InputError(
        f"A transform is a name such as 'log_diff' or a FRED code from 1 to 7, not {code!r}."
    )


def steps(transform: str) -> list[Recipe]:
    """Of a chain. A label that is no transform, such as "index", has none."""
    found = []
    for name in transform.split(THEN):
        if numbers := _RESCALING.fullmatch(name):
            found.append(Recipe("level", scale=float(numbers[1]), shift=float(numbers[2])))
        elif name in RECIPES:
            found.append(RECIPES[name])
    return found


def rescaled(transform: str, factor: float, shift: float) -> str:
    return f"{transform}{THEN}times {factor:.12g} plus {shift:.12g}"


def unscaled(transform: str) -> str:
    """Without any rescaling that ends the chain."""
    earlier, _, last = transform.rpartition(THEN)
    return unscaled(earlier) if _RESCALING.fullmatch(last) else str(transform)


def chained(earlier: str, name: str) -> str:
    """A second transform must not hide the first: the level of a growth rate is a growth rate."""
    if not earlier or is_level(earlier):
        return name
    return str(earlier) if is_level(name) else f"{earlier}{THEN}{name}"


def is_level(transform: str) -> bool:
    return steps(transform) == [RECIPES["level"]]


def is_differenced(transform: str) -> bool:
    return any(recipe.order for recipe in steps(transform))


def is_relative(transform: str) -> bool:
    """Whether it is a log or a growth rate, which only a positive series has."""
    return any(recipe.base != "level" for recipe in steps(transform))


def rows_lost(transform: str, per_year: int) -> int:
    return sum(recipe.order * recipe.lag(per_year) for recipe in steps(transform))


def applied(transform: str, levels: np.ndarray, per_year: int) -> np.ndarray:
    for recipe in steps(transform):
        levels = recipe.apply(levels, per_year)
    return levels


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    missing = np.full((*values.shape[:-1], lag), np.nan)
    return np.concatenate([missing, values], axis=-1)[..., :-lag]

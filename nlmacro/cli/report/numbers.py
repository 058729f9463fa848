"""Numbers for readers: with no more digits than their uncertainty and Monte Carlo error support."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.results.digits import significant, supported_decimals
from nlmacro.results.result import SimulatedResult, sources_of
from nlmacro.results.tables import QUANTILES, error_table, quantile_table

LOW, MEDIAN, HIGH = 0.16, 0.5, 0.84


def rounded(value: float, scale: float, error: float = 0.0, sign: str = "") -> str:
    """`scale` is the value's uncertainty, or zero for a value that was given."""
    if not math.isfinite(value):
        return ""
    if not scale > 0:
        text = f"{value + 0.0:{sign},.{3 if abs(value) < 10 else 4 if abs(value) < 1000 else 9}g}"
    else:
        usual = -math.floor(math.log10(scale / 3))
        decimals = supported_decimals(error, max(usual, 1) if scale < 10 else usual)
        value = round(float(value), decimals) + 0.0
        text = f"{value:{sign if value else ''},.{max(decimals, 0)}f}"
        text = significant(value, error) if decimals > 6 else text
    return text.replace("-", "\N{MINUS SIGN}")


def chance(probability: float) -> str:
    """To five points, and never as a certainty."""
    if not 0.025 <= probability < 0.975:
        return "under 5%" if probability < 0.5 else "over 95%"
    return f"about {5 * round(20 * probability)}%"


class Estimate(NamedTuple):
    """One quantity's quantiles, and their Monte Carlo errors."""

    quantiles: dict[float, float]
    errors: dict[float, float]

    @property
    def median(self) -> float:
        return self.quantiles[MEDIAN]

    @property
    def scale(self) -> float:
        """Half of its 68% range, or of its 90% range if most draws lie on a floor."""
        for low, high in (LOW, HIGH), (0.05, 0.95):
            if (half := (self.quantiles[high] - self.quantiles[low]) / 2) > 1e-9 * abs(self.median):
                return half
        return 0

    @property
    def is_clear(self) -> bool:
        """Whether its 90% range leaves out zero."""
        return self.quantiles[0.05] > 0 or self.quantiles[0.95] < 0

    def times(self, factor: float) -> "Estimate":
        return Estimates._make(pd.DataFrame([own]) for own in self).times(factor).rows()[0]

    def written(self, level: float = MEDIAN, scale: float = 0, sign: str = "") -> str:
        return rounded(self.quantiles[level], scale or self.scale, self.errors[level], sign)

    def span(self, scale: float = 0, levels: tuple[float, float] = (LOW, HIGH)) -> str:
        """Both ends have the same digits. It is empty for a value that was given."""
        error = max(self.errors[level] for level in levels)
        ends = (rounded(self.quantiles[level], scale or self.scale, error) for level in levels)
        return " to ".join(ends) if self.scale else ""

    def with_range(self, unit: str = "") -> str:
        return f"{self.written()}{unit}" + f"; 68% range {self.span()}" * bool(self.scale)


class Estimates(NamedTuple):
    """A result's table of quantiles, and that of their Monte Carlo errors."""

    quantiles: pd.DataFrame
    errors: pd.DataFrame

    @classmethod
    def of(cls, result: SimulatedResult) -> Self:
        return cls(result.quantiles(), result.mc_error())

    @classmethod
    def derived(cls, draws: xr.DataArray, result: SimulatedResult) -> Self:
        """Of values that were computed from each of the result's draws."""
        rows = [str(dim) for dim in draws.dims[1:]]
        errors = error_table(draws, sources_of(result), QUANTILES, rows)
        return cls(quantile_table(draws, QUANTILES, rows), errors)

    def where(self, **labels: object) -> "Estimates":
        """The rows with these labels, which leave the index. Other levels must remain."""
        keep = self._matches(labels)
        return Estimates(*(table[keep].droplevel(list(labels)) for table in self))

    def since(self, period: object) -> "Estimates":
        return Estimates(*(table[table.index >= period] for table in self))

    def times(self, factor: float) -> "Estimates":
        """A negative factor swaps the levels, which lie evenly around the median."""
        order = slice(None, None, -1 if factor < 0 else 1)
        quantiles, errors = (own.iloc[:, order].set_axis(own.columns, axis=1) for own in self)
        return Estimates(factor * quantiles, abs(factor) * errors)

    def among(self, variables: list[str]) -> "Estimates":
        keep = self.quantiles.index.isin(variables, "variable")
        return Estimates(*(table[keep] for table in self))

    def at(self, **labels: object) -> Estimate:
        return Estimates(*(table[self._matches(labels)] for table in self)).rows()[0]

    def rows(self) -> list[Estimate]:
        return list(map(Estimate, *map(_records, self)))

    @property
    def medians(self) -> pd.Series:
        return self.quantiles[MEDIAN]

    @property
    def scale(self) -> float:
        """One for all rows, so that they have the same digits."""
        scales = [row.scale for row in self.rows() if row.scale]
        return float(pd.Series(scales).median()) if scales else 0

    def peak(self, heights: pd.Series) -> tuple[Any, bool]:
        """The first row that the simulation cannot tell from the highest, and whether several are.

        The highest itself would change with the seed.
        """
        tied = heights.index[heights >= heights.max() - 2 * self.errors[MEDIAN].fillna(0)]
        return tied[0], len(tied) > 1

    def relative_errors(self) -> pd.Series:
        """Of the medians that are uncertain, as shares of their 68% ranges."""
        width = self.quantiles[HIGH] - self.quantiles[LOW]
        return (self.errors[MEDIAN] / width)[width > 1e-9 * self.medians.abs()]

    def files(self, kind: str) -> dict[str, pd.DataFrame]:
        return {kind: self.quantiles, f"{kind}_mc_error": self.errors}

    def _matches(self, labels: dict[str, object]) -> np.ndarray:
        index = self.quantiles.index
        return np.all([index.get_level_values(dim) == at for dim, at in labels.items()], axis=0)


def _records(table: pd.DataFrame) -> list[dict[Any, float]]:
    """As `to_dict("records")`, which takes ten times as long."""
    levels = table.columns.tolist()
    return [dict(zip(levels, row, strict=True)) for row in table.to_numpy().tolist()]

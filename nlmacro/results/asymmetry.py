"""The asymmetry measures of Hauzenberger, Huber, Marcellino and Petz, section 4.5."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import pandas as pd
import xarray as xr

from nlmacro.results.tables import QUANTILES, Levels, chosen_variables, draw_table, quantile_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_HORIZON = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Asymmetry:
    """The result of `Response.asymmetry`. Both measures are zero in a linear model."""

    draws: xr.DataArray
    """(draw, measure, variable), with the responses' groups after `draw`. "D" is the largest
    absolute gap between the two responses, and "DC" the absolute value of the gaps' sum."""
    _title: str
    _transforms: dict[str, str]

    @classmethod
    def of(cls, gap: xr.DataArray, title: str, transforms: dict[str, str]) -> Self:
        measures = [abs(gap).max("horizon"), abs(gap.sum("horizon"))]
        draws = xr.concat(measures, pd.Index(["D", "DC"], name="measure"))
        return cls(draws.transpose(..., "measure", "variable"), title, transforms)

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per measure, variable and group, and a column per quantile."""
        groups = [str(dim) for dim in self.draws.dims[1:-2]]
        return quantile_table(self.draws, levels, ["measure", "variable", *groups])

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per draw, group and measure, and a column per variable."""
        return draw_table(self.draws)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68,)
    ) -> "Figure":
        """A row per variable and a column per measure, over time or by group."""
        from nlmacro.plots.asymmetry import asymmetry_grid

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        return asymmetry_grid(self.draws.sel(variable=names), self._title, self._transforms, bands)

    def __repr__(self) -> str:
        means = pd.DataFrame(self.draws.mean(self.draws.dims[:-2]).to_pandas())
        table = means.to_string(max_cols=8, float_format="{:.3g}".format)
        return f"Asymmetry, {self._title}\nMeans:\n{table}"

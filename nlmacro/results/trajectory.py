"""The posterior of something that moves over the sample."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from nlmacro.results.tables import QUANTILES, Levels, chosen_variables, draw_table, quantile_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """Volatilities, or components of the mean."""

    draws: xr.DataArray
    """(chain, draw, time, variable), with any `component` before `time`."""
    _title: str
    _transforms: dict[str, str]

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per component, variable and period, and a column per quantile."""
        return quantile_table(self.draws, levels, [*self._parts, "variable", "time"])

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per chain, draw, component and period, and a column per variable."""
        return draw_table(self.draws)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68, 0.9)
    ) -> "Figure":
        """A panel per variable, or a row of them with a column per component."""
        from nlmacro.plots.trajectories import trajectory_charts

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        return trajectory_charts(
            self.draws.sel(variable=names), self._title, self._transforms, bands
        )

    @property
    def _parts(self) -> list[str]:
        return [str(dim) for dim in self.draws.dims[2:-2]]

    def __repr__(self) -> str:
        time, means = self.draws.indexes["time"], draw_table(self.draws.mean(["chain", "draw"]))
        table = means.to_string(max_rows=10, max_cols=8, float_format="{:.3g}".format)
        return f"{self._title}, {time[0]} to {time[-1]}\nMeans:\n{table}"

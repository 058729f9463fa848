"""The posterior of something that moves over the sample."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from nlmacro.results.result import Result
from nlmacro.results.tables import draw_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Result):
    """Volatilities, or components of the mean."""

    draws: xr.DataArray
    """(chain, draw, time, variable), with any `component` before `time`."""
    _title: str
    _known: dict[str, str]

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68, 0.9)
    ) -> "Figure":
        """A panel per variable, or a row of them with a column per component.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.volatility().plot("GDPC1")
        """
        from nlmacro.plots.trajectories import trajectory_charts

        names = self._shown(variables)
        return trajectory_charts(
            self.draws.sel(variable=names), self._title, self._transforms, bands
        )

    @property
    def _transforms(self) -> dict[str, str]:
        return self._known

    @property
    def _rows(self) -> list[str]:
        return [*map(str, self.draws.dims[2:-2]), "variable", "time"]

    def __repr__(self) -> str:
        time, means = self.draws.indexes["time"], draw_table(self.draws.mean(["chain", "draw"]))
        table = means.to_string(max_rows=10, max_cols=8, float_format="{:.3g}".format)
        return f"{self._title}, {time[0]} to {time[-1]}{self._units_line}\nMeans:\n{table}"

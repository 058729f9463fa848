"""Variance decompositions, with their labels."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    chosen_variables,
    draw_table,
    error_table,
    quantile_table,
)
from nlmacro.simulation.draws import Sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """The result of `Fit.variance_decomposition`."""

    draws: xr.DataArray
    """(draw, shock, horizon, variable): shares that sum to one over `shock`. Horizon 0 is the error
    of the one-step forecast."""
    _sources: Sources

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per variable, shock and horizon, and a column per quantile."""
        return quantile_table(self.draws, levels, ["variable", "shock", "horizon"])

    def mc_error(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """The Monte Carlo standard error of each number in `quantiles`."""
        return error_table(self.draws, self._sources, levels, ["variable", "shock", "horizon"])

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per draw, shock and horizon, and a column per variable."""
        return draw_table(self.draws)

    def plot(self, variables: str | Sequence[str] | None = None) -> "Figure":
        """The mean shares, stacked, in a panel per variable."""
        from nlmacro.plots.shares import share_charts

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        return share_charts(self.draws.sel(variable=names).mean("draw"))

    def __repr__(self) -> str:
        last = self.draws.isel(horizon=-1)
        means = pd.DataFrame(last.mean("draw").to_pandas())
        return (
            f"Variance decomposition: {len(last)} draws\nMean shares at horizon "
            f"{int(last['horizon'])}:\n"
            + means.to_string(max_rows=14, max_cols=8, float_format="{:.2f}".format)
        )

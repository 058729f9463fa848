"""The difference that a scenario makes, with its labels."""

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
    particle_remark,
    preview,
    quantile_table,
)
from nlmacro.results.units import Cumulated, Units
from nlmacro.simulation.draws import Sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """The result of `Fit.effect`."""

    draws: xr.DataArray
    """Each posterior draw's expected path, less its baseline's: (draw, time, variable)."""
    effective_particles: xr.DataArray
    """As for a forecast."""
    _units: Units
    effective_ancestors: xr.DataArray
    """As for a forecast."""
    _sources: Sources

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per variable and period, and a column per quantile."""
        return quantile_table(self.draws, levels, ["variable", "time"])

    def mc_error(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """The Monte Carlo standard error of each number in `quantiles`."""
        return error_table(self.draws, self._sources, levels, ["variable", "time"])

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per draw and period, and a column per variable."""
        return draw_table(self.draws)

    def cumulate(self, variables: Cumulated = None) -> "Effect":
        """The effect on levels, as in `Response.cumulate`."""
        draws, units = self._units.cumulate(self.draws, "time", variables)
        return dataclasses.replace(self, draws=draws, _units=units)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68, 0.9)
    ) -> "Figure":
        """A panel per variable."""
        from nlmacro.plots.fans import effect_charts

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        return effect_charts(self.draws.sel(variable=names), self._units.transforms, bands)

    def __repr__(self) -> str:
        time = self.draws.indexes["time"]
        return (
            f"Scenario less baseline: {self.draws.sizes['draw']} draws, {time[0]} to {time[-1]}"
            f"{particle_remark(self.effective_particles, self.effective_ancestors)}\n"
            "Medians, rounded to their Monte Carlo error:\n"
            f"{preview(self.draws, self.mc_error(0.5))}"
        )

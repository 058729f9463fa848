"""Simulated futures, with their labels."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.errors import InputError, check_count
from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    chosen_variables,
    draw_table,
    preview,
    quantile_table,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of `Fit.forecast`."""

    draws: xr.DataArray
    """The paths: (draw, time, variable)."""
    effective_particles: xr.DataArray
    """Behind each path, at the step that had fewest. Infinite where none were needed."""
    _history: pd.DataFrame
    _bounds: xr.Dataset
    """`lower` and `upper`, (time, variable): what the scenario imposed."""
    _method: str

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per variable and period, and a column per quantile."""
        return quantile_table(self.draws, levels, ["variable", "time"])

    def to_frame(self) -> pd.DataFrame:
        """Every path: a row per draw and period, and a column per variable."""
        return draw_table(self.draws)

    def plot(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        baseline: "Forecast | None" = None,
        history: int = 12,
        bands: Sequence[float] = (0.68, 0.9),
    ) -> "Figure":
        """Fan charts, with the scenario's conditions marked.

        Args:
            variables: Which to show; all by default.
            baseline: Another forecast to draw beside this one.
            history: How many observed periods to show.
            bands: The probability that each band covers.
        """
        from nlmacro.plots.fans import fan_charts

        names = chosen_variables(variables, list(self._history.columns))
        observed = self._history[names].tail(check_count("history", history, 0))
        if baseline is not None:
            if not isinstance(baseline, Forecast):
                raise InputError(f"`baseline` must be a forecast, not {type(baseline).__name__}.")
            chosen_variables(names, list(baseline._history.columns))
        label = "Scenario" if self._conditioned or baseline else "Forecast"
        other = None if baseline is None else baseline.draws
        return fan_charts(self.draws, observed, self._bounds, other, label, bands)

    @property
    def _conditioned(self) -> list[str]:
        bounded = np.isfinite(self._bounds.to_dataarray("side").to_numpy()).any(axis=(0, 1))
        return list(self._history.columns[bounded])

    def __repr__(self) -> str:
        time = self.draws.indexes["time"]
        heading = f"Forecast: {self.draws.sizes['draw']} paths, {time[0]} to {time[-1]}"
        if self._conditioned:
            heading += f", given {', '.join(self._conditioned)} ({self._method})"
        if np.isfinite(effective := float(self.effective_particles.median())):
            heading += f"\nEffective particles behind a path: median {effective:.0f}"
        return f"{heading}\nMedians:\n{preview(self.draws)}"

"""The posterior of a GP-VAR's kernel parameters."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.results.tables import QUANTILES, Levels, chosen_variables, draw_table, quantile_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cell = tuple[str, str, str]
"""A variable, a kernel and a parameter."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KernelParameters:
    """The result of `kernels` on the fit of a `GPVAR`."""

    draws: xr.DataArray
    """(chain, draw, kernel, parameter, variable)."""
    _priors: dict[Cell, tuple[np.ndarray, np.ndarray]]
    """The values on each grid, and their probabilities."""

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per variable, kernel and parameter, and a column per quantile."""
        return quantile_table(self.draws, levels, ["variable", "kernel", "parameter"])

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per chain, draw, kernel and parameter, and a column per variable."""
        return draw_table(self.draws)

    def plot(self, variables: str | Sequence[str] | None = None) -> "Figure":
        """Posterior and prior probabilities on each grid, with a row per variable."""
        from nlmacro.plots.kernels import grid_charts

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        return grid_charts(names, self._priors, self._shares())

    def _shares(self) -> dict[Cell, np.ndarray]:
        """The posterior probability of each value on each grid."""
        shares = {}
        for cell, (grid, _) in self._priors.items():
            draws = self.draws.sel(
                dict(zip(["variable", "kernel", "parameter"], cell, strict=True))
            )
            nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, draws.to_numpy().ravel())
            shares[cell] = np.bincount(nearest, minlength=len(grid)) / draws.size
        return shares

    def __repr__(self) -> str:
        means = draw_table(self.draws.mean(["chain", "draw"])).T
        return "Kernel parameters\nMeans:\n" + means.to_string(
            max_rows=16, float_format="{:.3g}".format
        )

"""The posterior of a GP-VAR's kernel parameters."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from nlmacro.results.result import Result
from nlmacro.results.tables import draw_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cell = tuple[str, str, str]
"""A variable, a kernel and a parameter."""
GridPriors = dict[Cell, tuple[np.ndarray, np.ndarray]]
"""The values on each grid, and their probabilities."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KernelParameters(Result):
    """The result of `kernels` on the fit of a `GPVAR`."""

    draws: xr.DataArray
    """(chain, draw, kernel, parameter, variable)."""
    _priors: GridPriors

    def plot(self, variables: str | Sequence[str] | None = None) -> "Figure":
        """Posterior and prior probabilities on each grid, with a row per variable.

        Returns:
            A matplotlib figure.

        Examples:
            >>> gp = nm.GPVAR(1, linear="minnesota").fit(y, until_converged=True)
            >>> figure = gp.kernels().plot("GDPC1")
        """
        from nlmacro.models.gp.plots import grid_charts

        names = self._shown(variables)
        return grid_charts(names, self._priors, grid_shares(self.draws, self._priors))

    @property
    def _rows(self) -> list[str]:
        return ["variable", "kernel", "parameter"]

    def __repr__(self) -> str:
        means = draw_table(self.draws.mean(["chain", "draw"])).T
        return "Kernel parameters\nMeans:\n" + means.to_string(
            max_rows=16, float_format="{:.3g}".format
        )


def grid_shares(draws: xr.DataArray, priors: GridPriors) -> dict[Cell, np.ndarray]:
    """The posterior probability of each value on each grid."""
    shares = {}
    for (variable, kernel, parameter), (grid, _) in priors.items():
        values = draws.sel(variable=variable, kernel=kernel, parameter=parameter).to_numpy()
        counts = np.bincount(
            np.searchsorted((grid[1:] + grid[:-1]) / 2, values.ravel()), None, len(grid)
        )
        shares[variable, kernel, parameter] = counts / values.size
    return shares

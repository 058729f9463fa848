"""The posterior of a smooth transition."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.results.result import Result
from nlmacro.results.tables import QUANTILES, Levels, quantile_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TransitionParameters(Result):
    """The result of `transition` on the fit of an `STVAR`."""

    draws: xr.DataArray
    """(chain, draw, parameter)."""
    threshold: xr.DataArray
    """The draws of `c`, in the transition variable's own units."""
    _z: np.ndarray
    _priors: dict[str, tuple[np.ndarray, np.ndarray]]
    """Values and their densities."""

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per parameter, and a column per quantile.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> list(st.transition().quantiles().index)
            ['gamma', 'c', 'psi']
        """
        table = quantile_table(self.draws, levels, ["parameter"])
        return table.set_axis(self.draws.indexes["parameter"])

    def plot(self) -> "Figure":
        """Each parameter's posterior beside its prior.

        Returns:
            A matplotlib figure.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> figure = st.transition().plot()
        """
        from nlmacro.models.st.plots import prior_and_posterior

        return prior_and_posterior(self.to_frame(), self._priors)

    def plot_function(self, *, bands: Sequence[float] = (0.68, 0.9)) -> "Figure":
        """The weight of the high regime against the transition variable.

        Returns:
            A matplotlib figure.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> figure = st.transition().plot_function()
        """
        from nlmacro.models.st.plots import transition_curve

        return transition_curve(self.to_frame(), self._z, bands)

    def __repr__(self) -> str:
        table = self.quantiles().to_string(float_format="{:.3g}".format)
        median = self.threshold.median()
        return f"Transition, halfway at {float(median):.3g} in its variable's own units\n{table}"

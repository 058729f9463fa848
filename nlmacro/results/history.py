"""Draws of series over the sample, or just beyond it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from nlmacro.data.units import transforms_of
from nlmacro.errors import check_count
from nlmacro.results.result import IdentifiedResult
from nlmacro.results.tables import chosen_variables, preview

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class History(IdentifiedResult):
    """The result of `shocks`, `counterfactual`, `imputed`, `nowcast` and `Forecast.by_year`."""

    draws: xr.DataArray
    """(draw, time, variable), or for structural shocks (draw, time, shock)."""
    _title: str
    _label: str
    _observed: pd.DataFrame
    """The data to draw beside them, if any."""

    def plot(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        bands: Sequence[float] = (0.68, 0.9),
        last: int | None = None,
    ) -> "Figure":
        """A panel per variable or shock, with the data. `last` shows only so many periods.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.shocks().plot("FEDFUNDS", last=40)
        """
        from nlmacro.plots.trajectories import history_charts

        names, time = self._shown(variables), self.draws.indexes["time"]
        draws = self._by_variable.sel(variable=names)
        observed = self._observed.loc[time[0] - (12 if len(time) < 12 else 0) : time[-1]]
        if last is not None:
            draws, observed = draws[:, -check_count("last", last) :], observed[-last:]
        return history_charts(draws, observed, self._title, self._label, bands)

    @property
    def _by_variable(self) -> xr.DataArray:
        return self.draws.rename({self.draws.dims[-1]: "variable"})

    @property
    def _transforms(self) -> dict[str, str]:
        return transforms_of(self._observed)

    @property
    def _rows(self) -> list[str]:
        return [str(self.draws.dims[-1]), "time"]

    def _shown(self, variables: str | Sequence[str] | None) -> list[str]:
        return chosen_variables(variables, list(self.draws.indexes[self._rows[0]]))

    def __repr__(self) -> str:
        time = self.draws.indexes["time"]
        end = dataclasses.replace(self, draws=self._by_variable[:, -8:])
        return (
            f"{self._title}: {len(self.draws)} draws, {time[0]} to {time[-1]}{self._units_line}\n"
            f"The last medians, rounded to their Monte Carlo error:\n"
            f"{preview(end.draws, end.mc_error(0.5))}"
        )


def observed_beside(history: History) -> pd.DataFrame:
    """For the package's own use."""
    return history._observed  # noqa: SLF001

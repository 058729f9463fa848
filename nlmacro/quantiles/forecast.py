"""Predicted quantiles of one series, and the distribution that they imply."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.timeline import Timeline
from nlmacro.data.units import in_words, transforms_of
from nlmacro.errors import InputError, check_count, check_seed
from nlmacro.quantiles.distribution import Distribution, spans_the_bulk
from nlmacro.results.densities import density_table
from nlmacro.results.tables import Levels, as_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EVEN_LEVELS = (np.arange(400) + 0.5) / 400


def checked_levels(levels: object, argument: str) -> np.ndarray:
    values = as_numbers(levels)
    if not ((values > 0) & (values < 1)).all():
        raise InputError(f"`{argument}` must be numbers between 0 and 1, not {levels!r}.")
    return values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantileForecast:
    """The result of `predict` or `fitted` on a `QuantileFit`. Its rows are the target's periods."""

    _table: pd.DataFrame
    """A column per fitted level, sorted."""
    _observed: pd.Series
    """The target, wherever it is known."""
    _horizon: int
    _average: bool = False

    def quantiles(self, levels: Levels | None = None) -> pd.DataFrame:
        """A column per quantile: those that were fitted, or any others by interpolation.

        Returns:
            A DataFrame with a row per period.

        Examples:
            >>> table = tails.predict().quantiles([0.025, 0.5])
        """
        fitted = self._table.columns
        wanted = fitted.to_numpy() if levels is None else checked_levels(levels, "levels").round(12)
        if np.isin(wanted, fitted).all():
            return self._table[wanted].rename_axis(columns="quantile")
        values = self._distribution.quantile(wanted)
        return pd.DataFrame(values, self._table.index, pd.Index(wanted, name="quantile"))

    def to_frame(self) -> pd.DataFrame:
        """The quantiles, and the `outcome` where it is known.

        Returns:
            A DataFrame with a row per period.

        Examples:
            >>> table = tails.fitted().to_frame()
        """
        return self._table.assign(outcome=self._observed.reindex(self._table.index))

    def probability(self, below: float = 0.0) -> pd.Series:
        """That the target is below this value. For a growth rate, the default is that of a fall.

        Returns:
            A Series by period.

        Examples:
            >>> chance = tails.predict().probability(below=1.0)
        """
        if not (isinstance(below, numbers.Real) and np.isfinite(float(below))):
            raise InputError(f"`below` must be a finite number, not {below!r}.")
        return pd.Series(self._distribution.cdf(below), self._table.index, name="probability")

    def at_risk(self, level: float = 0.05) -> pd.DataFrame:
        """The quantile at `level`, and the expected shortfall: the mean beyond it.

        A level above one half looks at the upper tail.

        Returns:
            A row per period.

        Examples:
            >>> list(tails.predict().at_risk(0.05))
            ['at_risk', 'shortfall']
        """
        if len(levels := checked_levels(level, "level")) > 1:
            raise InputError(f"`level` must be one number, not {level!r}.")
        whole, share = self._distribution, levels[0]
        mean = whole.mean_below(share) if share <= 0.5 else -whole.mirrored().mean_below(1 - share)
        return pd.DataFrame({"at_risk": self.quantiles(share).iloc[:, 0], "shortfall": mean})

    def sample(self, draws: int = 1000, seed: int = 0) -> xr.DataArray:
        """Draws over (draw, time). Each period is drawn by itself, so a draw is not a path.

        Examples:
            >>> tails.predict().sample(500).shape
            (500, 1)
        """
        rng, time = np.random.default_rng(check_seed(seed)), self._table.index
        values = self._distribution.quantile(rng.random((len(time), check_count("draws", draws))))
        return xr.DataArray(
            values.T, {"draw": range(draws), "time": time}, name=self._observed.name
        )

    def density(self, periods: object = None) -> pd.DataFrame:
        """A row per value, and a column per period: by default, up to four of them.

        The density is smoothed, since the gaps between estimated quantiles are erratic.

        Examples:
            >>> table = tails.fitted().density(["2008Q4"])
        """
        time = self._table.index
        rows = Timeline(time[0]).rows_of(time)
        if periods is None:
            at = np.unique(np.linspace(0, len(time) - 1, 4).round().astype(int))
        else:
            chosen = Timeline(time[0]).select(periods, np.arange(rows[-1] + 1), "periods")
            at = np.flatnonzero(np.isin(rows, chosen))
        even = self._distribution.quantile(EVEN_LEVELS)[at].T
        draws = xr.DataArray(even, {"draw": range(len(even)), "time": time[at]})
        unbounded = xr.full_like(draws[0], np.inf)
        return density_table(draws, xr.Dataset({"lower": -unbounded, "upper": unbounded}))

    def plot(self, *, bands: Sequence[float] = (0.5, 0.9), history: int = 12) -> "Figure":
        """The fan of quantiles against the outcomes, with so many periods before it.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = tails.predict().plot()
        """
        from nlmacro.plots.style import checked_bands
        from nlmacro.quantiles.plots import quantile_fan

        time, few = self._table.index, not spans_the_bulk(self._table.columns.to_numpy())
        coverages = np.array([] if few else checked_bands(bands))
        levels = None if few else [*(1 - coverages) / 2, 0.5, *(1 + coverages[::-1]) / 2]
        observed = self._observed.loc[time[0] - check_count("history", history, 0) : time[-1]]
        return quantile_fan(self.quantiles(levels), observed, coverages.tolist(), self._title)

    def plot_densities(self, periods: object = None, *, level: float = 0.05) -> "Figure":
        """A panel per period, with the tail of `at_risk` shaded.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = tails.fitted().plot_densities(["2006Q4", "2008Q4"])
        """
        from nlmacro.plots.densities import density_grid

        table, name = self.density(periods), str(self._observed.name)
        curves = [table.loc[table[period] > 0, [period]] for period in table]
        tails = self.at_risk(level).loc[table.columns, ["at_risk"]].T.set_axis([name])
        transforms = self._observed.attrs.get("transforms", {})
        return density_grid({"Forecast": {name: curves}}, tails, level, transforms)

    @property
    def _distribution(self) -> Distribution:
        return Distribution.through(self._table.columns.to_numpy(), self._table.to_numpy())

    @property
    def _title(self) -> str:
        if self._average and self._horizon > 1:
            return f"Quantiles of {self._observed.name}, mean of {self._horizon} periods ahead"
        periods = "period" if self._horizon == 1 else "periods"
        return f"Quantiles of {self._observed.name}, {self._horizon} {periods} ahead"

    def __repr__(self) -> str:
        shown = np.unique(np.linspace(0, self._table.shape[1] - 1, 7).round().astype(int))
        table = self._table.iloc[:, shown].to_string(max_rows=10, float_format="{:.3g}".format)
        unit = in_words(str(self._observed.name), transforms_of(self._observed))
        return f"{self._title}{f' ({unit})' if unit else ''}\n{table}"

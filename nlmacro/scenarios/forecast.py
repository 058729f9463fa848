"""Simulated futures, with their labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.recipes import Code
from nlmacro.data.sample import Sample
from nlmacro.data.timeline import Timeline
from nlmacro.data.units import Transforms, transforms_of
from nlmacro.errors import InputError, check_count, list_some
from nlmacro.results.densities import density_table
from nlmacro.results.history import History
from nlmacro.results.result import SimulatedResult
from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    chosen_variables,
    particle_remark,
    preview,
)
from nlmacro.scenarios import risk
from nlmacro.scenarios.constraints import Constraints, Stated
from nlmacro.scenarios.levels import in_levels, in_units
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.paths import feasible_impacts, simulate
from nlmacro.scenarios.scenario import Scenario
from nlmacro.scenarios.years import calendar_years
from nlmacro.simulation.draws import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(SimulatedResult):
    """The result of `Fit.forecast`."""

    draws: xr.DataArray
    """The paths: (draw, time, variable)."""
    effective_particles: xr.DataArray
    """Behind each path, at the step that had fewest. Infinite where none were needed."""
    effective_ancestors: xr.DataArray
    """Behind each path, the effective number of first-period particles from which its filter's
    last particles descend. Infinite where none were needed."""
    _history: pd.DataFrame
    _bounds: xr.Dataset
    """`lower`, `upper` and `floor`, (time, variable): what the scenario imposed."""
    _stated: Stated
    _given: str
    """The conditions and the method, in words."""

    def mc_error(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A table like `quantiles`, with each number's Monte Carlo error: zero if it is fixed.

        Examples:
            >>> errors = fit.forecast(4).mc_error([0.05, 0.5])
        """
        errors = super().mc_error(levels)
        fixed = (self._bounds["lower"] == self._bounds["upper"]).transpose("variable", "time")
        errors.loc[fixed.to_numpy().ravel()] = 0.0
        return errors

    def at_risk(self, level: float = 0.05) -> pd.DataFrame:
        """The quantile at `level`, and the expected shortfall: the mean of the paths beyond it.

        A level above one half looks at the upper tail.

        Returns:
            A row per variable and period.

        Examples:
            >>> list(fit.forecast(4).at_risk(0.05))
            ['at_risk', 'shortfall']
        """
        return risk.tail_table(self.draws, level)

    def probability(
        self, event: risk.Event, periods: int = 1, *, history: int | None = None
    ) -> pd.DataFrame | float:
        """How likely it is that an event holds for so many periods in a row.

        Args:
            event: A function like `lambda y: y["GDPC1"] < 0`. Each variable of `y` is a DataArray
                (draw, time). If it leaves only `draw`, the result is one number.
            periods: The length of the run. A run may have begun in the data.
            history: How many observed periods the event looks back, such as 4 for a change on a
                year earlier. With 0 it sees none, and no run begins in the data.

        Returns:
            By period, the probability that a run is complete `then`, and that one was `by_then`.

        Examples:
            >>> recession = fit.forecast(4).probability(lambda y: y["GDPC1"] < 0, periods=2)
        """
        periods = check_count("periods", periods)
        if history is not None:
            history = check_count("history", history, 0, len(self._history))
        return risk.event_probability(self.draws, self._history, event, periods, history)

    def density(self, variable: str) -> pd.DataFrame:
        """Kernel densities: a row per value, and a column per period in which it is not fixed.

        Examples:
            >>> table = fit.forecast(4).density("GDPC1")
        """
        (name,) = chosen_variables([variable], list(self._history.columns))
        if (table := self._density(name, slice(None))).empty:
            raise InputError(f"{name!r} has one value in each period, and so no density.")
        return table

    def levels(
        self, data: pd.DataFrame | None = None, *, codes: Mapping[Any, Code] | None = None
    ) -> "Forecast":
        """The same paths with their transforms undone.

        Args:
            data: The series as they were before `nm.transform`. Without them, a growth rate gives
                an index that is 100 at the origin, and a difference the change since then. For
                the levels that `nm.transform` recorded, use `in_units("level")`.
            codes: The variables to keep and how each was transformed, as for `nm.transform`. By
                default all, by the units that the fit knows.

        Returns:
            A new `Forecast`.

        Examples:
            >>> in_levels = fit.forecast(4).levels(nm.datasets.us_macro(transformed=False))
        """
        return self._converted(*in_levels(self.draws, self._history, data, codes))

    def in_units(self, units: Transforms) -> "Forecast":
        """The same paths under another transform, such as growth on a year earlier.

        Args:
            units: A transform's name for each variable to convert. "level" alone applies to all
                variables, and any other name alone to those that are logs or growth rates.

        Returns:
            A new `Forecast`, with all variables.

        Examples:
            >>> as_published = fit.forecast(4).in_units({"GDPC1": "compounded"})
        """
        return self._converted(*in_units(self.draws, self._history, units))

    def by_year(self) -> History:
        """The paths by complete calendar year. Periods that are observed count with their data.

        A series in logs or growth rates becomes the percent growth of the year's average level, a
        difference becomes the change of that average, and any other series its yearly average.

        Returns:
            A `History` of (draw, year, variable).

        Examples:
            >>> list(map(str, fit.forecast(10).by_year().draws.indexes["time"]))
            ['2020', '2021']
        """
        draws, observed = calendar_years(self.draws, self._history)
        return History(draws, self._sources, {}, "By calendar year", self._label(None), observed)

    def plot(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        baseline: Self | None = None,
        history: int = 12,
        bands: Sequence[float] = (0.68, 0.9),
    ) -> "Figure":
        """Fan charts, with the scenario's conditions marked.

        Args:
            variables: Which to show; all by default.
            baseline: Another forecast to draw beside this one.
            history: How many observed periods to show.
            bands: The probability that each band covers.

        Returns:
            A matplotlib figure.

        Examples:
            >>> hike = nm.Scenario().fix("FEDFUNDS", [2.0, 2.5])
            >>> figure = fit.forecast(4, hike).plot("GDPC1", baseline=fit.forecast(4))
        """
        from nlmacro.plots.fans import fan_charts

        names = self._shown(variables)
        if baseline is not None:
            self._check_baseline(baseline, names)
        observed = self._history[names].tail(check_count("history", history, 0))
        other = None if baseline is None else baseline.draws
        return fan_charts(self.draws, observed, self._bounds, other, self._label(baseline), bands)

    def plot_densities(
        self,
        variables: str | Sequence[str] | None = None,
        periods: Sequence[object] | None = None,
        *,
        baseline: Self | None = None,
        level: float = 0.05,
    ) -> "Figure":
        """Densities, with a row per variable and a column per period.

        Args:
            variables: Which to show; all by default.
            periods: By default up to four, spread over the horizon.
            baseline: Another forecast to draw beside this one.
            level: The tail to shade, as in `at_risk`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.forecast(4).plot_densities("GDPC1", ["2020Q4"])
        """
        from nlmacro.plots.densities import density_grid

        names, time = self._shown(variables), self.draws.indexes["time"]
        if baseline is not None:
            self._check_baseline(baseline, names)
        steps = np.unique(np.linspace(0, len(time) - 1, 4).round().astype(int))
        if periods is not None:
            steps = Timeline(time[0]).select(periods, np.arange(len(time)), "periods")
        if baseline and not time[steps].isin(baseline.draws.indexes["time"]).all():
            raise InputError(f"`baseline` does not cover {list_some(time[steps])}.")
        densities = {self._label(baseline): self._densities(self, names, time[steps])}
        if baseline:
            densities["Baseline"] = self._densities(baseline, names, time[steps])
        tails = self.at_risk(level)["at_risk"].unstack().loc[names, time[steps]]
        return density_grid(densities, tails, level, self._transforms)

    def _converted(self, draws: xr.DataArray, history: pd.DataFrame) -> "Forecast":
        """With the bounds that the scenario has in these units."""
        kept, known = draws["draw"], transforms_of(history)
        unchanged = (draws == self.draws).all(["draw", "time"])
        bounds = self._bounds.sel(variable=draws["variable"]).copy(deep=True)
        for side, free in {"lower": -np.inf, "upper": np.inf, "floor": -np.inf}.items():
            bounds[side] = bounds[side].where(unchanged, free)
        for (name, units), (lower, upper) in self._stated.items():
            if units == known.get(name):
                bounds["lower"].loc[:, name], bounds["upper"].loc[:, name] = lower, upper
        return dataclasses.replace(
            self,
            draws=draws,
            effective_particles=self.effective_particles.sel(draw=kept),
            effective_ancestors=self.effective_ancestors.sel(draw=kept),
            _history=history,
            _bounds=bounds,
        )

    def _density(self, variable: str, time: object) -> pd.DataFrame:
        at = {"variable": variable, "time": time}
        bounds = self._bounds.assign(lower=np.maximum(self._bounds["lower"], self._bounds["floor"]))
        return density_table(self.draws.sel(at), bounds.sel(at))

    def _densities(self, of: Self, names: list[str], time: pd.Index) -> dict[str, list]:
        return {name: [of._density(name, [at]) for at in time] for name in names}

    @property
    def _transforms(self) -> dict[str, str]:
        return transforms_of(self._history)

    def _check_baseline(self, baseline: Self, names: list[str]) -> None:
        """It must have these variables, in the same units."""
        if not isinstance(baseline, Forecast):
            raise InputError(f"`baseline` must be a forecast, not {type(baseline).__name__}.")
        ours, theirs = self._transforms, baseline._transforms
        for name in baseline._shown(names):
            if name in ours and name in theirs and ours[name] != theirs[name]:
                raise InputError(f"`baseline` has {name!r} in other units: {theirs[name]}.")

    def _label(self, baseline: object) -> str:
        return "Scenario" if self._given or baseline else "Forecast"

    def __repr__(self) -> str:
        time = self.draws.indexes["time"]
        heading = f"Forecast: {self.draws.sizes['draw']} paths, {time[0]} to {time[-1]}"
        if self._given:
            heading += f", given {self._given}"
        heading += particle_remark(self.effective_particles, self.effective_ancestors)
        heading += self._units_line
        table = preview(self.draws, self.mc_error(0.5))
        return f"{heading}\nMedians, rounded to their Monte Carlo error:\n{table}"


def history_and_bounds(forecast: Forecast) -> tuple[pd.DataFrame, xr.Dataset]:
    """For the package's own use."""
    return forecast._history, forecast._bounds  # noqa: SLF001


def forecast(
    posterior: Posterior, sample: Sample, scenario: Scenario | None, options: Options
) -> Forecast:
    """The whole way of a scenario: to constraints, to paths, to a forecast."""
    constraints = Constraints.of(scenario, sample, options)
    posterior, impacts = feasible_impacts(posterior, constraints, options)
    paths = simulate(posterior, constraints, impacts, options)
    dims = "time", "variable"
    floor = (
        np.full(constraints.lower.shape, -np.inf)
        if constraints.floor is None
        else constraints.floor
    )
    limits = {"lower": constraints.lower, "upper": constraints.upper, "floor": floor}
    bounds = xr.Dataset(
        {name: (dims, values) for name, values in limits.items()},
        {dim: paths.draws.indexes[dim] for dim in dims},
    )
    given = f"{', '.join(constraints.names)} ({options.method})" if constraints.names else ""
    history = sample.data.iloc[: constraints.future[0]]
    return Forecast(*paths, history, bounds, constraints.stated, given)

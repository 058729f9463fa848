"""A fitted VAR: its posterior, and everything that can be asked of it."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data import units
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count, check_seed, list_some
from nlmacro.fit import diagnostics, export, storage
from nlmacro.fit.in_sample import first_fitted_values, fitted_means, mean_covariance
from nlmacro.fit.model import FittedModel, simulator_of
from nlmacro.results.arguments import draw_count, in_sample
from nlmacro.results.history import History
from nlmacro.results.tables import QUANTILES, Levels, chosen_variables, draw_table, quantile_table
from nlmacro.results.trajectory import Trajectory
from nlmacro.scenarios import gaps
from nlmacro.scenarios.effect import Effect, effect
from nlmacro.scenarios.floors import response_floor
from nlmacro.scenarios.forecast import Forecast, forecast
from nlmacro.scenarios.implausibility import REFERENCE_PATHS, Implausibility, implausibility
from nlmacro.scenarios.options import Exog, Options
from nlmacro.scenarios.scenario import Scenario
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.paths import error_sds, shock_sds
from nlmacro.structural import historical
from nlmacro.structural.decomposition import Decomposition, variance_decomposition
from nlmacro.structural.girf import girf
from nlmacro.structural.response import Response
from nlmacro.structural.together import Shocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A posterior over VARs. It comes from a model's `fit`, from `from_draws` or from `load`.

    Attributes:
        model: The model that was fitted.
        posterior: The draws, (chain, draw, ...). All but forests are in the units of the data.
    """

    def __init__(
        self,
        model: FittedModel,
        sample: Sample,
        posterior: xr.Dataset,
        recorded: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        # `recorded` gives the sampler's own fitted values in rows of the data, for the summary.
        self.model, self._sample = model, sample
        posterior = posterior.isel(time=slice(len(sample.rows)), missing_dims="ignore")
        labels = {dim: range(posterior.sizes[dim]) for dim in ("chain", "draw")} | self._labels()
        self.posterior = posterior.assign_coords(
            {dim: values for dim, values in labels.items() if dim in posterior.dims}
        )
        self._summary = None if recorded is None else self._summarise(recorded)
        if model.holds_code:
            self._simulator  # noqa: B018  (checks the function, and freezes it as it is now)

    @property
    def data(self) -> pd.DataFrame:
        """The series that were fitted, including the first lags, and without a ragged edge."""
        return self._sample.given

    @property
    def transforms(self) -> dict[str, str]:
        """The units of each variable for which they are known, by the name of its transform."""
        return {name: str(transform) for name, transform in self._sample.transforms.items()}

    def forecast(
        self,
        horizon: int = 13,
        scenario: Scenario | None = None,
        method: str = "joint",
        draws: int | None = None,
        origin: object = None,
        seed: int = 0,
        *,
        exog: Exog = None,
        particles: int | None = None,
    ) -> Forecast:
        """Simulate the future, freely or under a scenario.

        Args:
            horizon: The number of periods.
            scenario: Conditions on the paths.
            method: "joint" draws paths given all conditions, earlier and later. "recursive" draws
                each period given its past and its own conditions, as Pfarrhofer and Stelzer do.
            draws: The number of paths: by default one per posterior draw. More cycle over them.
            origin: The last period that the forecast knows. By default it starts after the last
                complete period, and knows the ragged rows after that. The parameters are always
                those of the whole sample.
            seed: The same seed gives the same paths.
            exog: Exogenous values by period, an array or list from the first step, or a dict of
                paths by name. They replace any that the fit already has.
            particles: For joint conditioning where there is no closed form. By default, a trial
                run finds how many the scenario needs.

        Returns:
            A `Forecast`.

        Examples:
            >>> hike = nm.Scenario().fix("FEDFUNDS", [2.0, 2.5])
            >>> fit.forecast(4, hike).draws.dims
            ('draw', 'time', 'variable')
        """
        count = draw_count(draws, self._simulator)
        options = Options(horizon, count, seed, origin, exog, method, particles).checked()
        return forecast(self._completion.at(origin), self._sample, scenario, options)

    def effect(
        self,
        scenario: Scenario | None = None,
        horizon: int = 13,
        *,
        baseline: Scenario | None = None,
        baseline_exog: Exog = None,
        method: str = "joint",
        draws: int | None = 200,
        paths: int = 100,
        origin: object = None,
        seed: int = 0,
        exog: Exog = None,
        particles: int | None = None,
    ) -> Effect:
        """The expected path under a scenario, less that under the baseline, for each draw.

        This is the unorthogonalised response of Pfarrhofer and Stelzer. Arguments that are not
        listed are those of `forecast`.

        Args:
            baseline: A scenario to compare with. By default, one without conditions or floors.
            baseline_exog: The baseline's exogenous values. By default those of `exog`, or without
                a scenario those that the fit holds.
            draws: How many posterior draws to use, evenly spread. None is all.
            paths: The paths that each expectation averages, at least.

        Returns:
            An `Effect`.

        Examples:
            >>> hike = nm.Scenario().fix("FEDFUNDS", [2.0, 2.5])
            >>> table = fit.effect(hike, 4).quantiles()
        """
        count = draw_count(draws, self._simulator)
        options = Options(horizon, count, seed, origin, exog, method, particles).checked()
        return effect(
            self._completion.at(origin),
            self._sample,
            scenario,
            baseline,
            baseline_exog,
            paths,
            options,
        )

    def implausibility(
        self,
        scenario: Scenario,
        horizon: int = 13,
        *,
        draws: int = REFERENCE_PATHS,
        origin: object = None,
        seed: int = 0,
        exog: Exog = None,
    ) -> Implausibility:
        """How far a scenario lies from what the model expects, judged on `draws` free paths.

        A value with an `sd` is judged at its centre.

        Returns:
            An `Implausibility`.

        Examples:
            >>> hike = nm.Scenario().fix("FEDFUNDS", [2.0, 2.5])
            >>> fit.implausibility(hike, 4).binding
            2
        """
        options = Options(horizon, check_count("draws", draws), seed, origin, exog).checked()
        return implausibility(self._completion.at(origin), self._sample, scenario, options)

    def girf(
        self,
        shock: Shocks,
        sizes: Sequence[float] | float = (1,),
        horizon: int = 20,
        histories: object = None,
        hold: str | Sequence[str] = (),
        draws: int | None = None,
        paths: int = 1,
        seed: int = 0,
        *,
        unit: str | None = None,
        by: object = None,
        hold_at: str = "path",
        scenario: Scenario | None = None,
    ) -> Response:
        """Generalised impulse responses.

        Args:
            shock: `Cholesky`, `Signs`, `LongRun`, `Instrument`, `Impact`, or an observed one,
                `Exogenous`. A list of them is identified together.
            sizes: In standard deviations of the structural shock, unless `unit` is given.
            horizon: The last period after impact.
            histories: The periods in which the shock hits, as labels, a slice or a mask. By
                default, all that the model explains.
            hold: Variables that stay on their baseline path, which shuts them off as a channel.
            draws: How many posterior draws to use; by default all.
            paths: Futures simulated from each history. Raise it when there are few histories.
            seed: The same seed gives the same responses.
            unit: A variable. Each size is then the shock's impact on it, in its own units.
            by: Keep groups of histories apart: "history", "year", a Series of labels by period, or
                a dict of histories by name.
            hold_at: Where `hold` keeps its variables after the shock: on the baseline's simulated
                "path", or at the baseline's one-step "mean", as Pfarrhofer and Stelzer do.
            scenario: Floors, which hold with and without the shock.

        Returns:
            A `Response`.

        Examples:
            >>> fit.girf(nm.Cholesky("FEDFUNDS"), sizes=[-1, 1], horizon=8).draws.dims
            ('draw', 'size', 'horizon', 'variable')
        """
        given = shock, sizes, horizon, histories, hold, draws, paths, seed
        named = unit, by, hold_at, response_floor(scenario, self._sample)
        return girf(self._simulator, self._sample, *given, *named)

    def variance_decomposition(
        self,
        shock: Shocks | None = None,
        horizon: int = 20,
        histories: object = None,
        *,
        order: Sequence[str] | None = None,
        size: float = 1.0,
        draws: int | None = 100,
        paths: int = 10,
        seed: int = 0,
        volatility: str | None = None,
    ) -> Decomposition:
        """The share of each shock in the forecast errors, by Lanne and Nyberg's generalisation.

        Arguments that are not listed are those of `girf`.

        Args:
            shock: One or a list, to set against all others. By default, every Cholesky shock.
            order: For those: the variables that come first, in order.
            size: Of every shock, in standard deviations.
            draws: How many posterior draws to use, evenly spread. None is all.
            paths: At least two, so that simulation noise can be taken out of the squares.
            volatility: If that moves, shocks have their average variance in the "histories", or in
                the whole "sample". None is the former, with a warning where it matters much.

        Returns:
            A `Decomposition`.

        Examples:
            >>> shares = fit.variance_decomposition(horizon=8).draws.mean("draw")
        """
        given = shock, horizon, histories, order, size, draws, paths, seed, volatility
        return variance_decomposition(self._simulator, self._sample, *given)

    def shocks(
        self,
        shock: Shocks | None = None,
        *,
        order: Sequence[str] | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> History:
        """The structural shocks in each period of the sample, in standard deviations.

        Args:
            shock: One, or a list that is identified together. By default, every Cholesky shock.
            order: For those: the variables that come first, in order.
            draws: How many posterior draws to use; by default all.
            seed: With the same seed and `draws`, all structural results share their rotations.

        Returns:
            A `History` of (draw, time, shock).

        Examples:
            >>> policy = fit.shocks().quantiles().loc["FEDFUNDS"]
        """
        return historical.shocks(self._simulator, self._sample, shock, order, draws, seed)

    def historical_decomposition(
        self,
        shock: Shocks | None = None,
        start: object = None,
        draws: int | None = None,
        *,
        order: Sequence[str] | None = None,
        orders: int = 8,
        seed: int = 0,
    ) -> historical.HistoricalDecomposition:
        """How much of each observed value is due to each shock. Other arguments are as in `shocks`.

        The sources are the shocks, "other" for any unnamed ones, and "baseline": the path with
        every shock at zero. In a nonlinear model, a shock's part is its Shapley value.

        Args:
            start: The first period whose shocks count. Earlier ones are in the baseline.
            orders: For Shapley values of over six sources: so many random orders in each draw.

        Returns:
            A `HistoricalDecomposition`.

        Examples:
            >>> fit.historical_decomposition(draws=100).draws.dims
            ('draw', 'time', 'variable', 'source')
        """
        given = shock, start, draws, order, orders, seed
        return historical.historical_decomposition(self._completion.whole(), self._sample, *given)

    def counterfactual(
        self,
        shock: Shocks,
        start: object,
        end: object = None,
        *,
        draws: int | None = None,
        seed: int = 0,
    ) -> History:
        """The sample's path had this shock, or these, been zero from `start` to `end`.

        All other shocks stay as they were. `draws` and `seed` are as in `shocks`.

        Returns:
            A `History` of (draw, time, variable), which is the data until `start`.

        Examples:
            >>> calm = fit.counterfactual(nm.Cholesky("FEDFUNDS"), "2004Q1", "2006Q4", draws=100)
        """
        given = shock, start, end, draws, seed
        return historical.counterfactual(self._completion.whole(), self._sample, *given)

    def imputed(self, draws: int | None = None) -> History:
        """The data, with each gap drawn given all that is observed.

        Returns:
            A `History` of (draw, time, variable). A quarterly series has its monthly values.

        Examples:
            >>> fit.imputed(draws=10).draws.shape
            (10, 120, 3)
        """
        count = draw_count(draws, self._simulator)
        return gaps.imputed(self._completion.whole(), self._sample, count)

    def nowcast(
        self,
        ahead: int = 0,
        scenario: Scenario | None = None,
        *,
        draws: int | None = None,
        seed: int = 0,
        exog: Exog = None,
    ) -> History:
        """The quarterly series of a monthly BVAR, in the quarters that are not yet published.

        Args:
            ahead: So many quarters follow the current one. Other arguments are as in `forecast`.

        Returns:
            A `History` of (draw, quarter, variable).

        Examples:
            >>> monthly = y.set_axis(pd.period_range("2010-01", periods=len(y), freq="M"))
            >>> monthly = monthly.assign(GDPC1=monthly["GDPC1"][2:-1:3])
            >>> model, rules = nm.BVAR(3, "conjugate"), {"GDPC1": "mean"}
            >>> mixed = model.fit(monthly, quarterly=rules, until_converged=True)
            >>> mixed.nowcast().draws.indexes["time"][0]
            Period('2019Q4', 'Q-DEC')
        """
        options = Options(1, draw_count(draws, self._simulator), seed, None, exog).checked()
        return gaps.nowcast(self._simulator, self._sample, ahead, scenario, options)

    def fitted(self) -> xr.DataArray:
        """The mean of each period given its past: (chain, draw, time, variable).

        Examples:
            >>> fit.fitted().shape
            (2, 1000, 118, 3)
        """
        return self._by_period(self._means(self._sample.rows), self._sample.rows).rename("fitted")

    def covariance(self) -> xr.DataArray:
        """The posterior mean of each period's error covariance: (time, variable, variable_2).

        Examples:
            >>> fit.covariance().shape
            (118, 3, 3)
        """
        return mean_covariance(self._simulator, self._sample)

    def volatility(self, *, structural: bool = False) -> Trajectory:
        """The standard deviation of each period's errors.

        Args:
            structural: Take those of the Cholesky shocks, in the order of the data.

        Returns:
            A `Trajectory`.

        Examples:
            >>> table = fit.volatility().quantiles()
        """
        sds = shock_sds if structural else error_sds
        values = map_draws(sds, self._simulator, in_sample(self._sample))
        kind = "structural shocks" if structural else "errors"
        return self._trajectory(values, f"Standard deviations of the {kind}")

    def summary(self) -> pd.DataFrame:
        """Moments, effective sample size and R-hat of all that `converged` is judged on.

        Returns:
            A row per quantity.

        Examples:
            >>> list(fit.summary())
            ['mean', 'sd', '5%', '95%', 'ess', 'r_hat']
        """
        if self._summary is None:
            self._summary = self._summarise(self._means)
        return self._summary.copy()

    @property
    def converged(self) -> bool:
        """Whether the chains pass the test behind `ConvergenceWarning`."""
        failures = self.model.mixing_failures(self.posterior, self.summary())
        return not (failures or diagnostics.divergences(self.posterior))

    def nonlinear_share(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """How much of each equation is nonlinear: a row per variable, and a column per quantile.

        Of the variance that no linear equation explains, this is the share that the trees or
        Gaussian processes do. The rest is the error's.

        Returns:
            A DataFrame of shares from 0 to 1.

        Examples:
            >>> bart = nm.BARTVAR(2, linear="minnesota").fit(y, until_converged=True)
            >>> bart.nonlinear_share([0.05, 0.5, 0.95]).shape
            (3, 3)
        """
        if not diagnostics.has_nonlinear_share(self.posterior):
            raise InputError(
                f"A nonlinear share needs a BARTVAR or GPVAR with `linear`, not {self.model!r}."
            )
        table = quantile_table(self.posterior["nonlinear_share"], levels, ["variable"])
        return table.set_axis(self.posterior.indexes["variable"])

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """Of the fitted values: a row per variable and period, and a column per quantile.

        Examples:
            >>> growth = fit.quantiles([0.05, 0.95]).loc["GDPC1"]
        """
        return quantile_table(self.fitted(), levels, ["variable", "time"])

    def to_frame(self) -> pd.DataFrame:
        """The fitted values: a row per chain, draw and period, and a column per variable.

        Examples:
            >>> table = fit.to_frame()
        """
        return draw_table(self.fitted())

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.9,)
    ) -> "Figure":
        """The fitted values beside the data.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.plot("UNRATE")
        """
        from nlmacro.plots.fans import fitted_charts

        names = chosen_variables(variables, self._sample.variables)
        return fitted_charts(self.fitted(), self._sample.data[names], bands)

    def to_arviz(self, *, dimension: str | None = None, seed: int = 0) -> Any:
        """The posterior for ArviZ, with each period's log-likelihood and predictive draws.

        Args:
            dimension: The name of the dimension of the series. By default "variable", or from
                ArviZ 1 on "series", since its `summary` needs that name for itself.
            seed: Of the predictive draws.

        Returns:
            InferenceData, or from ArviZ 1 on a DataTree. Fitted values stand in place of forests.

        Examples:
            >>> "fitted" in fit.to_arviz().posterior
            True
        """
        given = self.posterior, self._simulator, self._sample
        return export.var_to_arviz(*given, dimension, check_seed(seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `nlmacro.load`. An earlier file survives a failed save.

        Examples:
            >>> fit.save("fit.nc")
        """
        first = (
            first_fitted_values(self._simulator, self._sample) if self.model.holds_code else None
        )
        stored = storage.Stored(self.model.describe(), self._sample, self.posterior, first)
        storage.write(path, stored)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_simulator", "_completion")
        }

    def __repr__(self) -> str:
        sizes, index = self.posterior.sizes, self._sample.data.index
        text = (
            f"Fit of {self.model!r}\n"
            f"{sizes['variable']} variables, {index[0]} to {index[-1]}; "
            f"{sizes['chain']} chains of {sizes['draw']} draws\n"
            + units.summary(self._sample.variables, self.transforms)
        )
        if self._sample.missing:
            skipped = len(self._sample.periods) - len(self._sample.rows)
            text += f"\n{len(self._sample.unobserved[0])} values are not observed; "
            text += f"{skipped} rows are left out" if skipped else "the model draws them"
        if len(ragged := self._sample.ragged):
            text += f"\nForecasts also know the incomplete rows of {list_some(ragged.index)}"
        if (summary := self._summary) is not None and "r_hat" in summary:
            text += (
                f"\nR-hat: median {summary['r_hat'].median():.2f}, largest "
                f"{summary['r_hat'].max():.2f}; effective draws: median "
                f"{summary['ess'].median():.0f}, smallest {summary['ess'].min():.0f}"
                f"\nThe chains have {'' if self.converged else 'not '}converged"
            )
        return text

    def _labels(self) -> dict[str, Any]:
        """Of the posterior's dimensions."""
        sample = self._sample
        return {
            "variable": sample.variables,
            "variable_2": sample.variables,
            "regressor": [*sample.lag_names, *sample.exog.columns],
            "lag_regressor": sample.lag_names,
            "time": sample.timeline.labels(sample.rows),
        }

    @cached_property
    def _simulator(self) -> Posterior:
        return simulator_of(self.model, self._sample, self.posterior)

    @cached_property
    def _completion(self) -> gaps.Completion:
        return gaps.Completion(self._simulator, self._sample)

    def _summarise(self, means: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
        rows = diagnostics.monitored_rows(self._sample.rows, len(self._sample.variables))
        parameters = self.model.parameters(map(str, self.posterior))
        return diagnostics.summarise(self.posterior, self._by_period(means(rows), rows), parameters)

    def _means(self, rows: np.ndarray) -> np.ndarray:
        return fitted_means(self._simulator, self._sample, rows)

    def _trajectory(self, values: np.ndarray, title: str, **parts: list[str]) -> Trajectory:
        draws = self._by_period(values, self._sample.rows, **parts)
        return Trajectory(draws, title, self.transforms)

    def _by_period(self, values: np.ndarray, rows: np.ndarray, **parts: list[str]) -> xr.DataArray:
        """Label (draw, *parts, time, variable) values, with or without an axis of chains."""
        labels: dict[str, Any] = {
            **{dim: self.posterior.indexes[dim] for dim in ("chain", "draw")},
            **parts,
            "time": self._sample.timeline.labels(rows),
            "variable": self._sample.variables,
        }
        return xr.DataArray(values.reshape([len(own) for own in labels.values()]), labels)


def sample_of(fit: Fit) -> Sample:
    """For the package's own use."""
    return fit._sample  # noqa: SLF001

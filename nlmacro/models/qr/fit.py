"""A fitted quantile regression, and everything that can be asked of it."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data import units
from nlmacro.data.predictors import all_columns, outcomes_of, panel_sample
from nlmacro.data.sample import Sample, aligned
from nlmacro.errors import InputError
from nlmacro.fit import export, storage
from nlmacro.models.qr.bases import Drift
from nlmacro.models.qr.diagnostics import chain_summary, convergence_failure
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.savs import sparse_summaries
from nlmacro.quantiles.drivers import Drivers
from nlmacro.quantiles.forecast import QuantileForecast
from nlmacro.results.tables import Levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


HighFrequency = pd.DataFrame | pd.Series | Sequence[pd.DataFrame | pd.Series] | None
VARIATIONAL_COLUMNS = ["scale", "degrees_of_freedom", "elbo", "iterations", "converged", "capped"]


class QuantileModel(Protocol):
    """What a fit may ask of the model that made it."""

    target: str
    horizon: int
    quantiles: Any
    average: bool

    def settings(self) -> dict[str, Any]: ...

    def describe(self) -> dict[str, Any]: ...


class QuantileFit:
    """It comes from the `fit` of a `QuantileRegression` or an `ABG`, or from `load`.

    Attributes:
        model: The model that was fitted.
        posterior: By quantile, and under MCMC by chain and draw. `coefficients` are in the target's
            units, per unit of each standardised feature.
    """

    def __init__(self, model: QuantileModel, features: Features, posterior: xr.Dataset) -> None:
        self.model, self._features, self._sample = model, features, features.sample
        labels = {
            "quantile": list(model.quantiles),
            "feature": [name for names in self._features.names.values() for name in names],
            "part": list(self._features.names),
            **{dim: range(posterior.sizes.get(dim, 0)) for dim in ("chain", "draw")},
        }
        self.posterior = posterior.assign_coords(
            {dim: values for dim, values in labels.items() if dim in posterior.dims}
        )

    @property
    def data(self) -> pd.DataFrame:
        """The panel that was fitted."""
        return self._sample.data.copy()

    @property
    def gaps(self) -> pd.DataFrame:
        """A row for each predictor that lacks values or was left out."""
        return self._features.predictors.gaps.copy()

    def predict(
        self, data: pd.DataFrame | None = None, *, high_frequency: HighFrequency = None
    ) -> QuantileForecast:
        """The periods after the target's last known value, or what each row of `data` predicts.

        Args:
            data: Predictors for any periods, with the columns that were fitted.
            high_frequency: As for `fit`, if it had any.

        Returns:
            A `QuantileForecast`.

        Examples:
            >>> tails.predict().quantiles().index[-1]
            Period('2020Q1', 'Q-DEC')
        """
        if data is None and high_frequency is not None:
            raise InputError("`high_frequency` goes with `data`. Pass both, or neither.")
        sample, predictors = self._sample, self._features.predictors
        table = (known := all_columns(sample)).iloc[predictors.origins]
        if data is not None:
            one_row = isinstance(data, pd.Series) and data.index.isin(known.columns).any()
            sample = panel_sample(pd.DataFrame([data]) if one_row else data, high_frequency, False)
            table = aligned(all_columns(sample), self._sample.data, "data")
        predictors.report_on(table, known)
        return self._forecast(table, sample)

    def fitted(self) -> QuantileForecast:
        """The quantiles of the periods that were estimated on. They flatter the model.

        Returns:
            A `QuantileForecast`.

        Examples:
            >>> chance_of_a_fall = tails.fitted().probability()
        """
        rows = self._features.predictors.rows
        return self._forecast(all_columns(self._sample).iloc[rows], self._sample)

    def quantiles(self, levels: Levels | None = None) -> pd.DataFrame:
        """Those of `fitted`.

        Returns:
            A row per period, and a column per quantile.

        Examples:
            >>> tails.quantiles([0.05, 0.5]).shape
            (119, 2)
        """
        return self.fitted().quantiles(levels)

    def to_frame(self) -> pd.DataFrame:
        """The fitted quantiles, and the outcomes.

        Returns:
            A row per period, and a column per quantile and for the `outcome`.

        Examples:
            >>> table = tails.to_frame()
        """
        return self.fitted().to_frame()

    def plot(self, *, bands: Sequence[float] = (0.5, 0.9)) -> "Figure":
        """The fitted quantiles against the outcomes.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = tails.plot(bands=[0.9])
        """
        return self.fitted().plot(bands=bands, history=0)

    def coefficients(self, period: object = None) -> pd.DataFrame:
        """The linear part in the data's units: a row per predictor, and a column per quantile.

        Slopes hold within the clip. With a basis they are not marginal effects.

        Args:
            period: Of the predictors, if the coefficients vary over time. By default the last.

        Examples:
            >>> list(tails.coefficients().index)
            ['intercept', 'GDPC1', 'UNRATE', 'FEDFUNDS']
        """
        predictors, (intercept, both) = self._features.predictors, self._means
        slopes, last = both[:, : len(predictors.scale)].copy(), len(self._sample.data) - 1
        row = (
            last if period is None else self._sample.timeline.row_within(period, 0, last, "period")
        )
        if isinstance(basis := self._features.bases.get("time-varying"), Drift):
            drift = both[:, -len(basis.names) :] @ basis.drift(row).T
            slopes[:, : drift.shape[1] - 1] += drift[:, 1:]
            intercept = intercept + drift[:, 0]
        slopes /= predictors.scale.to_numpy()
        values = np.vstack([intercept - slopes @ predictors.centre.to_numpy(), slopes.T])
        names = pd.Index(["intercept", *predictors.scale.index], name="predictor")
        return pd.DataFrame(values, names, self.posterior.indexes["quantile"])

    def shrinkage(self) -> pd.DataFrame:
        """The mean log prior variance of each part's standardised coefficients, by quantile.

        Returns:
            A row per quantile, and a column per part.

        Examples:
            >>> tails.shrinkage().shape
            (19, 1)
        """
        if "log_variance" not in self.posterior:
            raise InputError(
                "Only the named priors have variances that measure shrinkage, and only under "
                "method='vb' or 'mcmc'."
            )
        logs = self.posterior["log_variance"]
        if "draw" in logs.dims and self.model.settings()["prior"] == "dirichlet-laplace":
            raise InputError(
                "Most draws of Dirichlet-Laplace variances are as good as zero, so the mean of "
                "their logs says nothing. Use method='vb'."
            )
        return pd.DataFrame(logs.mean(logs.dims[:-2]).to_pandas())

    def drivers(self) -> Drivers:
        """The few predictors that best mimic each fitted quantile, by a horseshoe and SAVS.

        Returns:
            `Drivers`.

        Examples:
            >>> table = tails.drivers().quantiles()
        """
        quantiles, names = self.quantiles(), self._features.predictors.centre.index
        x = self._features.training[:, : len(names)]
        effects = sparse_summaries(x, quantiles.to_numpy())
        explained = 1 - (quantiles - x @ effects).var() / quantiles.var()
        table = pd.DataFrame(effects, names.rename("predictor"), quantiles.columns)
        movement = quantiles.std(ddof=0) / self._features.predictors.outcomes.std()
        return Drivers(
            explained.rename("explained"), movement.rename("movement"), table, self.model.target
        )

    def summary(self) -> pd.DataFrame:
        """By quantile: the share of outcomes below it, the errors' scale, and convergence.

        Returns:
            A row per quantile.

        Examples:
            >>> coverage = tails.summary()["share_below"]
        """
        fitted, posterior = self.quantiles(), self.posterior
        below = fitted.gt(self._features.predictors.outcomes, axis=0)
        table = pd.DataFrame({"share_below": below.mean()})
        if "converged" in posterior:
            names = [name for name in VARIATIONAL_COLUMNS if name in posterior]
            flags = dict.fromkeys({"converged", "capped"} & {*names}, bool)
            return table.join(posterior[names].to_dataframe()).astype(flags)
        if "draw" in posterior.dims:
            table["scale"] = posterior["scale"].mean(["chain", "draw"]).to_numpy()
            chains = chain_summary(self._features, posterior)
            for name, worst in {"ess": np.min, "r_hat": np.max}.items():
                if name in chains:
                    table[name] = worst(chains[name].to_numpy().reshape(len(table), -1), axis=1)
        return table

    @property
    def converged(self) -> bool:
        """Whether the fit passes the test behind `ConvergenceWarning`."""
        return convergence_failure(self._features, self.posterior) is None

    def to_arviz(self) -> Any:
        """The Gibbs sampler's draws for ArviZ, with the log-likelihood by quantile and period.

        Returns:
            InferenceData, or from ArviZ 1 on a DataTree.

        Examples:
            >>> sampled = nm.QuantileRegression("GDPC1", quantiles=[0.5]).fit(y, "mcmc")
            >>> exported = sampled.to_arviz()
        """
        if "draw" not in self.posterior.dims:
            raise InputError("Only a fit with method='mcmc' has draws for ArviZ.")
        posterior, predictors = self.posterior.rename(quantile="level"), self._features.predictors
        time = {"time": self._sample.timeline.labels(predictors.rows + self.model.horizon)}
        y, level, scale = (
            xr.DataArray(predictors.outcomes, time),
            posterior["level"],
            posterior["scale"],
        )
        x = xr.DataArray(self._features.training, time, ("time", "feature"))
        errors = y - posterior["intercept"] - xr.dot(posterior["coefficients"].astype(float), x)
        densities = np.log(level * (1 - level) / scale) - errors * (level - (errors < 0)) / scale
        groups = {"posterior": posterior, "observed_data": xr.Dataset({"y": y})}
        return export.to_arviz(groups, densities.transpose("chain", "draw", ...))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `nlmacro.load`. An earlier file survives a failed save.

        Examples:
            >>> tails.save("tails.nc")
        """
        storage.write(path, storage.Stored(self.model.describe(), self._sample, self.posterior))

    def __repr__(self) -> str:
        rows, sizes = self._features.predictors.rows + self.model.horizon, self.posterior.sizes
        first, last = self._sample.timeline.labels(rows[[0, -1]])
        text = (
            f"Fit of {self.model!r} by {self.posterior.attrs['method']}\n"
            f"{sizes['quantile']} quantiles with {sizes['feature']} coefficients, {first} to {last}"
        )
        if "converged" in self.posterior:
            text += f"; {int(self.posterior['converged'].sum())} converged"
        if self.model.target in (known := self._sample.transforms):
            text += f"\n{units.summary([self.model.target], known)}"
        return text + f"\n{len(self.gaps)} predictors have gaps: see `gaps`" * bool(len(self.gaps))

    @cached_property
    def _means(self) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts, and the (quantile, feature) coefficients."""
        draws = tuple(range(self.posterior["intercept"].ndim - 1))
        intercept, slopes = (self.posterior[n].to_numpy() for n in ("intercept", "coefficients"))
        return intercept.mean(draws), slopes.mean(draws, float)

    def _forecast(self, table: pd.DataFrame, sample: Sample) -> QuantileForecast:
        timeline, (intercept, slopes) = self._sample.timeline, self._means
        rows, target = timeline.rows_of(table.index), self.model.target
        # New row numbers say nothing of where the rows belong, so they count as the latest.
        unplaced = sample is not self._sample and not isinstance(table.index, pd.PeriodIndex)
        places = np.full(len(rows), len(self._sample.data)) if unplaced else rows
        # Sorting never takes estimated quantiles further from the true ones.
        values = np.sort(intercept + self._features.at(table, places) @ slopes.T, axis=1)
        time = timeline.labels(rows + self.model.horizon)
        observed = self._sample.data[target].iloc[: 0 if unplaced else None]
        if sample is not self._sample and target in sample.data:
            observed = sample.data[target].combine_first(observed)
            observed.attrs = self._sample.data.attrs
        quantiles = pd.DataFrame(values, time, self.posterior.indexes["quantile"])
        target_of = self.model.horizon, self.model.average
        return QuantileForecast(quantiles, outcomes_of(observed, *target_of), *target_of)

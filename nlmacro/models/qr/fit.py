"""A fitted quantile regression, and everything that can be asked of it."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.periods import list_some
from nlmacro.data.predictors import all_columns, panel_sample
from nlmacro.data.sample import Sample, aligned
from nlmacro.errors import ConvergenceWarning, DataWarning, InputError, ModelWarning, warn
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.savs import sparse_summaries
from nlmacro.results import diagnostics, storage
from nlmacro.results.drivers import Drivers
from nlmacro.results.quantile_forecast import QuantileForecast
from nlmacro.results.tables import Levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nlmacro.models.qr.direct import DirectModel

HighFrequency = pd.DataFrame | pd.Series | Sequence[pd.DataFrame | pd.Series] | None
MONITORED_ROWS, MOST_FREEDOM = 8, 0.8
VARIATIONAL_COLUMNS = ["scale", "degrees_of_freedom", "elbo", "iterations", "converged"]


class QuantileFit:
    """It comes from the `fit` of a `QuantileRegression` or an `ABG`, or from `load`.

    Attributes:
        model: The model that was fitted.
        posterior: By quantile, and under MCMC by chain and draw. `coefficients` are in the target's
            units, per unit of each standardised feature.
    """

    def __init__(
        self,
        model: "DirectModel",
        sample: Sample,
        posterior: xr.Dataset,
        features: Features | None = None,
    ) -> None:
        self.model, self._sample = model, sample
        self._features = features or model._features(sample)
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
        """
        if data is None and high_frequency is not None:
            raise InputError("`high_frequency` goes with `data`. Pass both, or neither.")
        sample = self._sample
        table = all_columns(sample).iloc[self._features.predictors.rows[-1] + 1 :]
        if data is not None:
            sample = panel_sample(data, high_frequency)
            table = aligned(all_columns(sample), self._sample.data, "data")
        forecast = self._forecast(table, sample)
        missing = table[self._features.predictors.centre.index].isna()
        if missing.any(axis=None):
            warn(
                f"{missing.any().sum()} of {missing.shape[1]} predictors have missing values, "
                f"which count as their mean: {list_some(missing.columns[missing.any()], 4)}, in "
                f"{list_some(missing.index[missing.any(axis=1)], 4)}.",
                DataWarning,
            )
        return forecast

    def fitted(self) -> QuantileForecast:
        """The quantiles of the periods that were estimated on. They flatter the model."""
        rows = self._features.predictors.rows
        return self._forecast(all_columns(self._sample).iloc[rows], self._sample)

    def quantiles(self, levels: Levels | None = None) -> pd.DataFrame:
        """Those of `fitted`."""
        return self.fitted().quantiles(levels)

    def to_frame(self) -> pd.DataFrame:
        """The fitted quantiles, and the outcomes."""
        return self.fitted().to_frame()

    def plot(self, *, bands: Sequence[float] = (0.5, 0.9)) -> "Figure":
        """The fitted quantiles against the outcomes."""
        return self.fitted().plot(bands=bands, history=0)

    def coefficients(self) -> pd.DataFrame:
        """The linear part in the data's units: a row per predictor, and a column per quantile."""
        predictors, (intercept, slopes) = self._features.predictors, self._means
        slopes = slopes[:, : len(predictors.scale)] / predictors.scale.to_numpy()
        values = np.vstack([intercept - slopes @ predictors.centre.to_numpy(), slopes.T])
        names = pd.Index(["intercept", *predictors.scale.index], name="predictor")
        return pd.DataFrame(values, names, self.posterior.indexes["quantile"])

    def shrinkage(self) -> pd.DataFrame:
        """The mean log prior variance of each part's standardised coefficients, by quantile."""
        if "log_variance" not in self.posterior:
            raise InputError("Only the named priors have variances that measure shrinkage.")
        logs = self.posterior["log_variance"]
        return pd.DataFrame(logs.mean(logs.dims[:-2]).to_pandas())

    def drivers(self) -> Drivers:
        """The few predictors that best mimic each fitted quantile, by a horseshoe and SAVS."""
        quantiles, names = self.quantiles(), self._features.predictors.centre.index
        x = self._features.training[:, : len(names)]
        effects = sparse_summaries(x, quantiles.to_numpy())
        explained = 1 - (quantiles - x @ effects).var() / quantiles.var()
        table = pd.DataFrame(effects, names.rename("predictor"), quantiles.columns)
        return Drivers(explained.rename("explained"), table, self.model.target)

    def summary(self) -> pd.DataFrame:
        """By quantile: the share of outcomes below it, the errors' scale, and convergence."""
        fitted, posterior = self.quantiles(), self.posterior
        below = fitted.gt(self._features.predictors.outcomes, axis=0)
        table = pd.DataFrame({"share_below": below.mean()})
        if "elbo" in posterior:
            names = [name for name in VARIATIONAL_COLUMNS if name in posterior]
            return table.join(posterior[names].to_dataframe()).astype({"converged": bool})
        if "draw" in posterior.dims:
            table["scale"] = posterior["scale"].mean(["chain", "draw"]).to_numpy()
            for name, worst in {"ess": np.min, "r_hat": np.max}.items():
                if name in self._chains:
                    table[name] = worst(
                        self._chains[name].to_numpy().reshape(len(table), -1), axis=1
                    )
        return table

    def to_arviz(self) -> Any:
        """The draws of the Gibbs sampler, in the form that ArviZ reads."""
        if "draw" not in self.posterior.dims:
            raise InputError("Only a fit with method='mcmc' has draws for ArviZ.")
        return diagnostics.to_arviz({"posterior": self.posterior.rename(quantile="level")})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `nlmacro.load`. An earlier file survives a failed save."""
        description = self.model._description()
        storage.write(path, storage.Stored(description, self._sample, self.posterior, None))

    def __repr__(self) -> str:
        rows, sizes = self._features.predictors.rows + self.model.horizon, self.posterior.sizes
        first, last = self._sample.timeline.labels(rows[[0, -1]])
        text = (
            f"Fit of {self.model!r} by {self.posterior.attrs['method']}\n"
            f"{sizes['quantile']} quantiles with {sizes['feature']} coefficients, {first} to {last}"
        )
        if "converged" in self.posterior:
            text += f"; {int(self.posterior['converged'].sum())} converged"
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
        # Sorting never takes estimated quantiles further from the true ones.
        values = np.sort(intercept + self._features.at(table, rows) @ slopes.T, axis=1)
        time = timeline.labels(rows + self.model.horizon)
        observed = self._sample.data[target]
        if sample is not self._sample and target in sample.data:
            observed = sample.data[target].combine_first(observed)
            observed.attrs = self._sample.data.attrs
        quantiles = pd.DataFrame(values, time, self.posterior.indexes["quantile"])
        return QuantileForecast(quantiles, observed, self.model.horizon)

    @cached_property
    def _chains(self) -> pd.DataFrame:
        """Diagnostics of each quantile's scale, and of its fit in a few periods."""
        rows, posterior = self._features.predictors.rows + self.model.horizon, self.posterior
        at = np.unique(np.linspace(0, len(rows) - 1, MONITORED_ROWS).round().astype(int))
        fitted = posterior["coefficients"].to_numpy() @ self._features.training[at].T.astype(
            np.float32
        )
        fitted = fitted + posterior["intercept"].to_numpy()[..., None]
        values = np.concatenate([posterior["scale"].to_numpy()[..., None], fitted], axis=-1)
        names = ["scale", *map(str, self._sample.timeline.labels(rows[at]))]
        return diagnostics.describe(
            {
                (f"quantile {level:g}", name): values[:, :, i, j]
                for i, level in enumerate(self.model.quantiles)
                for j, name in enumerate(names)
            }
        )

    def _diagnose(self) -> None:
        if "draw" in self.posterior.dims:
            if message := diagnostics.complaint(self._chains):
                warn(message, ConvergenceWarning)
        elif len(open_ := self.posterior["quantile"][self.posterior["converged"] == 0].values):
            warn(
                f"Variational Bayes has not converged at the quantiles {list_some(open_)}. Raise "
                "`max_iterations`, or use the default `optimiser`. `fit.summary()` has details.",
                ConvergenceWarning,
            )
        freedom, rows = self.posterior.get("degrees_of_freedom"), len(self._features.y)
        if freedom is not None and freedom.max() > MOST_FREEDOM * rows:
            warn(
                f"The fit all but interpolates: it spends up to {float(freedom.max()):.0f} degrees "
                f"of freedom on {rows} rows, so its bands will be far too narrow. Use fewer "
                "features, a prior such as 'ridge', or a smaller rate in `hyperprior`.",
                ModelWarning,
            )

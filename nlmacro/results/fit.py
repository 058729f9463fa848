"""A fitted VAR: its posterior, and everything that can be asked of it."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, list_some
from nlmacro.results import diagnostics, requests, storage
from nlmacro.results.forecasting import Forecasting
from nlmacro.results.responding import Responding
from nlmacro.results.tables import QUANTILES, Levels, chosen_variables, draw_table, quantile_table
from nlmacro.results.trajectory import Trajectory
from nlmacro.simulation.contract import PosteriorLaw
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.paths import InSample, error_factors, error_sds, fitted_values, shock_sds

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(Protocol):
    """What a fit needs of the model that made it."""

    _holds_code: ClassVar[bool]
    """Whether its mean is a function of the user's."""

    def _law(self, draws: dict[str, np.ndarray], sample: Sample) -> PosteriorLaw: ...

    def _parameters(self, names: Iterable[str]) -> list[str]: ...

    def _description(self) -> dict[str, Any]: ...


class Fit(Forecasting, Responding):
    """A posterior over VARs. It comes from a model's `fit`, from `from_draws` or from `load`.

    Attributes:
        model: The model that was fitted.
        posterior: The draws, (chain, draw, ...). All but forests are in the units of the data.
    """

    def __init__(self, model: Model, sample: Sample, posterior: xr.Dataset) -> None:
        self.model = model
        self._sample = sample
        self._summary: pd.DataFrame | None = None
        if sample.spare:
            posterior = posterior.isel(time=slice(-sample.spare), missing_dims="ignore")
        labels = {dim: range(posterior.sizes[dim]) for dim in ("chain", "draw")} | self._labels()
        self.posterior = posterior.assign_coords(
            {dim: values for dim, values in labels.items() if dim in posterior.dims}
        )
        if model._holds_code:
            self._simulator  # noqa: B018  (checks the function, and freezes it as it is now)

    @property
    def data(self) -> pd.DataFrame:
        """The series that were fitted, including the first lags, and without a ragged edge."""
        return self._sample.data.copy()

    def fitted(self) -> xr.DataArray:
        """The mean of each period given its past: (chain, draw, time, variable)."""
        return self._by_period(self._means(self._sample.rows), self._sample.rows)

    def covariance(self) -> xr.DataArray:
        """The posterior mean of each period's error covariance: (time, variable, variable_2)."""
        sample = self._sample
        task = InSample(requests.observed(sample), sample.rows)
        factors, scales = map_draws(error_factors, self._simulator, task)
        squares = np.broadcast_to(scales**2, (*scales.shape[:2], factors.shape[-1]))
        total = sum(
            np.tensordot(squares[..., k], column[:, :, None] * column[:, None, :], (0, 0))
            for k, column in enumerate(np.moveaxis(factors, -1, 0))
        )
        time, names = sample.timeline.labels(sample.rows), sample.variables
        labels = {"time": time, "variable": names, "variable_2": names}
        return xr.DataArray(total / len(factors), labels, name="covariance")

    def volatility(self, *, structural: bool = False) -> Trajectory:
        """The standard deviation of each period's errors.

        Args:
            structural: Take those of the Cholesky shocks, in the order of the data.
        """
        task = InSample(requests.observed(self._sample), self._sample.rows)
        values = map_draws(shock_sds if structural else error_sds, self._simulator, task)
        kind = "structural shocks" if structural else "errors"
        return self._trajectory(values, f"Standard deviations of the {kind}", {})

    def summary(self) -> pd.DataFrame:
        """Moments, effective sample size and R-hat of all that `converged` is judged on."""
        return (self._summarise() if self._summary is None else self._summary).copy()

    @property
    def converged(self) -> bool:
        """Whether the chains pass the test behind `ConvergenceWarning`."""
        return not (self._mixing_failures() or self._other_failures())

    def nonlinear_share(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """How much of each equation is nonlinear: a row per variable, and a column per quantile.

        Of the variance that no linear equation explains, this is the share that the trees or
        Gaussian processes do. The rest is the error's.
        """
        if not diagnostics.has_nonlinear_share(self.posterior):
            raise InputError(
                f"A nonlinear share needs a BARTVAR or GPVAR with `linear`, not {self.model!r}."
            )
        table = quantile_table(self.posterior["nonlinear_share"], levels, ["variable"])
        return table.set_axis(self.posterior.indexes["variable"])

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """Of the fitted values: a row per variable and period, and a column per quantile."""
        return quantile_table(self.fitted(), levels, ["variable", "time"])

    def to_frame(self) -> pd.DataFrame:
        """The fitted values: a row per chain, draw and period, and a column per variable."""
        return draw_table(self.fitted())

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.9,)
    ) -> "Figure":
        """The fitted values beside the data."""
        from nlmacro.plots.fans import fitted_charts

        names = chosen_variables(variables, self._sample.variables)
        return fitted_charts(self.fitted(), self._sample.data[names], bands)

    def to_arviz(self) -> Any:
        """The posterior with fitted values in place of forests, in the form that ArviZ reads."""
        posterior = self.posterior.drop_dims("node", errors="ignore").assign(fitted=self.fitted())
        data = xr.Dataset(
            {"y": (("time", "variable"), self._sample.y)},
            posterior["fitted"][0, 0].drop_vars(["chain", "draw"]).coords,
        )
        # Periods become text, which ArviZ can label and save.
        time = {"time": [str(period) for period in posterior.indexes["time"]]}
        groups = {"posterior": posterior, "observed_data": data}
        return diagnostics.to_arviz({name: g.assign_coords(time) for name, g in groups.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `nlmacro.load`. An earlier file survives a failed save."""
        description = self.model._description()
        witness = self._witness() if self.model._holds_code else None
        storage.write(path, storage.Stored(description, self._sample, self.posterior, witness))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_simulator"}

    def __repr__(self) -> str:
        sizes, index = self.posterior.sizes, self._sample.data.index
        text = (
            f"Fit of {self.model!r}\n"
            f"{sizes['variable']} variables, {index[0]} to {index[-1]}; "
            f"{sizes['chain']} chains of {sizes['draw']} draws"
        )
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
        draws = {
            str(name): values.to_numpy().reshape(-1, *values.shape[2:])
            for name, values in self.posterior.items()
        }
        for name in (str(name) for name in self.posterior if "time" in self.posterior[name].dims):
            draws[name] = self._sample.padded(draws[name], axis=1)
        return Posterior(self.model._law(draws, self._sample), draws, self.posterior.sizes["chain"])

    def _witness(self) -> np.ndarray | None:
        """The first draw's fitted values, by which `load` knows the user's function again."""
        if not len(rows := self._sample.rows):
            return None
        task = InSample(requests.observed(self._sample), rows)
        return map_draws(fitted_values, self._simulator, task, count=1)[0]

    def _mixing_failures(self) -> list[str]:
        """Signs that the chains are too short."""
        failure = diagnostics.failure(self.summary())
        return [failure] if failure else []

    def _other_failures(self) -> list[str]:
        """Failures of the sampler that longer chains would not mend."""
        if not (count := self.posterior.attrs.get("divergences")):
            return []
        kept = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return [
            f"{count} of {kept} kept transitions diverged, so NUTS may have missed part of the "
            "posterior. Raise `target_acceptance`, or reparametrise."
        ]

    def _summarise(
        self, recorded: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> pd.DataFrame:
        """Make the summary. `recorded` gives the sampler's own fitted values in rows of `y`."""
        rows = diagnostics.monitored_rows(self._sample.rows, len(self._sample.variables))
        values = self._means(rows) if recorded is None else recorded(rows - self._sample.memory)
        parameters = self.model._parameters(map(str, self.posterior))
        self._summary = diagnostics.summarise(
            self.posterior, self._by_period(values, rows), parameters
        )
        return self._summary

    def _means(self, rows: np.ndarray) -> np.ndarray:
        sample, sizes = self._sample, self.posterior.sizes
        task = InSample(requests.observed(sample), rows)
        values = map_draws(fitted_values, self._simulator, task)
        for _, row, at in np.argwhere(~np.isfinite(values)):
            period = sample.timeline.label(rows[row])
            raise InputError(f"The mean of {sample.variables[at]!r} is not finite in {period}.")
        return values.reshape(sizes["chain"], sizes["draw"], *values.shape[1:])

    def _trajectory(
        self, values: np.ndarray, title: str, parts: dict[str, list[str]]
    ) -> Trajectory:
        """From (draw, *parts, time, variable) values over the whole sample."""
        sample = self._sample
        draws = {dim: self.posterior.indexes[dim] for dim in ("chain", "draw")}
        labels = {
            **draws,
            **parts,
            "time": sample.timeline.labels(sample.rows),
            "variable": sample.variables,
        }
        values = values.reshape(self.posterior.sizes["chain"], -1, *values.shape[1:])
        return Trajectory(
            xr.DataArray(values, labels), title, sample.data.attrs.get("transforms", {})
        )

    def _by_period(self, values: np.ndarray, rows: np.ndarray) -> xr.DataArray:
        labels = {
            "chain": self.posterior.indexes["chain"],
            "draw": self.posterior.indexes["draw"],
            "time": self._sample.timeline.labels(rows),
            "variable": self._sample.variables,
        }
        return xr.DataArray(values, labels, name="fitted")

"""Benchmarks that know only the target's own past."""

import abc
import dataclasses
import os
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz
from scipy.special import ndtri

from nlmacro.data.predictors import outcomes_of, panel_sample
from nlmacro.data.sample import FEWEST_ROWS, Sample
from nlmacro.errors import InputError, check_count
from nlmacro.fit import storage
from nlmacro.models.base import Model, Origin, Quantiles
from nlmacro.quantiles.distribution import LEVELS
from nlmacro.quantiles.forecast import QuantileForecast


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NaiveFit:
    """The fit of an `Autoregression` or of `HistoricalQuantiles`."""

    model: "NaiveModel"
    _sample: Sample

    def predict(self, horizon: int = 1) -> QuantileForecast:
        """The forecast of the period that comes so long after the last row.

        Returns:
            A `QuantileForecast` with one row.

        Examples:
            >>> nm.Autoregression().fit(y["GDPC1"]).predict(4).quantiles().index[0]
            Period('2020Q4', 'Q-DEC')
        """
        data, horizon = self._sample.data, check_count("horizon", horizon)
        series = data[data.columns[0]]
        values = self.model.predictive_quantiles(series.to_numpy(), horizon)[-1:]
        time = self._sample.timeline.labels(np.array([len(data) - 1 + horizon]))
        table = pd.DataFrame(values, time, pd.Index(LEVELS, name="quantile"))
        return QuantileForecast(table, series, horizon)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `nlmacro.load`. Its data are all that it needs.

        Examples:
            >>> nm.Autoregression().fit(y["GDPC1"]).save("naive.nc")
        """
        storage.write(path, storage.Stored(self.model.describe(), self._sample, xr.Dataset()))

    def __repr__(self) -> str:
        index = self._sample.data.index
        return f"Fit of {self.model!r}, {index[0]} to {index[-1]}"


class NaiveModel(Model[NaiveFit]):
    is_univariate: ClassVar = True

    @abc.abstractmethod
    def predictive_quantiles(
        self, past: np.ndarray, steps: int, levels: ArrayLike = LEVELS, average: bool = False
    ) -> np.ndarray:
        """(step, level). The past may have gaps."""

    def fit(self, data: pd.Series | pd.DataFrame) -> NaiveFit:
        """The fit to one series, which can `predict` and `save`.

        Returns:
            A `NaiveFit`.

        Examples:
            >>> benchmark = nm.Autoregression().fit(y["GDPC1"])
        """
        return NaiveFit(self, self.check(data))

    def check(self, data: pd.Series | pd.DataFrame, **options: Any) -> Sample:
        if (sample := panel_sample(data, None)).data.shape[1] > 1:
            raise InputError(f"{self!r} takes one series, not {sample.data.shape[1]}.")
        self.predictive_quantiles(sample.data.to_numpy()[:, 0], 1)
        return sample

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> NaiveFit:
        return NaiveFit(self, sample)

    def forecast_at(
        self, origin: Origin, horizons: tuple[int, ...], state: None
    ) -> tuple[Quantiles, None]:
        past = origin.data[origin.target].to_numpy()
        table = self.predictive_quantiles(past, max(horizons), origin.levels, origin.average)
        return {origin.target: table[np.array(horizons) - 1]}, None


@dataclasses.dataclass(frozen=True)
class HistoricalQuantiles(NaiveModel):
    """For `backtest`: the quantiles of the target so far, at every horizon.

    Examples:
        >>> forecast = nm.HistoricalQuantiles().fit(y["GDPC1"]).predict()
    """

    def predictive_quantiles(
        self, past: np.ndarray, steps: int, levels: ArrayLike = LEVELS, average: bool = False
    ) -> np.ndarray:
        outcomes = [outcomes_of(pd.Series(past), step + 1, average) for step in range(steps)]
        if (count := outcomes[-1].count()) < FEWEST_ROWS:
            raise InputError(
                f"Too few rows: the target has {count} values, and needs {FEWEST_ROWS}."
            )
        return np.nanquantile(outcomes, np.asarray(levels), axis=1).T


@dataclasses.dataclass(frozen=True)
class Autoregression(NaiveModel):
    """For `backtest`: least squares on a constant and so many lags, iterated with normal errors.

    Examples:
        >>> forecast = nm.Autoregression(lags=1).fit(y["GDPC1"]).predict()
    """

    lags: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_count("lags", self.lags))

    def predictive_quantiles(
        self, past: np.ndarray, steps: int, levels: ArrayLike = LEVELS, average: bool = False
    ) -> np.ndarray:
        lags, unknown = self.lags, np.argmax(np.isfinite(past[::-1]))
        past = np.append(np.full(lags, np.nan), past[: len(past) - unknown])
        windows = np.lib.stride_tricks.sliding_window_view(past, lags + 1)[:, ::-1]
        complete = windows[np.isfinite(windows).all(axis=1)]
        if len(complete) < lags + FEWEST_ROWS or np.isnan(windows[-1, :lags]).any():
            raise InputError(
                f"Too few rows, or a recent gap, for an autoregression of {lags} lags."
            )
        centre = complete.mean(axis=0)
        y, x = (complete - centre)[:, 0], (complete - centre)[:, 1:]
        slopes = np.linalg.lstsq(x, y)[0]
        variance = np.sum((y - x @ slopes) ** 2) / (len(y) - lags - 1)
        path, response = list(windows[-1, :lags][::-1]), [0.0] * (lags - 1) + [1.0]
        for _ in range(steps + unknown):
            path.append(centre[0] + slopes @ (path[: -lags - 1 : -1] - centre[1:]))
            response.append(slopes @ response[: -lags - 1 : -1])
        loadings = np.tril(toeplitz(response[lags - 1 : -1]))[-steps:]
        weights = np.tri(steps) / np.arange(1, steps + 1)[:, None] if average else np.eye(steps)
        sds = np.sqrt(variance * np.sum((weights @ loadings) ** 2, axis=1))
        return np.asarray((weights @ path[-steps:])[:, None] + sds[:, None] * ndtri(levels))

"""Benchmarks that know only the target's own past."""

import dataclasses

import numpy as np
from scipy.special import ndtri

from nlmacro.data.sample import FEWEST_ROWS
from nlmacro.errors import InputError, check_count


@dataclasses.dataclass(frozen=True)
class HistoricalQuantiles:
    """For `backtest`: the quantiles of the target so far, at every horizon."""

    def _quantiles(self, past: np.ndarray, steps: int, levels: np.ndarray) -> np.ndarray:
        if (count := np.isfinite(past).sum()) < FEWEST_ROWS:
            raise InputError(
                f"Too few rows: the target has {count} values, and needs {FEWEST_ROWS}."
            )
        return np.tile(np.nanquantile(past, levels), (steps, 1))


@dataclasses.dataclass(frozen=True)
class Autoregression:
    """For `backtest`: least squares on a constant and so many lags, iterated with normal errors."""

    lags: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_count("lags", self.lags))

    def _quantiles(self, past: np.ndarray, steps: int, levels: np.ndarray) -> np.ndarray:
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
        sds = np.sqrt(variance * np.cumsum(np.square(response[:-1])))
        return np.array(path[-steps:])[:, None] + sds[-steps:, None] * ndtri(levels)

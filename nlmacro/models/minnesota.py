"""A Minnesota prior's settings, and what it takes from standardised series and their lags.

The prior is that of Doan, Litterman and Sims (1984).
"""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_positive

PERSISTENT = 0.8
LEARN = "learn"


@dataclasses.dataclass(frozen=True)
class Minnesota:
    """A Minnesota prior with your own settings, for a BVAR's `prior` or another model's `linear`.

    In equation i, lag l of series j has the prior standard deviation `tightness / l**decay`. For
    another series than its own, that is multiplied by `cross` and by the ratio of the two series'
    error sizes. Each of the three is a number, or "learn". The defaults are those of "minnesota".

    Args:
        tightness: Smaller values shrink harder. 0.2 is customary.
        decay: How fast later lags are shrunk more.
        cross: The weight of other series' lags. 0.5 is customary.
        own_mean: The prior mean of a series' own first lag: one number, or a dict by series. By
            default it is 1 if the series' autocorrelation is above 0.8, and otherwise 0.

    Examples:
        >>> prior = nm.Minnesota(tightness=0.2, cross=0.5, own_mean={"GDPC1": 0.3})
        >>> model = nm.BVAR(4, prior)
    """

    tightness: float | str = LEARN
    _: dataclasses.KW_ONLY
    decay: float | str = 1.0
    cross: float | str = LEARN
    own_mean: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        for name in ("tightness", "decay", "cross"):
            value = getattr(self, name)
            is_zero_decay = name == "decay" and isinstance(value, numbers.Real) and value == 0
            if not (is_zero_decay or (isinstance(value, str) and value == LEARN)):
                object.__setattr__(self, name, check_positive(name, value, f" or {LEARN!r}"))
        if isinstance(self.own_mean, Mapping):
            means: Any = {str(name): _finite(mean) for name, mean in self.own_mean.items()}
        else:
            means = None if self.own_mean is None else _finite(self.own_mean)
        object.__setattr__(self, "own_mean", means)

    def __hash__(self) -> int:
        return hash((self.tightness, self.decay, self.cross))


def own_means(prior: Minnesota, sample: Sample, lagged: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By series, from standardised ones and their lags."""
    means = 1.0 * _is_persistent(lagged, y)
    if isinstance(prior.own_mean, Mapping):
        means[list(map(sample.position, prior.own_mean))] = list(prior.own_mean.values())
    elif prior.own_mean is not None:
        means[:] = prior.own_mean
    return means


def _finite(mean: object) -> float:
    if not (isinstance(mean, numbers.Real) and np.isfinite(float(mean))):
        raise InputError(f"`own_mean` takes finite numbers, not {mean!r}.")
    return float(mean)


def _is_persistent(lagged: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.asarray(np.mean(y * lagged[:, : y.shape[1]], axis=0) > PERSISTENT)


def autoregression_sds(lagged: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of each series' errors, given its own lags."""
    # The floor keeps a series that its own lags fit exactly from giving 0 / 0.
    return np.maximum(_autoregression_errors(lagged, y).std(axis=1), 1e-6)


def robust_autoregression_sds(lagged: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The same from the median absolute deviation, which a few wild periods do not move."""
    errors = _autoregression_errors(lagged, y)
    deviation = np.median(np.abs(errors - np.median(errors, axis=1, keepdims=True)), axis=1)
    # A rate that rests at its floor for half the sample has no such deviation.
    return np.maximum(deviation / 0.6745, autoregression_sds(lagged, y) / 10)


def _autoregression_errors(lagged: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(series, time)."""
    own = [lagged[:, i :: y.shape[1]][:, : len(y) // 2] for i in range(y.shape[1])]
    return np.array([v - x @ np.linalg.lstsq(x, v)[0] for x, v in zip(own, y.T, strict=True)])


def random_walk_mean(lagged: np.ndarray, y: np.ndarray, unit_root: np.ndarray) -> np.ndarray:
    """Lag coefficients: a random walk for persistent series, and zero for others.

    `unit_root` is the first-lag coefficient of each series' random walk, in these units.
    """
    own = unit_root * _is_persistent(lagged, y)
    return np.eye(y.shape[1], lagged.shape[1]) * own[:, None]

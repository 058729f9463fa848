"""What a Minnesota prior takes from standardised series and their lags.

The prior is that of Doan, Litterman and Sims (1984).
"""

import numpy as np

PERSISTENT = 0.8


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
    autocorrelation = np.mean(y * lagged[:, : y.shape[1]], axis=0)
    own = np.where(autocorrelation > PERSISTENT, unit_root, 0)
    return np.eye(y.shape[1], lagged.shape[1]) * own[:, None]

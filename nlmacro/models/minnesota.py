"""What a Minnesota prior takes from standardised series and their lags."""

import numpy as np

PERSISTENT = 0.8


def autoregression_sds(lagged: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of each series' errors, given its own lags."""
    n, error_sd = y.shape[1], np.empty(y.shape[1])
    for i in range(n):
        own = lagged[:, i::n][:, : len(y) // 2]
        residuals = y[:, i] - own @ np.linalg.lstsq(own, y[:, i])[0]
        # The floor keeps a series that its own lags fit exactly from giving 0 / 0.
        error_sd[i] = max(residuals.std(), 1e-6)
    return error_sd


def random_walk_mean(lagged: np.ndarray, y: np.ndarray, unit_root: np.ndarray) -> np.ndarray:
    """Lag coefficients: a random walk for persistent series, and zero for others.

    `unit_root` is the first-lag coefficient of each series' random walk, in these units.
    """
    autocorrelation = np.mean(y * lagged[:, : y.shape[1]], axis=0)
    own = np.where(autocorrelation > PERSISTENT, unit_root, 0)
    return np.eye(y.shape[1], lagged.shape[1]) * own[:, None]

"""Processes with known answers, simulated in plain NumPy."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import nlmacro as nm

NAMES = ["output", "prices", "rate"]
INTERCEPT = np.array([0.5, -0.2, 0.1])
LAGS = np.array(
    [
        [[0.6, 0.1, -0.3], [0.2, 0.5, -0.1], [0.2, 0.3, 0.7]],
        [[0.1, -0.1, 0.1], [0.0, 0.2, 0.1], [-0.1, 0.0, 0.1]],
        [[-0.1, 0.0, 0.05], [0.05, -0.1, 0.0], [0.0, 0.1, -0.15]],
    ]
)
COVARIANCE = np.array([[1.0, 0.3, 0.35], [0.3, 0.5, -0.1], [0.35, -0.1, 0.6]])
THRESHOLD_COVARIANCE = np.array([[1.0, -0.3], [-0.3, 0.25]])


def quarterly(values, columns=NAMES, start="1980Q1"):
    return pd.DataFrame(values, pd.period_range(start, periods=len(values), freq="Q"), columns)


def linear_mean(lags):
    """For histories (..., lag, variable), newest first."""
    return INTERCEPT + np.einsum("lij,...lj->...i", LAGS, lags)


def threshold_mean(lags, xp=np):
    """Stress hurts activity only while it is positive."""
    stress, activity = lags[..., 0, 0], lags[..., 0, 1]
    return xp.stack([0.5 * stress, 0.4 * activity - xp.where(stress > 0, 0.9 * stress, 0)], axis=-1)


def simulate(mean, covariance, history, steps, rng):
    """Paths (..., step, variable) from histories (..., lag, variable), and their one-step means."""
    paths, means = [], []
    for _ in range(steps):
        means.append(mean(history))
        shocks = rng.standard_normal(means[-1].shape) @ np.linalg.cholesky(covariance).T
        paths.append(means[-1] + shocks)
        history = np.concatenate([paths[-1][..., None, :], history[..., :-1, :]], axis=-2)
    return np.stack(paths, axis=-2), np.stack(means, axis=-2)


def linear_data(periods=120, seed=0):
    rng = np.random.default_rng(seed)
    return quarterly(simulate(linear_mean, COVARIANCE, np.zeros((3, 3)), periods + 50, rng)[0][50:])


def threshold_data(periods=60, seed=0):
    rng = np.random.default_rng(seed)
    path, _ = simulate(threshold_mean, THRESHOLD_COVARIANCE, np.zeros((1, 2)), periods, rng)
    return quarterly(path, ["stress", "activity"], "1800Q1")


def var_mean(params, lags):
    return params["intercept"] + jnp.einsum("lij,lj->i", params["lags"], lags)


def linear_fit(data, intercept=INTERCEPT, lags=LAGS, covariance=COVARIANCE):
    """One known linear VAR, which the engine sees as a black box."""
    params = {"intercept": np.asarray(intercept)[None], "lags": np.asarray(lags)[None]}
    return nm.from_draws(var_mean, params, np.asarray(covariance)[None], data, len(lags))


def jax_threshold_mean(params, lags):
    return threshold_mean(lags, jnp)


def threshold_fit(data):
    return nm.from_draws(jax_threshold_mean, None, THRESHOLD_COVARIANCE[None], data, 1)


def brute_force_response(mean, covariance, histories, impact, steps, futures, rng):
    """The GIRF and its standard error, from independent shocked and unshocked paths."""
    start = np.repeat(histories, futures, axis=0)
    shocked = start.copy()
    shocked[:, 0] += impact
    gap = simulate(mean, covariance, shocked, steps, rng)[0]
    gap -= simulate(mean, covariance, start, steps, rng)[0]
    return gap.mean(axis=0), gap.std(axis=0) / np.sqrt(len(gap))


def quick_fit(model, y, exog=None, **settings):
    """A short run, for tests that do not need convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        warnings.filterwarnings("ignore", "The posterior sits on an edge")
        return model.fit(y, exog, **{"draws": 40, "warmup": 40, "progress": False} | settings)

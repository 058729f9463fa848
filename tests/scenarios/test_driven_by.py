"""Scenarios that only the named shocks deliver."""

import numpy as np
import pytest

import nlmacro as nm
from tests import processes
from tests.montecarlo import assert_gaussian_moments, assert_same_distribution, cases
from tests.processes import (
    COVARIANCE,
    INTERCEPT,
    LAGS,
    THRESHOLD_COVARIANCE,
    linear_data,
    linear_fit,
    threshold_mean,
)
from tests.simulation.answers import assert_close_in_law, dense_law, known_bvar, volatile_fit

Y = linear_data()
MODEL = Y, INTERCEPT, LAGS, COVARIANCE
ROOT = np.linalg.cholesky(COVARIANCE)
OUTPUT = dense_law(*MODEL, 1)[0][0]
# The price shock barely moves the rate.
LARGE_SHOCKS = pytest.mark.filterwarnings("ignore:.*over 10 standard deviations")


def structural_law(shocks, entries, values, steps):
    """The path's law when the other shocks stay standard normal, in Cholesky coordinates."""
    mean, covariance = dense_law(*MODEL, steps)
    loadings = np.linalg.cholesky(covariance)
    driving = np.tile(np.isin(range(3), shocks), steps)
    correction = loadings[:, driving] @ np.linalg.pinv(loadings[entries][:, driving])
    root = loadings - correction @ loadings[entries]
    return mean + correction @ (values - mean[entries]), root @ root.T


LINEAR = {
    "on impact, with a free period": ("rate", [1.0, None, 3.0], [1], [2, 8]),
    "only through earlier shocks": ("output", [None, None, 2.0], [2], [6]),
    "two shocks": ("rate", [1.0, 2.0, 3.0], [0, 2], [2, 5, 8]),
}


@LARGE_SHOCKS
@pytest.mark.parametrize("case", cases(LINEAR, ["only through earlier shocks"]))
def test_a_linear_model_equals_the_dense_formula(case):
    variable, path, shocks, entries = LINEAR[case]
    named = (nm.Cholesky(Y.columns[shock]) for shock in shocks)
    scenario = nm.Scenario().fix(variable, path).driven_by(*named)
    paths = known_bvar(*MODEL).forecast(3, scenario, draws=30_000).draws.values.reshape(30_000, -1)
    values = np.array([value for value in path if value is not None])
    assert_gaussian_moments(paths, *structural_law(shocks, entries, values, 3))


def cholesky_shocks(paths):
    whole = np.concatenate([np.tile(Y.to_numpy()[-3:], (len(paths), 1, 1)), paths], axis=1)
    lags = np.stack([whole[:, step : step + 3][:, ::-1] for step in range(paths.shape[1])], axis=1)
    return (paths - processes.linear_mean(lags)) @ np.linalg.inv(ROOT).T


@LARGE_SHOCKS
@pytest.mark.parametrize("method", ["joint", "recursive"])
def test_other_shocks_and_outliers_are_the_baselines(method):
    fit = known_bvar(*MODEL, outlier_probability=0.3)
    scenario = nm.Scenario().fix("rate", [4.0, 5.0]).driven_by(nm.Cholesky("prices"))
    stressed, baseline = (fit.forecast(3, s, method, 64).draws.values for s in (scenario, None))
    moved = np.abs(cholesky_shocks(stressed) - cholesky_shocks(baseline)) > 1e-9
    assert (moved == [[0, 1, 0], [0, 1, 0], [0, 0, 0]]).all()


def test_a_rate_path_in_a_nonlinear_model_is_solved_period_by_period():
    y, rng, count = processes.threshold_data(), np.random.default_rng(0), 20_000
    root, last, expected = np.linalg.cholesky(THRESHOLD_COVARIANCE), y.to_numpy()[-1:], []
    for target in (-1.0, 0.5, -2.0):
        rest = threshold_mean(last[:, None]) + rng.standard_normal((count, 1)) * root[:, 1]
        expected.append(last := rest + (target - rest[:, 1:]) / root[1, 0] * root[:, 0])
    scenario = nm.Scenario().fix("activity", [-1, 0.5, -2]).driven_by(nm.Cholesky("stress"))
    forecast = processes.threshold_fit(y).forecast(3, scenario, draws=count)
    assert_same_distribution(forecast.draws[..., 0], np.stack(expected, axis=1)[..., 0])
    assert np.isinf(forecast.effective_particles).all()


def threshold_step(y, latent, normal, rng):
    mean = threshold_mean(y[..., None, :])
    return mean + normal @ np.linalg.cholesky(THRESHOLD_COVARIANCE).T


def volatile_step(y, latent, normal, rng):
    scale = np.exp(latent) * (1 + 0.3 * np.tanh(y[..., :1]))
    return 0.7 * y - latent + (scale * normal) @ np.linalg.cholesky(THRESHOLD_COVARIANCE).T


@pytest.mark.optimised
@pytest.mark.parametrize("process", cases(["threshold", "volatile"], []))
def test_a_later_interval_equals_rejection_of_the_named_shock_alone(process):
    rng, futures = np.random.default_rng(0), 3000
    if process == "threshold":
        fit, step = processes.threshold_fit(processes.threshold_data()), threshold_step
    else:
        fit, step = volatile_fit(THRESHOLD_COVARIANCE), volatile_step
    limit, expected = -1.5 if process == "threshold" else -0.3, np.zeros((0, 3, 2))
    given = rng.standard_normal((futures, 3, 1, 3))  # the other shock, and news of the volatility
    for _ in range(50):  # those that are left get all the tries
        if len(given) <= futures / 200:
            break
        shape = len(given), 1500 * futures // len(given)
        y, latent, paths = fit.data.to_numpy()[-1] + np.zeros((*shape, 2)), 0, []
        for now in given.swapaxes(0, 1):
            latent, shocks = 0.8 * latent + 0.15 * now[..., 1:], rng.standard_normal(y.shape)
            shocks[..., 1] = now[..., 0]
            paths.append(y := step(y, latent, shocks, rng))
        meets = y[..., 1] < limit
        earliest = np.stack(paths, axis=2)[np.arange(len(given)), meets.argmax(axis=1)]
        expected, given = np.vstack([expected, earliest[meets.any(1)]]), given[~meets.any(1)]
    assert len(expected) / futures > 0.99

    first, second = fit.data.columns
    scenario = (
        nm.Scenario().between(second, upper=[None, None, limit]).driven_by(nm.Cholesky(first))
    )
    assert_close_in_law(fit.forecast(3, scenario, draws=3000).draws, expected)


@pytest.mark.parametrize(
    ("fit", "scenario", "message"),
    [
        (known_bvar, nm.Scenario().fix("output", [1.0]), "'output' in 2010Q1: neither on impact"),
        (known_bvar, nm.Scenario().between("output", [OUTPUT - 1]), "'output' in 2010Q1"),
        (known_bvar, nm.Scenario().fix("rate", 1.0).fix("prices", [None, 1, 1]), "neither"),
        (linear_fit, nm.Scenario().fix("output", [None, 1.0]), "2010Q2: not within that period"),
        (linear_fit, nm.Scenario().fix("rate", 1).driven_by(nm.Impact({"rate": 2})), "repeats"),
    ],
)
def test_what_the_shocks_cannot_deliver_is_refused(fit, scenario, message):
    with pytest.raises(nm.InputError, match=message):
        fit(*MODEL).forecast(3, scenario.driven_by(nm.Cholesky("rate")), draws=64)


@pytest.mark.filterwarnings("ignore:.*units of the fitted data")
def test_enormous_shocks_are_doubted():
    scenario = nm.Scenario().fix("rate", [30.0]).driven_by(nm.Cholesky("rate"))
    with pytest.warns(nm.ModelWarning, match="over 10 standard deviations"):
        known_bvar(*MODEL).forecast(3, scenario, draws=64)

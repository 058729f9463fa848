import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import nlmacro as nm
from nlmacro.simulation.draws import Imputed
from tests import processes
from tests.montecarlo import (
    FALSE_ALARM,
    assert_gaussian_moments,
    assert_mean,
    assert_same_distribution,
)
from tests.processes import COVARIANCE, linear_data, linear_fit, linear_mean, quick_fit

PATHS = 40_000
Y = linear_data()
HISTORY = Y.to_numpy()[:-4:-1]


@pytest.mark.parametrize(("origin", "rows"), [(None, 120), ("1990Q4", 44)])
def test_a_linear_forecast_equals_statsmodels(origin, rows):
    ols = VAR(Y.to_numpy()).fit(3)
    fit = linear_fit(Y, ols.intercept, ols.coefs, ols.sigma_u)
    draws = fit.forecast(6, draws=PATHS, origin=origin).draws
    assert draws.indexes["time"][0] == Y.index[rows - 1] + 1
    means = ols.forecast(Y.to_numpy()[:rows], 6)
    for step, (mean, covariance) in enumerate(zip(means, ols.mse(6), strict=True)):
        assert_gaussian_moments(draws[:, step], mean, covariance)


def test_a_threshold_forecast_equals_brute_force():
    y, rng = processes.threshold_data(), np.random.default_rng(0)
    start = np.tile(y.to_numpy()[-1], (PATHS, 1, 1))
    expected, _ = processes.simulate(
        processes.threshold_mean, processes.THRESHOLD_COVARIANCE, start, 4, rng
    )
    assert_same_distribution(processes.threshold_fit(y).forecast(4, draws=PATHS).draws, expected)


def by_rejection(lower, upper, rng):
    """The recursive method: redraw each period until it meets that period's bounds."""
    history, paths = np.tile(HISTORY, (PATHS, 1, 1)), []
    for low, high in zip(lower, upper, strict=True):
        mean, y, waiting = linear_mean(history), np.empty((PATHS, 3)), np.arange(PATHS)
        while len(waiting):
            tries = mean[waiting, None] + rng.multivariate_normal(
                np.zeros(3), COVARIANCE, (len(waiting), max(PATHS // len(waiting), 1))
            )
            fits = ((tries >= low) & (tries <= high)).all(axis=-1)
            y[waiting] = tries[np.arange(len(waiting)), fits.argmax(axis=1)]
            waiting = waiting[~fits.any(axis=1)]
        paths.append(y)
        history = np.concatenate([y[:, None], history[:, :-1]], axis=1)
    return np.stack(paths, axis=1)


@pytest.mark.long
def test_mixed_conditions_equal_rejection_sampling():
    a, b, c = linear_mean(HISTORY)
    inf, nan, thin = np.inf, np.nan, 0.02  # a thin slab stands in for a fixed value
    lower = [[a + 1 - thin, b - 0.5, -inf], [-inf, -inf, c], [-inf] * 3]
    upper = [[a + 1 + thin, b + 0.2, c], [a + 1.5, inf, inf], [inf] * 3]
    scenario = (
        nm.Scenario()
        .fix("output", [a + 1])
        .between("output", None, {"2010Q2": a + 1.5})
        .between("prices", [b - 0.5], [b + 0.2])
        .between("rate", [nan, c], [c, None])
    )
    draws = linear_fit(Y).forecast(3, scenario, "recursive", PATHS).draws.to_numpy()
    assert (draws[:, 0, 0] == a + 1).all()
    assert ((draws >= lower) & (draws <= upper)).all()
    expected = by_rejection(lower, upper, np.random.default_rng(0))
    assert_same_distribution(draws.reshape(PATHS, -1)[:, 1:], expected.reshape(PATHS, -1)[:, 1:])


def test_a_fixed_value_gives_the_papers_equation_9():
    mean, precision = linear_mean(HISTORY), np.linalg.inv(COVARIANCE)
    covariance = np.linalg.inv(precision[:2, :2])
    expected = covariance @ precision[:2] @ (mean - [0, 0, 4.0])
    draws = linear_fit(Y).forecast(1, nm.Scenario().fix("rate", [4.0]), "recursive", PATHS).draws
    assert_gaussian_moments(draws[:, 0, :2], expected, covariance)


def test_an_interval_ten_standard_deviations_out():
    mean, sd = linear_mean(HISTORY), np.sqrt(COVARIANCE[0, 0])
    scenario = nm.Scenario().between("output", upper=[mean[0] - 10 * sd])
    draws = linear_fit(Y).forecast(1, scenario, "recursive", PATHS).draws.to_numpy()[:, 0]
    tail = stats.truncnorm(-np.inf, -10, mean[0], sd)
    assert stats.kstest(draws[:, 0], tail.cdf).pvalue > FALSE_ALARM
    assert_mean(draws, mean + COVARIANCE[0] / COVARIANCE[0, 0] * (tail.mean() - mean[0]))


def test_a_scenario_shares_its_random_numbers_with_the_baseline():
    fit = linear_fit(Y)
    baseline = fit.forecast(3, draws=64).draws
    late_and_loose = nm.Scenario().fix("rate", {"2010Q3": 9}).between("output", -99, 99)
    scenario = fit.forecast(3, late_and_loose, "recursive", 64).draws
    np.testing.assert_allclose(scenario[:, :2], baseline[:, :2], atol=1e-12)


def test_future_outliers_come_at_the_posterior_rate():
    y = Y.copy()
    y.iloc[[20, 50, 80, 100]] += 8
    fit = quick_fit(nm.BVAR(3), y, draws=1, chains=1)
    draw = fit.posterior.isel(chain=0, draw=0)
    mean = draw["intercept"].values + draw["coefficients"].values @ HISTORY.ravel()
    errors = fit.forecast(1, draws=PATHS).draws.values[:, 0, 0] - mean[0]
    p, sd = float(draw["outlier_probability"]), np.sqrt(draw["covariance"].values[0, 0])
    cuts = np.array([1, 2, 3, 5, 8, 12]) * sd
    beyond = [2 * stats.norm.sf(cuts, scale=scale * sd) for scale in range(1, 7)]
    assert_mean(np.abs(errors)[:, None] > cuts, np.dot([1 - p, *[p / 5] * 5], beyond))


@pytest.mark.parametrize(
    "scenario", [None, nm.Scenario().fix("rate", [1.0])], ids=["free", "given"]
)
def test_each_draw_can_start_from_its_own_history(scenario):
    """It then gives what a fit to its own data does, on the same random numbers."""
    params = {
        "intercept": np.tile(processes.INTERCEPT, (2, 1)),
        "lags": np.stack([processes.LAGS] * 2),
    }

    def fit_to(y):
        return nm.from_draws(processes.var_mean, params, np.stack([COVARIANCE] * 2), y, 3)

    cells, fit = np.array([[4.0, -3.0], [-2.0, 1.0]]), fit_to(Y)
    fit._simulator = fit._simulator._replace(
        imputed=Imputed(np.array([119, 117]), np.array([0, 2]), cells)
    )
    found = fit.forecast(2, scenario, "recursive").draws
    for draw, values in enumerate(cells):
        y = Y.copy()
        y.iloc[119, 0], y.iloc[117, 2] = values
        np.testing.assert_allclose(
            found[draw], fit_to(y).forecast(2, scenario, "recursive").draws[draw]
        )

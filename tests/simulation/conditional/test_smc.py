"""Joint conditioning against the dense Gaussian formulas and against rejection sampling."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from statsmodels.tsa.api import VAR

import nlmacro as nm
from nlmacro.simulation.conditional import paths as conditional_paths
from tests import processes
from tests.montecarlo import assert_gaussian_moments, assert_same_distribution, cases
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data, linear_fit
from tests.simulation.answers import (
    assert_close_in_law,
    bounds,
    dense_law,
    given_values,
    known_bvar,
    known_volatile_bvar,
    only_by,
    scenario_of,
    survivors,
    threshold_paths,
    volatile_fit,
)

Y = linear_data()
HISTORY = Y.to_numpy()[:-4:-1]


@pytest.mark.optimised
@pytest.mark.parametrize("black_box", [False, True], ids=["closed form", "black box"])
@pytest.mark.long
def test_the_feds_scenario_in_a_persistent_var(black_box, real_data):
    y = nm.datasets.us_macro().drop(columns=["PCECC96", "HOUST"])
    ols = VAR(y.loc[:"2019Q4"].to_numpy()).fit(2)
    assert np.abs(1 / ols.roots).max() > 0.93
    model = y.loc[:"2023Q4"], ols.intercept, ols.coefs, ols.sigma_u
    fed = nm.read_data(
        real_data / "stress" / "2024-Table_4A_Supervisory_Severely_Adverse_Domestic.csv"
    )
    columns = {
        "Unemployment rate": "UNRATE",
        "CPI inflation rate": "CPIAUCSL",
        "10-year Treasury yield": "GS10",
    }
    values = fed.rename(columns=columns).reindex(columns=y.columns).to_numpy()
    mean, covariance = given_values(*dense_law(*model, 13), values.ravel())

    fit = (linear_fit if black_box else known_bvar)(*model)
    scenario, free = scenario_of(values, values, y.columns), np.isnan(values.ravel())
    joint = fit.forecast(13, scenario, draws=4000).draws.values.reshape(4000, -1)
    sd = np.sqrt(np.diag(covariance)[free])
    assert (joint[:, ~free] == values.ravel()[~free]).all()
    assert np.abs((joint.mean(axis=0) - mean)[free] / sd).max() < 0.1
    assert np.abs(joint.std(axis=0)[free] / sd - 1).max() < 0.1
    if not black_box:  # the check has teeth: the paper's method is far off
        recursive = fit.forecast(13, scenario, "recursive", 4000).draws.values.reshape(4000, -1)
        assert np.abs((recursive.mean(axis=0) - mean)[free] / sd).max() > 1


@pytest.mark.optimised
def test_the_closed_form_has_the_dense_mean_and_covariance():
    values = np.full((4, 3), np.nan)
    values[3, 0], values[1, 2] = 9.0, -2.0
    model, free = (Y, INTERCEPT, LAGS, COVARIANCE), np.isnan(values.ravel())
    forecast = known_bvar(*model).forecast(4, scenario_of(values, values, Y), draws=40_000)
    mean, covariance = given_values(*dense_law(*model, 4), values.ravel())
    paths = forecast.draws.values.reshape(40_000, -1)
    assert_gaussian_moments(paths[:, free], mean[free], covariance[free][:, free])
    assert np.isinf(forecast.effective_particles).all()


@pytest.mark.optimised
def test_the_closed_form_with_intervals_equals_rejection_sampling():
    def simulate(count, steps, rng):
        start = np.tile(HISTORY, (count, 1, 1))
        return processes.simulate(processes.linear_mean, COVARIANCE, start, steps, rng)[0]

    box = bounds(4, 3, (0, 1, -1, 0.5), (2, 2, 1, np.inf), (3, 0, -np.inf, -0.5))
    fit = known_bvar(Y, INTERCEPT, LAGS, COVARIANCE)
    paths = fit.forecast(4, scenario_of(*box, Y), draws=10_000).draws
    assert_same_distribution(paths, survivors(simulate, *box, 1))


THRESHOLD_CASES = {
    "a rare slump eight steps ahead": ([(7, 1, -np.inf, -5.3)], 8),
    "a rare boom eight steps ahead": ([(7, 1, 1.75, np.inf)], 12),
    "intervals on the way": (
        [(1, 0, 0.5, 1.5), (3, 1, -np.inf, -2), (3, 0, -1, 0), (6, 0, 1, 9)],
        3,
    ),
}


@pytest.mark.optimised
@pytest.mark.parametrize("case", cases(THRESHOLD_CASES, []))
def test_a_threshold_process_equals_rejection_sampling(case):
    conditions, batches = THRESHOLD_CASES[case]
    y, box = processes.threshold_data(), bounds(8, 2, *conditions)

    forecast = processes.threshold_fit(y).forecast(8, scenario_of(*box, y), draws=6000)
    assert_close_in_law(forecast.draws, survivors(threshold_paths(y), *box, batches))


@pytest.fixture(params=cases(["importance", "smc"], ["smc"]))
def method(request, monkeypatch):
    """A linear law can take either."""
    with only_by(request.param, monkeypatch):
        yield


OUTLIER_CASES = {
    "a rare event eight steps ahead": ([(7, 0, 11, np.inf)], 6),
    "a jump and a return": ([(1, 0, 5, 7), (4, 0, -np.inf, 0.5)], 16),
}


@pytest.mark.optimised
@pytest.mark.parametrize("case", cases(OUTLIER_CASES, ["a jump and a return"]))
def test_outliers_are_conditioned_too(case, method):
    lags, covariance = np.array([[[0.8, 0.2], [0.0, 0.6]]]), np.array([[1.0, 0.3], [0.3, 1.0]])
    conditions, batches = OUTLIER_CASES[case]
    y, box = processes.quarterly(np.zeros((2, 2)), ["a", "b"]), bounds(8, 2, *conditions)

    def simulate(count, steps, rng):
        scale = np.where(
            rng.random((steps, count, 1)) < 0.03, rng.integers(2, 7, (steps, count, 1)), 1
        )
        paths = scale * (rng.standard_normal((steps, count, 2)) @ np.linalg.cholesky(covariance).T)
        for step in range(1, steps):
            paths[step] += paths[step - 1] @ lags[0].T
        return paths.swapaxes(0, 1)

    fit = known_bvar(y, np.zeros(2), lags, covariance, outlier_probability=0.03)
    forecast = fit.forecast(8, scenario_of(*box, y), draws=12_000)
    assert_close_in_law(forecast.draws, survivors(simulate, *box, batches))


@pytest.mark.optimised
def test_a_latent_state_and_a_covariance_that_depends_on_history():
    covariance = np.array([[1.0, 0.5], [0.5, 1.0]])
    box = bounds(4, 2, (1, 1, -1, 0), (3, 0, 3, np.inf))

    def simulate(count, steps, rng):
        latent, y, paths = np.zeros((count, 2)), np.zeros((count, 2)), []
        for _ in range(steps):
            latent = 0.8 * latent + 0.15 * rng.standard_normal((count, 2))
            shocks = (
                np.exp(latent) * (1 + 0.3 * np.tanh(y[:, :1])) * rng.standard_normal((count, 2))
            )
            paths.append(y := 0.7 * y - latent + shocks @ np.linalg.cholesky(covariance).T)
        return np.stack(paths, axis=1)

    paths = volatile_fit(covariance).forecast(4, scenario_of(*box, "ab"), draws=6000).draws
    assert_close_in_law(paths, survivors(simulate, *box, 2))


def needle(params, lags):
    return jnp.array([0.0, jnp.where(jnp.abs(lags[0, 0]) < params, 30.0, 0.0)])


def forecast_through_a_needle(probability):
    """Only so many of the first period's values lead to the condition. All of those weigh alike."""
    y, width = processes.quarterly(np.zeros((2, 2)), ["a", "b"]), norm.ppf((1 + probability) / 2)
    fit = nm.from_draws(needle, np.array([width]), np.eye(2)[None], y, 1)
    return fit.forecast(2, nm.Scenario().fix("b", [None, 30]), draws=120)


def test_degenerate_particles_are_reported():
    with pytest.warns(nm.SimulationWarning, match="degenerated.* of 200,"):
        forecast = forecast_through_a_needle(0.01)
    assert "Effective particles" in repr(forecast)


@pytest.mark.parametrize(("probability", "particles"), [(0.04, 800), (0.2, 200)])
def test_the_filter_takes_more_particles_where_few_are_effective(probability, particles):
    effective = float(forecast_through_a_needle(probability).effective_particles.mean())
    runs = 120 // (200 // conditional_paths.PARTICLES_PER_PATH)
    expected = particles * probability
    assert abs(effective - expected) < 4 * np.sqrt(expected * (1 - probability) / runs)


def test_more_particles_that_would_not_be_enough_do_not_hide_the_warning(monkeypatch):
    monkeypatch.setattr(conditional_paths, "TOO_FEW_EFFECTIVE", (1, 40))
    with pytest.warns(nm.SimulationWarning, match="degenerated.* of 200,"):
        forecast_through_a_needle(0.025)


def logarithmic(params, lags):
    return params * (1 + jnp.log(lags[0] / params))


def test_units_and_a_mean_that_is_undefined_nearby():
    def paths(unit):
        y = processes.quarterly([[unit, 1.0]] * 2, ["a", "b"])
        covariance = np.outer([unit, 1], [unit, 1]) * [[0.02, 0.01], [0.01, 0.02]]
        fit = nm.from_draws(logarithmic, np.array([[unit, 1.0]]), covariance[None], y, 1)
        with pytest.warns(nm.SimulationWarning, match="left the domain"):
            return fit.forecast(4, nm.Scenario().fix("a", {"1981Q2": 0.3 * unit}), draws=2400).draws

    assert_close_in_law((paths(1e12) / [1e12, 1]).values[:, :3], paths(1.0).values[:, :3])


VOLATILITY_CASES = {
    "a rare event eight steps ahead": ([(7, 0, 11, np.inf)], 18),
    "a jump and a return": ([(1, 0, 5, 7), (4, 0, -np.inf, 0.5)], 36),
}


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize("case", VOLATILITY_CASES)
def test_stochastic_volatility_is_conditioned_too(case, method):
    lags, slope = np.array([[0.8, 0.2], [0.0, 0.6]]), 0.3
    conditions, batches = VOLATILITY_CASES[case]
    y, box = processes.quarterly(np.zeros((2, 2)), ["a", "b"]), bounds(8, 2, *conditions)

    def simulate(count, steps, rng):
        latent, y, paths = np.zeros((count, 2)), np.zeros((count, 2)), []
        for _ in range(steps):
            latent = 0.9 * latent + 0.4 * rng.standard_normal((count, 2))
            shocks = np.exp(latent / 2) * rng.standard_normal((count, 2))
            paths.append(y := y @ lags.T + shocks @ [[1, slope], [0, 1]])
        return np.stack(paths, axis=1)

    fit = known_volatile_bvar(y, lags, slope, persistence=0.9, variance=0.16)
    forecast = fit.forecast(8, scenario_of(*box, y), draws=12_000)
    assert_close_in_law(forecast.draws, survivors(simulate, *box, batches))

"""Joint conditioning against the dense Gaussian formulas and against rejection sampling."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import nlmacro as nm
from nlmacro.data.sample import observed_sample
from nlmacro.simulation import contract
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.joint.constraints import Constraints
from nlmacro.simulation.joint.particles import ParticleTask, particle_paths
from nlmacro.simulation.paths import Observed
from tests import processes
from tests.montecarlo import assert_gaussian_moments, assert_same_distribution, cases, critical
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data, linear_fit

Y = linear_data()
HISTORY = Y.to_numpy()[:-4:-1]


def known_bvar(data, intercept, lags, covariance, outlier_probability=None):
    """A BVAR whose posterior is one known draw."""
    draw = {
        "intercept": ("variable", intercept),
        "coefficients": (("variable", "regressor"), np.hstack(lags)),
        "covariance": (("variable", "variable_2"), covariance),
    }
    if outlier_probability:
        draw["outlier_probability"] = outlier_probability
    posterior = xr.Dataset(draw).expand_dims(["chain", "draw"])
    return nm.Fit(nm.BVAR(len(lags)), observed_sample(data, None, len(lags)), posterior)


def dense_law(data, intercept, lags, covariance, steps):
    """The stacked path's mean and covariance, from `(I - lag operator) y = known + errors`."""
    n, p = len(intercept), len(lags)
    operator = np.eye((p + steps) * n)
    for lag, matrix in enumerate(lags, 1):
        operator -= np.kron(np.eye(p + steps, k=-lag), matrix)
    past, inverse = operator[p * n :, : p * n], np.linalg.inv(operator[p * n :, p * n :])
    mean = inverse @ (np.tile(intercept, steps) - past @ data.to_numpy()[-p:].ravel())
    return mean, inverse @ np.kron(np.eye(steps), covariance) @ inverse.T


def given_values(mean, covariance, values):
    at = ~np.isnan(values)
    slopes = np.linalg.solve(covariance[at][:, at], covariance[at]).T
    return mean + slopes @ (values - mean)[at], covariance - slopes @ covariance[at]


def scenario_of(lower, upper, names):
    scenario = nm.Scenario()
    for name, low, high in zip(names, lower.T, upper.T, strict=True):
        if np.isfinite([low, high]).any():
            scenario = scenario.between(name, low, high)
    return scenario


@pytest.mark.parametrize("black_box", [False, True], ids=["closed form", "black box"])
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


def test_the_closed_form_has_the_dense_mean_and_covariance():
    values = np.full((4, 3), np.nan)
    values[3, 0], values[1, 2] = 9.0, -2.0
    model, free = (Y, INTERCEPT, LAGS, COVARIANCE), np.isnan(values.ravel())
    forecast = known_bvar(*model).forecast(4, scenario_of(values, values, Y), draws=40_000)
    mean, covariance = given_values(*dense_law(*model, 4), values.ravel())
    paths = forecast.draws.values.reshape(40_000, -1)
    assert_gaussian_moments(paths[:, free], mean[free], covariance[free][:, free])
    assert np.isinf(forecast.effective_particles).all()


def survivors(simulate, lower, upper, batches):
    """Rejection sampling: the simulated paths that meet all the bounds."""
    rng, kept = np.random.default_rng(0), []
    for _ in range(batches):
        paths = simulate(500_000, len(lower), rng)
        kept.append(paths[((paths >= lower) & (paths <= upper)).all(axis=(1, 2))])
    return np.concatenate(kept)


def bounds(steps, n, *conditions):
    lower, upper = np.full((steps, n), -np.inf), np.full((steps, n), np.inf)
    for step, variable, low, high in conditions:
        lower[step, variable], upper[step, variable] = low, high
    return lower, upper


def test_the_closed_form_with_intervals_equals_rejection_sampling():
    def simulate(count, steps, rng):
        start = np.tile(HISTORY, (count, 1, 1))
        return processes.simulate(processes.linear_mean, COVARIANCE, start, steps, rng)[0]

    box = bounds(4, 3, (0, 1, -1, 0.5), (2, 2, 1, np.inf), (3, 0, -np.inf, -0.5))
    fit = known_bvar(Y, INTERCEPT, LAGS, COVARIANCE)
    paths = fit.forecast(4, scenario_of(*box, Y), draws=20_000).draws
    assert_same_distribution(paths, survivors(simulate, *box, 1))


def assert_close_in_law(paths, expected, run_size=12):
    """Means within 0.1 sd and spreads within 10%, beyond Monte Carlo error.

    Particles leave a bias of order one over their number. Paths of one run are dependent, so
    errors are taken between runs.
    """
    assert len(expected) > 1500
    mean, sd = expected.mean(axis=0), expected.std(axis=0)
    for power, allowed in [(1, 0.1), (2, 1.1**2 - 1)]:
        ours, theirs = (((np.asarray(p) - mean) / sd) ** power for p in (paths, expected))
        ours = ours.reshape(-1, run_size, *mean.shape).mean(axis=1)
        se = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
        gap = np.abs(ours.mean(axis=0) - theirs.mean(axis=0))
        assert (gap < np.maximum(allowed, critical(gap.size) * se)).all(), gap.round(2)


THRESHOLD_CASES = {
    "a rare slump eight steps ahead": ([(7, 1, -np.inf, -5.3)], 8),
    "a rare boom eight steps ahead": ([(7, 1, 1.75, np.inf)], 12),
    "intervals on the way": (
        [(1, 0, 0.5, 1.5), (3, 1, -np.inf, -2), (3, 0, -1, 0), (6, 0, 1, 9)],
        3,
    ),
}


@pytest.mark.parametrize("case", cases(THRESHOLD_CASES, ["a rare slump eight steps ahead"]))
def test_a_threshold_process_equals_rejection_sampling(case):
    conditions, batches = THRESHOLD_CASES[case]
    y, box = processes.threshold_data(), bounds(8, 2, *conditions)

    def simulate(count, steps, rng):
        start = np.tile(y.to_numpy()[-1], (count, 1, 1))
        model = processes.threshold_mean, processes.THRESHOLD_COVARIANCE
        return processes.simulate(*model, start, steps, rng)[0]

    forecast = processes.threshold_fit(y).forecast(8, scenario_of(*box, y), draws=6000)
    assert_close_in_law(forecast.draws, survivors(simulate, *box, batches))


OUTLIER_CASES = {
    "a rare event eight steps ahead": ([(7, 0, 11, np.inf)], 6),
    "a jump and a return": ([(1, 0, 5, 7), (4, 0, -np.inf, 0.5)], 16),
}


@pytest.mark.parametrize("case", cases(OUTLIER_CASES, ["a jump and a return"]))
def test_outliers_are_conditioned_too(case):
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VolatileLaw(contract.CommonScaleLaw):
    """Volatilities that differ by shock, enter the mean, and grow with the past."""

    def latent_at(self, params, row):
        return jnp.zeros(2)

    def advance(self, key, params, latent):
        return 0.8 * latent + 0.15 * jax.random.normal(key, (2,))

    def step(self, params, history, latent, exog):
        scale = jnp.exp(latent) * (1 + 0.3 * jnp.tanh(history[:, 0, :1]))
        return contract.Gaussian(0.7 * history[:, 0] - latent, params.factor, scale)


def test_a_latent_state_and_a_covariance_that_depends_on_history():
    covariance, box = (
        np.array([[1.0, 0.5], [0.5, 1.0]]),
        bounds(4, 2, (1, 1, -1, 0), (3, 0, 3, np.inf)),
    )

    def simulate(count, steps, rng):
        latent, y, paths = np.zeros((count, 2)), np.zeros((count, 2)), []
        for _ in range(steps):
            latent = 0.8 * latent + 0.15 * rng.standard_normal((count, 2))
            shocks = (
                np.exp(latent) * (1 + 0.3 * np.tanh(y[:, :1])) * rng.standard_normal((count, 2))
            )
            paths.append(y := 0.7 * y - latent + shocks @ np.linalg.cholesky(covariance).T)
        return np.stack(paths, axis=1)

    posterior = Posterior(VolatileLaw(memory=1), {"covariance": covariance[None]})
    observed = Observed(np.zeros((1, 2)), np.zeros((1, 0)))
    task = ParticleTask(observed, np.arange(1, 5), Constraints.from_bounds(*box), 200, 12)
    paths, _ = map_draws(particle_paths, posterior, task, count=500, chunk=1)
    # Before any clipping, so this shows that the conditions themselves hold.
    assert ((paths >= box[0] - 1e-12) & (paths <= box[1] + 1e-12)).all()
    assert_close_in_law(paths.reshape(-1, 4, 2), survivors(simulate, *box, 2))


def needle(params, lags):
    return jnp.array(
        [0.0, jnp.where(jnp.abs(lags[0, 0] - 3.3) < 0.5, 30.0, 0.0) + jnp.sin(9 * lags[0, 0])]
    )


def test_degenerate_particles_are_reported():
    y = processes.quarterly(np.zeros((2, 2)), ["a", "b"])
    fit = nm.from_draws(needle, None, np.diag([1.0, 1e-4])[None], y, 1)
    with pytest.warns(nm.SimulationWarning, match="degenerated"):
        forecast = fit.forecast(2, nm.Scenario().fix("b", [None, 30]), draws=120)
    assert "Effective particles" in repr(forecast)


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

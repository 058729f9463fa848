"""Known models, and what dense formulas and rejection sampling say about them."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import nlmacro as nm
from nlmacro.data.sample import observed_sample
from nlmacro.simulation import contract
from nlmacro.simulation.common_scale import CommonScaleLaw
from nlmacro.simulation.conditional import paths as engine
from nlmacro.simulation.draws import Posterior
from tests import processes
from tests.montecarlo import critical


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


def known_volatile_bvar(data, lags, slope, persistence, variance):
    """The same for two variables and one lag, whose log-variances start at their level of zero."""
    pair = "variable", "variable_2"
    draw = {
        "intercept": ("variable", np.zeros(2)),
        "coefficients": (("variable", "regressor"), lags),
        "contemporaneous": (pair, [[0, 0], [slope, 0]]),
        "covariance": (pair, [[1, slope], [slope, 1 + slope**2]]),
        "log_variance": (("time", "variable"), np.zeros((len(data) - 1, 2))),
        "volatility_level": ("variable", np.zeros(2)),
        "volatility_persistence": ("variable", np.full(2, persistence)),
        "volatility_variance": ("variable", np.full(2, variance)),
    }
    posterior = xr.Dataset(draw).expand_dims(["chain", "draw"])
    return nm.Fit(nm.BVAR(1, volatility="stochastic"), observed_sample(data, None, 1), posterior)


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


@contextlib.contextmanager
def only_by(method, monkeypatch):
    """The filter is forced. Importance sampling must be the engine's own choice."""
    used, run = set(), engine.Conditioned._runs

    def watched(self, task, *arguments, **options):
        used.add(task.method)
        return run(self, task, *arguments, **options)

    monkeypatch.setattr(engine.Conditioned, "_runs", watched)
    if method == "smc":
        monkeypatch.setattr(engine, "MOST_ROWS", 0)
    yield
    assert used == {method}, used


def scenario_of(lower, upper, names):
    scenario = nm.Scenario()
    for name, low, high in zip(names, lower.T, upper.T, strict=True):
        if np.isfinite([low, high]).any():
            scenario = scenario.between(name, low, high)
    return scenario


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VolatileLaw(CommonScaleLaw):
    """Volatilities that differ by shock, enter the mean, and grow with the past."""

    homoskedastic = False

    def latent_at(self, params, row):
        return jnp.zeros(2)

    def innovation_count(self, params):
        return 2

    def advance(self, params, latent, news):
        return 0.8 * latent + 0.15 * news

    def step(self, params, history, latent, exog):
        scale = jnp.exp(latent) * (1 + 0.3 * jnp.tanh(history[:, 0, :1]))
        return contract.Gaussian(0.7 * history[:, 0] - latent, params.factor, scale)


def volatile_fit(covariance):
    y = processes.quarterly(np.zeros((2, 2)), ["a", "b"])
    fit = processes.linear_fit(y, np.zeros(2), np.zeros((1, 2, 2)), covariance)
    fit._simulator = Posterior(VolatileLaw(memory=1), {"covariance": covariance[None]})
    return fit


def given_rows(mean, covariance, rows, values):
    """The mean and covariance given `rows @ path == values`, and the slopes on those values."""
    slopes = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T)
    return mean + slopes @ (values - rows @ mean), covariance - slopes @ rows @ covariance, slopes


def threshold_paths(y):
    """A simulator for `survivors`."""

    def simulate(count, steps, rng):
        start = np.tile(y.to_numpy()[-1], (count, 1, 1))
        model = processes.threshold_mean, processes.THRESHOLD_COVARIANCE
        return processes.simulate(*model, start, steps, rng)[0]

    return simulate

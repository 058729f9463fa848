"""Drawn functions against the dense posterior, equation (1) of the paper."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.models.design import Scaling
from nlmacro.models.gp import elementary, functions
from nlmacro.models.gp.law import WELL_CONDITIONED, GPLaw
from nlmacro.models.terms.gaussian_process import FLOAT32_RATIO
from nlmacro.simulation.draws import Posterior, map_draws
from tests.models.gp.answers import kernels
from tests.montecarlo import assert_gaussian_moments, assert_mean
from tests.processes import linear_data, quick_fit

Y = linear_data(60) * [1, 10, 0.1] + [0, 5, -2]
EXOG = linear_data(70, seed=1)[["rate"]].rename(columns={"rate": "oil"})
X = np.hstack([Y.shift(1), Y.shift(2), EXOG[:60]])[2:]


@pytest.fixture(
    scope="module",
    params=[pytest.param({"linear_mean": True}, marks=pytest.mark.long), {"linear": "minnesota"}],
    ids=str,
)
def fit(request):
    return quick_fit(nm.GPVAR(2, **request.param), Y, EXOG)


def means(law, params, key, task):
    return law.step(params, *task).mean


@pytest.mark.optimised
def test_means_near_and_far_from_the_data_have_the_dense_law(fit):
    draws = {name: values[-1:].copy() for name, values in fit._simulator.draws.items()}
    draws["kappa"][0], draws["xi"][0] = (
        [[0.3, 0.1], [1, 0.05], [0.1, 0.2]],
        [[2, 1], [1, 4], [3, 0.5]],
    )
    draw = {name: values[0] for name, values in draws.items()}
    draw["log_variance"] = draw["log_variance"][: len(X)]
    new = X[[7, 20, 20, 40]] + np.outer([0, 0.4, 0.8, 5], X.std(axis=0))
    latent = draw["volatility_level"] + np.array([[0.0], [1], [-1], [0.5]])
    task = new[:, :6].reshape(4, 2, 3), latent, new[:, 6:]
    found = map_draws(means, Posterior(fit._simulator.law, draws), task, count=8000)

    def amplitude(log_variance):
        return np.exp(log_variance / 2) if fit.model.scaled else fit._simulator.law.units

    def functions(y, x, log_variance):
        slopes = draw.get("coefficients", draw.get("linear_mean"))
        linear = (
            draw["intercept"] + y @ draw["contemporaneous"].T + x[:, : slopes.shape[1]] @ slopes.T
        )
        return (y - linear) / amplitude(log_variance)

    totals, mean, covariance = functions(Y.to_numpy()[2:], X, draw["log_variance"]), [], np.eye(12)
    noise = np.exp(draw["log_variance"]) / amplitude(draw["log_variance"]) ** 2
    for j in range(3):
        inner, cross, outer = (
            sum(kernels(a, b, X, [j, 3 + j], draw["kappa"][j], draw["xi"][j]))
            for a, b in [(X, X), (new, X), (new, new)]
        )
        gain = cross @ np.linalg.inv(inner + np.diag(noise[:, j]))
        mean.append(gain @ totals[:, j])
        covariance[j::3, j::3] = outer - gain @ cross.T
    assert_gaussian_moments(functions(found, new, latent), np.transpose(mean), covariance)


def test_both_paths_of_a_response_meet_the_same_function(fit):
    response = fit.girf(nm.Cholesky("output"), [0, 0.01, 0.02], 4, draws=16).draws
    assert (response.sel(size=0) == 0).all()
    scaled = response / Y.std().to_numpy()
    np.testing.assert_allclose(scaled.sel(size=0.02), 2 * scaled.sel(size=0.01), atol=1e-4)
    assert abs(scaled.sel(size=0.02, horizon=1)).max() > 5e-3


def from_the_law(fit):
    return nm.Fit._means(fit, fit._sample.rows).reshape(fit.fitted().shape)


def test_the_components_add_up_to_the_fitted_values(fit):
    parts, fitted = fit.components().draws, from_the_law(fit)
    contemporaneous = fit.posterior["contemporaneous"].to_numpy().swapaxes(2, 3)
    lags = parts.sel(component=["own lags", "other lags"]).sum("component")
    np.testing.assert_allclose(lags + fitted @ contemporaneous, fitted, atol=1e-3)
    np.testing.assert_allclose(parts.sel(component="same period"), Y.values[2:] @ contemporaneous)
    np.testing.assert_allclose(parts.sel(component="other lags").mean("time"), 0, atol=1e-9)


def test_the_samplers_fitted_values_are_distributed_as_the_laws(fit):
    """Given a draw's parameters, both are draws from one Gaussian."""
    kept, drawn = fit.fitted().to_numpy(), from_the_law(fit)
    for gap in (kept - drawn, (kept - Y.values[2:]) ** 2 - (drawn - Y.values[2:]) ** 2):
        assert_mean(gap.mean(axis=2).reshape(-1, 3), 0.0)
    assert fit.model.scaled or np.abs(kept - drawn).max() > 0


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["an outlier", "a break"])
def test_float32_moves_a_function_by_a_small_share_of_the_errors(monkeypatch, kind):
    """Rows that lie far from their mean, at the largest variance that each shortcut serves."""
    rng, (periods, n) = np.random.default_rng(0), (64, 3)
    series = rng.standard_normal((periods + 2, n))
    if kind == "an outlier":
        series = series.cumsum(axis=0)
        series[40] -= 30
    else:
        series[55:] += 30
    x, y = np.hstack([series[1:-1], series[:-2]]), series[2:]
    new = np.resize(x, (functions.LARGE_BATCH, 2 * n))
    new += 0.3 * rng.standard_normal(new.shape)
    for name in ("normal", "uniform"):  # the same random numbers in both types
        draw = getattr(jax.random, name)
        monkeypatch.setattr(jax.random, name, lambda k, s, t, f=draw: f(k, s, "f").astype(t))
    given = {"x": x, "y": y, "used": np.ones(periods, bool), "scaling": Scaling.by_moments(x, y)}
    law = GPLaw(memory=2, homoskedastic=True, units=None, dtype="float32", **given)
    zeros = {"volatility_level": (n,), "intercept": (n,), "contemporaneous": (n, n)}
    draw = {name: np.zeros(shape) for name, shape in zeros.items()}
    draw["kappa"] = np.outer([0.001, 0.1, 3] if kind == "an outlier" else [1, 5, 20], [1, 1])

    @jax.jit
    def values(law, xi, x):
        drawn = law.prepare_mean(jax.random.key(0), draw | {"xi": jnp.full((n, 2), xi)})
        return law.values(drawn, x)

    # The reference takes a small batch, and so the plain sum that has no strips.
    exact, few = dataclasses.replace(law, dtype="float64"), slice(functions.LARGE_BATCH - 1)
    gentle = dataclasses.replace(law, well_conditioned=True)
    for rounded, xi, most in [(gentle, WELL_CONDITIONED, 0.001), (law, FLOAT32_RATIO, 0.01)]:
        expected = values(exact, float(xi), new[few])
        np.testing.assert_allclose(values(rounded, float(xi), new)[few], expected, 0, most)


def test_the_exponential():
    x = np.append(np.linspace(-120, 3, 100_001), [-127, -1e30, -np.inf, np.nan]).astype("f")
    found = jax.jit(elementary.exp2)(x, np.float32(3))
    np.testing.assert_allclose(found, 3 * 2 ** x.astype(float), rtol=3e-7, atol=1e-37 * 3)


def test_the_cosine():
    turns = np.linspace(-3, 3, 10_001, dtype=np.float32)
    found = jax.jit(elementary.cosine)(turns, np.float32(1))
    np.testing.assert_allclose(found, np.cos(2 * np.pi * turns.astype(float)), atol=3e-6)

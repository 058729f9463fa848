"""Samples are padded, so that fits share compiled code. That must not show."""

import warnings

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlmacro as nm
from nlmacro.models.base import Origin
from nlmacro.models.qr.stochastic import STEEPEST, Problem
from nlmacro.models.qr.warm_start import WarmStart
from tests.evaluation.test_backtest import own_mean, own_priors
from tests.models.qr.answers import PRIORS, panel
from tests.montecarlo import cases, critical
from tests.processes import linear_data

Y = linear_data(80)
# Padding repeats the last row, so any weight on it shows.
Y.iloc[68] += 3
SAME_DRAWS = {
    "bart": nm.BARTVAR(2, 20, cutpoints="quantiles"),
    "bart and minnesota": nm.BARTVAR(2, 20, linear="minnesota"),
    "bart and horseshoe": nm.BARTVAR(2, 20, "constant", linear="horseshoe"),
    "bvar": nm.BVAR(2, "minnesota"),
    "st": nm.STVAR(2, nm.Transition("output")),
    "numpyro": nm.NumPyroVAR(own_mean, own_priors, 2, "outlier"),
}
# Their volatility's HMC step moves a longer path, so only the distributions agree.
SAME_POSTERIOR = {
    "bart and minnesota": nm.BARTVAR(2, 20, "stochastic", linear="minnesota"),
    "bvar-sv": nm.BVAR(2, "minnesota", "stochastic"),
    "gp": nm.GPVAR(2),
    "gp and minnesota": nm.GPVAR(2, linear="minnesota"),
    "gp of low rank": nm.GPVAR(2, rank=30),
    "gp and minnesota of low rank": nm.GPVAR(2, linear="minnesota", rank=30),
}


def fit(model, round_to, rows=69, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmacroWarning)
        return model.fit_padded(Y[:rows], round_to, **options)


def assert_nothing_compiles(model, compilations, **options):
    fit(model, 32, 70, **options).forecast(2)
    compilations.clear()
    fit(model, 32, 79, **options).forecast(2)
    assert not compilations


@pytest.mark.parametrize("name", cases(SAME_DRAWS, ["bvar"]))
def test_padding_changes_no_draw(name, compilations):
    short = {"draws": 8, "warmup": 4}
    plain, padded = (fit(SAME_DRAWS[name], round_to, **short) for round_to in (1, 32))
    np.testing.assert_allclose(padded.forecast(2).draws, plain.forecast(2).draws, atol=1e-4)
    np.testing.assert_allclose(padded.covariance(), plain.covariance(), atol=1e-4)
    assert_nothing_compiles(SAME_DRAWS[name], compilations, **short)


@pytest.mark.long
@pytest.mark.parametrize("name", SAME_POSTERIOR)
def test_padding_changes_no_distribution(name, compilations):
    def means_and_errors(round_to):
        found = fit(SAME_POSTERIOR[name], round_to, draws=1000, thin=10)
        posterior, paths = found.posterior, found.forecast(1).draws.values.reshape(2, 1000, -1)
        parts = [posterior[f"volatility_{n}"] for n in ("level", "persistence", "variance")]
        parts += [posterior["log_variance"][:, :, -1], found.fitted()[:, :, -1], paths, abs(paths)]
        values = np.dstack([*parts, np.log(np.diagonal(posterior["covariance"], 0, 2, 3))])
        errors = [arviz.mcse(values[..., at]).item() for at in range(values.shape[-1])]
        return values.mean(axis=(0, 1)), np.array(errors)

    (plain, plain_se), (padded, padded_se) = map(means_and_errors, (1, 32))
    assert np.abs((padded - plain) / np.hypot(plain_se, padded_se)).max() < critical(len(plain))
    assert_nothing_compiles(SAME_POSTERIOR[name], compilations, draws=8, warmup=4)


WIDE = panel(45, 50)


def regression(prior, padded, rows=46, **options):
    model = nm.QuantileRegression("growth", 1, [0.3], prior)
    # Fewer rows and fewer predictors, as at an earlier origin.
    data = WIDE.iloc[:rows, : rows - 38]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmacroWarning)
        if padded:
            return model.fit_at(Origin(data, "growth", options, 0, False, True), WarmStart(False))
        return model.fit(data, progress=False, **options)


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize("prior", PRIORS)
def test_padding_changes_no_posterior_of_a_quantile_regression(prior, compilations):
    def means_and_errors(padded):
        found = regression(prior, padded, method="mcmc", draws=2000, thin=4).posterior.squeeze()
        slopes = found["coefficients"].values
        values = np.dstack([found["intercept"], found["scale"], slopes, np.abs(slopes)])
        values = np.dstack([values, found["log_variance"]])
        errors = [arviz.mcse(values[..., at]).item() for at in range(values.shape[-1])]
        return values.mean(axis=(0, 1)), np.nan_to_num(errors) + 1e-9  # a fixed variance has none

    (plain, plain_se), (padded, padded_se) = map(means_and_errors, (False, True))
    assert np.abs((padded - plain) / np.hypot(plain_se, padded_se)).max() < critical(len(plain))
    compilations.clear()
    regression(prior, True, 43, method="mcmc", draws=8, warmup=4)
    assert not compilations


@pytest.mark.parametrize("prior", cases(PRIORS, ["horseshoe"]))
def test_padding_changes_no_result_of_expectation_propagation(prior, compilations):
    options = {"method": "ep", "tolerance": 1e-7}
    plain, padded = (regression(prior, flag, **options).posterior for flag in (False, True))
    for name in ("intercept", "coefficients", "scale"):
        np.testing.assert_allclose(padded[name], plain[name], atol=1e-5)
    compilations.clear()
    regression(prior, True, 43, **options)
    assert not compilations


@pytest.mark.parametrize("prior", [dist.HalfNormal(0.1), dist.Normal(np.zeros(8), 0.1)])
def test_padding_changes_no_elbo_under_a_numpyro_prior(prior, x64):
    rng = np.random.default_rng(0)
    plain, start = Problem.of(rng.standard_normal(6), rng.standard_normal((6, 8)), prior)
    more = 0 if prior.shape() else 4
    padded, family = plain.padded(start, 5, more)
    moved = jax.tree.map(lambda values: values + np.linspace(0.1, 1, 13)[: len(values)], family)
    same = jax.tree.map(lambda new, old: new[: len(old)], moved, start)
    normal = rng.standard_normal((3, 9 + more))
    assert padded.elbo(moved, normal) == pytest.approx(float(plain.elbo(same, normal[:, :9])))


def test_origins_under_a_numpyro_prior_compile_once(compilations):
    prior = dist.Laplace(0.0, 0.1)
    plain, padded = (regression(prior, flag).posterior for flag in (False, True))
    gaps = (padded["coefficients"] - plain["coefficients"]) / plain["coefficients_sd"]
    assert np.abs(gaps).max() < STEEPEST
    compilations.clear()
    regression(prior, True, 43)
    assert not compilations

"""The log-density against SciPy's distributions, with the priors' scales simulated."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlmacro as nm
from tests.montecarlo import assert_mean, cases
from tests.processes import linear_data

Y, LEVEL, SIZE = linear_data(40), 0.3, (400_000, 3)
DRAW = {"intercept": [0.4], "coefficients": [[0.5, -0.3, 0.2]], "scale": [0.6]}
X, OUTCOMES = stats.zscore(Y.to_numpy()[:-1]), Y["output"].to_numpy()[1:]
SD, SLOPES = OUTCOMES.std(), np.array(DRAW["coefficients"][0])


def one(draws):
    return draws[:, :1]


# Variances of the standardised coefficients, drawn from each prior.
VARIANCES = {
    "ridge": lambda rng: 3 / one(rng.gamma(2, size=SIZE)),
    "horseshoe": lambda rng: (one(rng.standard_cauchy(SIZE)) * rng.standard_cauchy(SIZE)) ** 2,
    "lasso": lambda rng: rng.exponential(2, SIZE) / one(rng.gamma(2, 1 / 3, SIZE)),
    "normal-gamma": lambda rng: rng.gamma(0.1, 20, SIZE) / one(rng.gamma(2, 1 / 3, SIZE)),
    "dirichlet-laplace": lambda rng: rng.gamma(1 / 3, 2, SIZE) ** 2 * rng.exponential(2, SIZE),
    "minnesota": lambda rng: np.tile([0.04, 0.01, 0.01], (2, 1)) * ratios() ** 2,
    "minnesota-gamma": lambda rng: (
        one(rng.exponential(0.04, SIZE))
        * one(rng.exponential(0.25, SIZE)) ** [0, 1, 1]
        * ratios() ** 2
    ),
}


def ratios():
    """Of the target's AR(1) error to each predictor's."""

    def error_sd(x):
        return np.sqrt(np.linalg.lstsq(x[:-1, None], x[1:])[1][0] / (len(x) - 1))

    return error_sd(stats.zscore(OUTCOMES)) / np.array([error_sd(x) for x in X.T])


def log_prior_of_the_slopes(prior):
    """What is left of the model's log-density, once all the rest is taken off."""
    model = nm.QuantileRegression("output", 1, [LEVEL], prior, clip=None, hyperprior=(2, 3))
    with jax.enable_x64(True):
        draw = {name: np.array(values) for name, values in DRAW.items()}
        found, gradient = jax.jit(jax.value_and_grad(model.log_density(Y)))(draw)
    assert all(np.isfinite(values).all() for values in gradient.values())
    errors, (scale,) = OUTCOMES - DRAW["intercept"] - X @ SLOPES, DRAW["scale"]
    kappa, width = np.sqrt(LEVEL / (1 - LEVEL)), scale / np.sqrt(LEVEL * (1 - LEVEL))
    rest = stats.laplace_asymmetric(kappa, scale=width).logpdf(errors).sum()
    rest += stats.invgamma(0.01, scale=0.01 * SD).logpdf(scale)
    return float(found) - rest - stats.norm(OUTCOMES.mean(), 10 * SD).logpdf(DRAW["intercept"][0])


@pytest.mark.parametrize("prior", cases(VARIANCES, ["ridge", "horseshoe", "minnesota-gamma"]))
def test_a_named_prior(prior):
    sds = SD * np.sqrt(VARIANCES[prior](np.random.default_rng(0))).clip(1e-100)
    log_densities = stats.norm.logpdf(SLOPES, 0, sds).sum(axis=1)
    assert_mean(np.exp(log_densities - log_prior_of_the_slopes(prior)), 1.0)


def test_a_numpyro_prior():
    expected = stats.laplace(0, 0.1 * SD).logpdf(SLOPES).sum()
    assert log_prior_of_the_slopes(dist.Laplace(0.0, 0.1)) == pytest.approx(expected)

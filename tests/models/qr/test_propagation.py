"""The parts of expectation propagation, against quadrature and draws from the priors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import nlmacro as nm
from benchmarks.growth_data import TARGET, growth_panel
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.priors import Evidence, Scales
from nlmacro.models.qr.propagation import PATIENCE
from tests.models.qr.answers import PRIORS, fit, panel
from tests.montecarlo import assert_mean

DRAWS, COUNT, SHARED = 400_000, 6, 0.7


@pytest.mark.parametrize("level", [0.02, 0.5, 0.8])
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1.0), (-4.0, 0.1), (20.0, 30.0), (1.0, 500.0)])
def test_tilted_errors_have_the_moments_of_quadrature(level, mean, sd, x64):
    errors = np.linspace(-1, 1, 2_000_001) * min(abs(mean) + 12 * sd, 10 / level / (1 - level))
    loss = np.maximum(level * errors, (level - 1) * errors)
    weights = stats.norm.pdf(errors, mean, sd) * np.exp(-3 * loss)
    first, second, cost = (np.average(v, weights=weights) for v in (errors, errors**2, loss))
    found = Laplace(level, 2.0, 5.0).tilt(jnp.array([mean]), jnp.array([sd**2]), np.log(3))
    expected = first, second - first**2, np.log(3 / (5 + cost))
    np.testing.assert_allclose(np.hstack(found), expected, rtol=1e-5)


def coefficients_of(name, rng):
    normal, theta = rng.standard_normal(DRAWS), getattr(PRIORS[name], "theta", None)
    if name == "horseshoe":
        return normal * rng.standard_cauchy(DRAWS) * SHARED**0.5
    if theta:
        return normal * rng.gamma(theta, 2 / (theta * SHARED), DRAWS) ** 0.5
    return rng.laplace(0, rng.dirichlet([1 / COUNT] * COUNT, DRAWS)[:, 0] * rng.gamma(1, 2, DRAWS))


@pytest.mark.parametrize("name", ["horseshoe", "normal-gamma", "lasso", "dirichlet-laplace"])
def test_each_mixture_is_the_prior_of_a_coefficient(name, x64):
    variances, log_weights = PRIORS[name].mixture(Scales(0.0, np.log(SHARED)), jnp.array(COUNT))
    sizes = np.array([1e-3, 0.02, 0.3, 1, 4])
    within = (2 * stats.norm.cdf(sizes[:, None] / np.sqrt(variances)) - 1) @ np.exp(log_weights)
    assert_mean(np.abs(coefficients_of(name, np.random.default_rng(0)))[:, None] < sizes, within)


def test_minnesota_gamma_scales_come_to_rest_at_their_mode(x64):
    prior, seen = PRIORS["minnesota-gamma"], [np.array([1.5]), np.linspace(-3, 2, 9)]

    def loss(logs):
        """Each coefficient is seen once, with an error of variance one."""
        sds = np.sqrt(1 + np.exp(np.cumsum(logs)))
        fits = sum(stats.norm.logpdf(x, 0, sd).sum() for x, sd in zip(seen, sds, strict=True))
        return -fits - np.sum(logs + stats.expon.logpdf(np.exp(logs), 0, list(prior)))

    logs = optimize.minimize(loss, np.zeros(2), tol=1e-9).x
    mode, size = Scales(np.cumsum(logs), logs[1]), np.array([1, 9])
    learnt = 1 / (1 + np.exp(-mode.variance))
    signal = np.array([x @ x for x in seen]) * learnt * (1 - learnt)
    rested = prior.rescale(mode, Evidence(signal, size * learnt, size))
    np.testing.assert_allclose(np.hstack(rested), np.hstack(mode), atol=1e-5)


def test_an_intercept_has_the_posterior_of_quadrature():
    data = panel(80, 2)
    found = fit(data, "ridge", None, [0.2], "ep", {"hyperprior": (1e9, 1e-3)})  # slopes of zero
    y = data["growth"][1:]

    def density(intercept):
        errors = (y - intercept) / y.std(ddof=0)
        loss = np.maximum(0.2 * errors, -0.8 * errors).sum()
        return stats.norm.pdf(intercept, y.mean(), 10 * y.std()) / (0.01 + loss) ** 80.01

    grid = np.linspace(y.min(), y.max(), 2001)
    weights = np.array([density(one) for one in grid])
    mean, square = (integrate.trapezoid(weights * grid**k) / weights.sum() for k in (1, 2))
    gap = found.posterior["intercept"].item() - mean
    assert abs(gap) < 0.05 * np.sqrt(square - mean**2)


def test_an_unfinished_fit_warns_and_has_no_measure_of_shrinkage():
    with pytest.warns(nm.ConvergenceWarning, match="Expectation propagation has not converged"):
        found = fit(panel(), method="ep", max_iterations=3)
    assert found.summary()["iterations"].eq(3).all()
    with pytest.raises(nm.InputError, match="only under method='vb' or 'mcmc'"):
        found.shrinkage()


def test_a_slow_fit_is_not_taken_for_one_that_circles():
    data = panel(200, 10)
    data["x2"] = 0.99 * data["stress"] + 0.14 * data["x2"]
    usual, tight = (fit(data, "horseshoe", method="ep", tolerance=t) for t in (None, 1e-9))
    assert tight.summary()["iterations"].min() > PATIENCE
    assert not tight.summary()["capped"].any()
    np.testing.assert_allclose(usual.quantiles(), tight.quantiles(), atol=0.005)


@pytest.mark.filterwarnings("ignore::nlmacro.DataWarning")
def test_a_fit_that_circles_is_capped_and_warns(real_data):
    model = nm.QuantileRegression(TARGET, 1, [0.25], "horseshoe")
    with pytest.warns(nm.ModelWarning, match="was capped"):
        found = model.fit(growth_panel(), "ep", progress=False)
    assert found.summary()[["converged", "capped"]].all(axis=None)

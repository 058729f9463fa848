"""NUTS on a user's program, against conjugate formulas and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nlmacro as nm
from nlmacro.fit.export import import_arviz
from tests import processes
from tests.montecarlo import critical

Y = processes.linear_data(40)[["output", "rate"]]
OIL = processes.linear_data(40, seed=1)["rate"].rename("oil")
PRIOR_SD, DEGREES = 0.5, 6


def linear_mean(params, lags, exog):
    return jnp.append(lags[0], exog) @ params["slopes"]


def conjugate_priors():
    precision = numpyro.sample("precision", dist.Wishart(DEGREES, scale_matrix=jnp.eye(2)))
    covariance = numpyro.deterministic("covariance", jnp.linalg.inv(precision))
    rows = dist.MultivariateNormal(jnp.zeros(2), PRIOR_SD**2 * covariance).expand([3]).to_event(1)
    numpyro.sample("slopes", rows)


def assert_chain_mean(draws, expected):
    """Of (chain, draw, ...) values, within ArviZ's Monte Carlo error."""
    flat = np.reshape(np.asarray(draws), (*np.shape(draws)[:2], -1))
    se = np.array(
        [import_arviz().mcse(flat[..., at]) for at in range(flat.shape[-1])], float
    ).ravel()
    z = (flat.mean(axis=(0, 1)) - np.ravel(expected)) / se
    assert np.abs(z).max() < critical(z.size), z.round(1)


@pytest.mark.optimised
def test_a_conjugate_var_has_its_closed_form(compilations):
    model = nm.NumPyroVAR(linear_mean, conjugate_priors, lags=1)
    fit = model.fit(Y, OIL, draws=2000, warmup=500, progress=False)
    x, y = np.column_stack([Y[:-1], OIL[1:]]), Y.to_numpy()[1:]
    spread = np.linalg.inv(x.T @ x + np.eye(3) / PRIOR_SD**2)
    slopes = spread @ x.T @ y
    covariance = (np.eye(2) + y.T @ (y - x @ slopes)) / (DEGREES + len(y) - 3)
    assert_chain_mean(fit.posterior["covariance"], covariance)
    assert_chain_mean(fit.posterior["slopes"], slopes)
    assert_chain_mean(
        (fit.posterior["slopes"] - slopes) ** 2, np.outer(np.diag(spread), np.diag(covariance))
    )
    np.testing.assert_allclose(fit.fitted(), x @ fit.posterior["slopes"].values, atol=1e-12)
    assert fit.summary().loc[("parameter", "slopes[2, 1]"), "r_hat"] < 1.01

    compilations.clear()
    again = nm.NumPyroVAR(linear_mean, conjugate_priors).fit(Y + 1, OIL, 2000, 500, progress=False)
    assert not compilations
    assert not again.posterior.equals(fit.posterior)


def bent_mean(params, lags):
    return params["gain"] * jnp.tanh(lags[0])


def bent_priors():
    return {"gain": 2 * numpyro.sample("half", dist.Beta(2, 2))}


@pytest.mark.long
def test_a_nonlinear_mean_with_outliers_equals_quadrature(x64):
    y = Y[["output"]].copy()
    y.iloc[20] += 5
    model = nm.NumPyroVAR(bent_mean, bent_priors, volatility="outlier", target_acceptance=0.9)
    fit = model.fit(y, draws=3000, warmup=500, progress=False)

    def log_posterior(half, sd, chance):
        """Also the probability that each period is an outlier."""
        errors = y.values[1:, 0] - 2 * half[..., None] * np.tanh(y.values[:-1, 0])
        density = stats.norm.pdf(errors[..., None], 0, sd[..., None, None] * np.arange(1, 7))
        outlying = chance[..., None] * density[..., 1:].mean(axis=-1)
        mixture = outlying + (1 - chance[..., None]) * density[..., 0]
        prior = stats.beta.logpdf(half, 2, 2) + stats.beta.logpdf(chance, 1, 50)
        prior = prior + np.log(2) + stats.t.logpdf(sd, 2, 0, y.values[1:].std())
        return prior + np.log(mixture).sum(axis=-1), outlying / mixture

    midpoints = (np.arange(60) + 0.5) / 60
    half, sd, chance = np.ix_(midpoints, 0.5 + 2.5 * midpoints, 0.2 * midpoints)
    log_density, outlying = log_posterior(half, sd, chance)
    mass, posterior = special.softmax(log_density), fit.posterior
    for name, grid in {"gain": 2 * half, "error_sd": sd, "outlier_probability": chance}.items():
        assert_chain_mean(posterior[name], np.sum(mass * grid))
    assert_chain_mean(
        1.0 * (posterior["outlier_scale"][..., 19] > 1), np.sum(mass * outlying[..., 19])
    )

    draw = {name: values.values[0, 0] for name, values in posterior.items()}
    point = (np.reshape(draw[name], ()) for name in ("half", "error_sd", "outlier_probability"))
    assert jax.jit(model.log_density(y))(draw) == pytest.approx(log_posterior(*point)[0])


def funnel():
    numpyro.sample("gain", dist.Normal(0, 0.1))
    numpyro.sample("neck", dist.Normal(0, jnp.exp(numpyro.sample("width", dist.Normal(0, 6)))))


@pytest.mark.long
def test_divergences_are_reported():
    with pytest.warns(nm.ConvergenceWarning) as caught:
        nm.NumPyroVAR(bent_mean, funnel).fit(Y, draws=300, warmup=200, progress=False)
    assert any("transitions diverged" in str(warning.message) for warning in caught)


def site(name, distribution):
    def priors():
        numpyro.sample(name, distribution())

    return priors


def normal():
    return dist.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("mean", "priors", "message"),
    [
        (bent_mean, site("gian", normal), "KeyError: 'gain'"),
        (bent_mean, lambda lags: None, "takes no argument"),
        (bent_mean, site("gain", lambda: dist.Poisson(1.0)), "continuous prior"),
        (bent_mean, site("a/b", normal), "cannot name a parameter"),
        (bent_mean, site("time", normal), "cannot name a parameter"),
        (bent_mean, site("covariance", normal), r"shape \(2, 2\)"),
        (bent_mean, site("cov", normal), "Name it 'covariance'"),
        (
            bent_mean,
            site("gain", lambda: dist.ImproperUniform(dist.constraints.real, (), ())),
            "must be proper",
        ),
        (bent_mean, lambda: 1.0, "a dict or nothing"),
        (bent_mean, None, "never saved"),
        (lambda params, lags: lags, site("gain", normal), r"return shape \(2,\)"),
        (lambda params, lags: jnp.log(lags[0]), site("gain", normal), "not finite at 20 points"),
    ],
)
def test_mistakes_are_named(mean, priors, message):
    with pytest.raises(nm.InputError, match=message):
        nm.NumPyroVAR(mean, priors).fit(Y)

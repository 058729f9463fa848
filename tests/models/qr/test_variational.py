import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import stats

import nlmacro as nm
from benchmarks import plain_qr
from nlmacro.models.qr import variational
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.regression import Part, with_kernels
from tests.models.qr.answers import PRIORS, fit, panel, part, unconverged
from tests.montecarlo import assert_mean, cases

UNIT_STEPS = optax.sgd(1.0)
UPDATE = jax.jit(variational.update)
DRAWS, LEVEL = 100_000, 0.2


def problem(name, rows, count):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((2, count, rows))
    y = features[0, 1] + rng.standard_t(4, rows)
    parts = [Part.intercept(rows), part(name, features[0]), part("ridge", features[1, :2])]
    return variational.Problem(y, with_kernels(parts), Laplace(LEVEL, 3.0, 2.0))


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("shape", [(6, 7), (40, 3)], ids=["wide", "narrow"])
def test_unit_steps_never_lower_the_elbo(name, shape, x64):
    given, elbos = problem(name, *shape), []
    params = given.start()
    for _ in range(300):
        params, elbo, _ = UPDATE(params, given)
        elbos.append(elbo)
    assert np.diff(elbos).min() > -1e-9
    assert elbos[-1] > elbos[0] + 0.01


class Factor:
    """A positive variable, from any log-density of it, by a fine grid of its log."""

    def __init__(self, log_density, rng):
        grid = np.linspace(-40, 25, 65_001)
        with np.errstate(over="ignore"):
            logs = log_density(np.exp(grid)) + grid
        mass = np.exp(logs - logs.max())
        log_area = logs.max() + np.log(mass.sum() / 1000)
        self.mean, self.inverse = (np.average(np.exp(s * grid), weights=mass) for s in (1, -1))
        self.draws = np.exp(rng.choice(grid, DRAWS, p=mass / mass.sum()))
        self.log_q = log_density(self.draws) - log_area


def normal(squares, variance, count=1):
    return -(count * np.log(2 * np.pi * variance) + squares / variance) / 2


def squared_cauchy(x):
    return stats.halfcauchy.logpdf(x**0.5) - np.log(2 * x**0.5)


def gamma(x, shape, rate):
    return stats.gamma.logpdf(x, shape, scale=1 / rate)


def prior_terms(name, b, shared, rng):
    """Draws of the prior variances from the optimal factors, and their log p - log q.

    `b` are the coefficients' expected squares. Each factor comes from the model's own densities.
    """
    prior, old, count = PRIORS[name], np.exp(shared), len(b)
    if name == "minnesota":
        return np.where(np.arange(count), 0.2, 0.5) * np.ones((DRAWS, 1)), 0
    if name == "ridge":
        log_p = stats.invgamma(3, scale=2).logpdf
        one = Factor(lambda x: log_p(x) + normal(b.sum(), x, count), rng)
        return np.outer(one.draws, np.ones(count)), log_p(one.draws) - one.log_q
    if name == "minnesota-gamma":
        total = b[0] + b[1:].sum() / old
        one = Factor(lambda x: gamma(x, 1, 1 / 0.8) + normal(total, x, count), rng)
        two = Factor(
            lambda x: gamma(x, 1, 2) + normal(b[1:].sum() * one.inverse, x, count - 1), rng
        )
        terms = gamma(one.draws, 1, 1 / 0.8) + gamma(two.draws, 1, 2) - one.log_q - two.log_q
        return one.draws[:, None] * np.where(np.arange(count), two.draws[:, None], 1), terms
    if name == "dirichlet-laplace":
        variances, terms = [], 0
        for own in b:
            scale = Factor(
                lambda x, s=own**0.5: gamma(x, 1 / count, 0.5) + stats.laplace.logpdf(s, 0, x), rng
            )
            given = stats.invgauss(scale.draws / own**0.5)
            psi = 1 / given.rvs(DRAWS, rng)
            terms += gamma(scale.draws, 1 / count, 0.5) + gamma(psi, 1, 0.5)
            terms -= scale.log_q + given.logpdf(1 / psi) - 2 * np.log(psi)
            variances.append(psi * scale.draws**2)
        return np.transpose(variances), terms
    if name == "horseshoe":
        local = [Factor(lambda x, s=s: squared_cauchy(x) + normal(s / old, x), rng) for s in b]
        total = b @ [one.inverse for one in local]
        top = Factor(lambda x: squared_cauchy(x) + normal(total, x, count), rng)
        terms = sum(squared_cauchy(one.draws) - one.log_q for one in [*local, top])
        return np.transpose([one.draws * top.draws for one in local]), terms
    theta = prior.theta
    local = [Factor(lambda x, s=s: gamma(x, theta, theta * old / 2) + normal(s, x), rng) for s in b]
    top = Factor(
        lambda x: gamma(x, 3, 2) + sum(gamma(o.mean, theta, theta * x / 2) for o in local), rng
    )
    terms = sum(gamma(one.draws, theta, theta * top.draws / 2) - one.log_q for one in local)
    return np.transpose([one.draws for one in local]), terms + gamma(top.draws, 3, 2) - top.log_q


@pytest.mark.parametrize("name", PRIORS)
def test_the_elbo_matches_a_monte_carlo_estimate(name, x64):
    given, rng = problem(name, 6, 7), np.random.default_rng(1)
    params = jax.device_get(UPDATE(given.start(), given).params)
    (y, parts, _), theta, tau2 = (
        given,
        (1 - 2 * LEVEL) / LEVEL / (1 - LEVEL),
        2 / LEVEL / (1 - LEVEL),
    )
    F, (inverse_v, s) = np.vstack([p.features for p in parts]).T, map(np.exp, params.latent)
    B0 = np.exp(
        np.hstack([p.by_feature(o.variance) for p, o in zip(parts, params.scales, strict=True)])
    )
    Sigma = np.linalg.inv(F.T * inverse_v @ F * s / tau2 + np.diag(1 / B0))
    q_beta = stats.multivariate_normal(Sigma @ F.T @ (inverse_v * y - theta) * s / tau2, Sigma)
    beta, b = q_beta.rvs(DRAWS, rng), q_beta.mean**2 + np.diag(Sigma)

    def row(e, e2, v, inverse_v, s):
        """What a row adds to the log-density, as far as it depends on v and s."""
        return (
            3 * np.log(s)
            + np.log(inverse_v)
            - s * (e2 * inverse_v - 2 * theta * e + theta**2 * v) / tau2
        ) / 2 - s * v

    e = y - F @ q_beta.mean
    moments = list(zip(e, e**2 + np.sum(F @ Sigma * F, axis=1), strict=True))
    q_v = [Factor(lambda v, m=m: row(*m, v, 1 / v, s), rng) for m in moments]
    pairs = list(zip(moments, q_v, strict=True))
    q_s = Factor(
        lambda s: gamma(s, 3, 2) + sum(row(*m, v.mean, v.inverse, s) for m, v in pairs), rng
    )
    v, sigma = np.transpose([one.draws for one in q_v]), 1 / q_s.draws[:, None]
    total = stats.norm.logpdf(y, beta @ F.T + theta * v, np.sqrt(tau2 * sigma * v)).sum(axis=1)
    total += stats.expon.logpdf(v, scale=sigma).sum(axis=1) + gamma(q_s.draws, 3, 2)
    total += normal(beta[:, 0] ** 2, 100) - q_beta.logpdf(beta) - sum(f.log_q for f in [*q_v, q_s])
    for kind, at, scales in zip(
        [name, "ridge"], [slice(1, 8), slice(8, 10)], params.scales[1:], strict=True
    ):
        variances, terms = prior_terms(kind, b[at], scales.shared, rng)
        total += terms + normal(beta[:, at] ** 2, variances).sum(axis=1)
    assert total.std() / DRAWS**0.5 < 0.05
    assert_mean(total, float(UPDATE(params, given).elbo))


NAMED = ["ridge", "horseshoe", "normal-gamma", "lasso", "dirichlet-laplace"]


@pytest.mark.parametrize(
    ("prior", "columns"),
    [
        *((prior, 60) for prior in NAMED),
        ("horseshoe", 5),
        pytest.param("lasso", 1100, marks=pytest.mark.long),
    ],
)
def test_plain_gradient_descent_is_the_papers_iteration(prior, columns):
    data = panel(40, columns)
    found = unconverged(
        data, prior, levels=[0.2], optimiser=UNIT_STEPS, max_iterations=12, settings={"clip": None}
    )
    F, y = np.column_stack([np.ones(40), stats.zscore(data.values[:-1])]), data["growth"].values[1:]
    expected, _ = plain_qr.converge(F, stats.zscore(y), 0.2, prior, 0, 12)
    np.testing.assert_allclose(found.quantiles()[0.2], y.mean() + y.std() * F @ expected.mean, 1e-6)
    sd = y.std() * np.diag(expected.covariance)[1:] ** 0.5
    np.testing.assert_allclose(found.posterior["coefficients_sd"][0], sd, 1e-6)
    before, _ = plain_qr.converge(F, stats.zscore(y), 0.2, prior, 0, 11)
    np.testing.assert_allclose(found.shrinkage(), np.log(before.moments.variances).mean(), 1e-6)


@pytest.mark.parametrize("prior", cases(["ridge", "lasso", "minnesota-gamma"], ["ridge"]))
def test_the_default_optimiser_ends_where_unit_steps_do(prior):
    data = panel(40, 60)
    slow = unconverged(data, prior, optimiser=UNIT_STEPS, tolerance=1e-8, max_iterations=100_000)
    fast = unconverged(data, prior, tolerance=1e-8)
    assert fast.summary()["converged"].all()
    np.testing.assert_allclose(fast.quantiles(), slow.quantiles(), atol=1e-4)


def test_a_fit_that_has_not_converged_warns():
    with pytest.warns(nm.ConvergenceWarning, match="at the quantiles 0.1, 0.5, 0.9"):
        summary = fit(panel(), max_iterations=2).summary()
    assert (summary["iterations"] == 2).all()
    assert not summary["converged"].any()


def test_steps_too_small_to_move_do_not_pass_for_convergence():
    with pytest.warns(nm.ConvergenceWarning, match="has not converged"):
        fit(panel(), dist.Normal(0, 0.3), optimiser=optax.adam(1e-5), max_iterations=1000)


def test_an_optimiser_that_diverges_is_reported():
    with pytest.warns(nm.ConvergenceWarning, match="has not converged"):
        fit(panel(), optimiser=optax.sgd(50.0), max_iterations=50)
    with pytest.raises(nm.InputError, match="without a line search"):
        fit(panel(), optimiser=optax.lbfgs())

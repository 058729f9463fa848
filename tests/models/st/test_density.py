import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import multigammaln

import nlmacro as nm
from benchmarks.plain_stvar import PlainSTVAR
from nlmacro.models.st.regression import threshold_prior
from nlmacro.sampling.stability import is_stable
from tests.models.st.answers import TRANSITION, plain, st_data, standardised, typical_variance
from tests.processes import quick_fit

Y, SHOCK = st_data()
PRIORS = {"gamma": dist.Gamma(2.0, 0.5), "c": dist.Normal(0.0, 0.5), "psi": dist.Normal(0.5, 1.0)}
MODEL = nm.STVAR(1, TRANSITION, **PRIORS)


def log_prior(gamma, c, psi):
    return (
        stats.gamma.logpdf(gamma, 2, scale=2)
        + stats.norm.logpdf([c, psi], [0, 0.5], [0.5, 1]).sum()
    )


def test_the_marginal_is_likelihood_times_prior_over_the_conditional_posterior(x64):
    reference, posterior = plain(Y, SHOCK), quick_fit(MODEL, Y, SHOCK).posterior
    marginal = jax.jit(MODEL.marginal_log_density(Y, SHOCK))
    whole = jax.jit(MODEL.log_density(Y, SHOCK))
    # From the user's units to standardised ones, for Theta and for Sigma.
    log_jacobian = 2 * (2 * np.log(reference.x_sd).sum() - 4 * np.log(reference.y_sd).sum())
    log_jacobian -= 3 * np.log(reference.y_sd).sum()
    for at in range(0, 40, 10):
        draw = posterior.isel(chain=0, draw=at)
        point, (theta, sigma) = [float(draw[n]) for n in PRIORS], standardised(draw, Y, SHOCK)
        (W, h), given = reference.W_and_h(*point), reference.posterior(*point)
        joint = (
            stats.matrix_normal.logpdf(reference.Y, theta @ W, sigma, np.diag(h))
            + stats.matrix_normal.logpdf(theta, reference.N, sigma, reference.V(point[0]))
            + stats.invwishart.logpdf(sigma, reference.d, reference.S)
            + log_prior(*point)
            + reference.log_units
        )
        conditional = stats.invwishart.logpdf(sigma, given.degrees, given.scatter)
        conditional += stats.matrix_normal.logpdf(
            theta, given.mean, sigma, np.linalg.inv(given.precision)
        )
        assert marginal(*point) == pytest.approx(joint - conditional, abs=1e-6)
        found = whole({name: draw[name].to_numpy() for name in draw})
        assert found == pytest.approx(
            joint + log_jacobian + 3 * np.log(typical_variance(draw, Y)), abs=1e-6
        )


def matrix_t_log_density(reference, point, V):
    """The evidence by the T by T covariance of the data, which needs no inverse of V."""
    (W, h), (k, T), d = reference.W_and_h(*point), reference.Y.shape, reference.d
    columns, errors = np.diag(h) + W.T @ V @ W, reference.Y - reference.N @ W
    scatter = reference.S + errors @ np.linalg.solve(columns, errors.T)
    logs = [np.linalg.slogdet(m)[1] for m in (reference.S, scatter, np.pi * columns)]
    gammas = multigammaln((d + T) / 2, k) - multigammaln(d / 2, k)
    return gammas + np.dot([d, -d - T, -k], logs) / 2 + reference.log_units


@pytest.mark.parametrize("levels", [False, True], ids=["stationary", "log levels"])
def test_the_density_holds_at_the_extremes(levels, x64):
    y = 900 + (Y + 2).cumsum() / 4 if levels else Y
    transition = y["output"].diff(3).rolling(6).mean().shift()
    model = nm.STVAR(2, nm.Transition("output", 3, 6), **PRIORS)
    reference = PlainSTVAR(y, 2, transition)
    density = jax.jit(jax.value_and_grad(model.marginal_log_density(y), (0, 1, 2)))
    for gamma in (1e-6, 1e-2, 3.0, 1e3):
        for c, psi in [(0.1, 0.0), (-30.0, 2.0), (30.0, -3.0), (-1.0, 8.0), (1.0, -8.0)]:
            value, gradient = density(gamma, c, psi)
            expected = matrix_t_log_density(reference, (gamma, c, psi), reference.V(gamma))
            assert value - log_prior(gamma, c, psi) == pytest.approx(expected, abs=1e-4)
            assert np.isfinite(gradient).all()


def test_a_users_prior_covariance_replaces_the_default(x64):
    def own(gamma, minnesota):
        return jnp.kron(jnp.array([[1.0, 0.3], [0.3, 2.0]]), minnesota) * gamma

    model, reference = nm.STVAR(1, TRANSITION, **PRIORS, prior_covariance=own), plain(Y, SHOCK)
    V = np.asarray(own(2.0, np.diag(reference.average_sd**2)))
    expected = matrix_t_log_density(reference, (2.0, 0.3, 1.0), V) + log_prior(2.0, 0.3, 1.0)
    assert model.marginal_log_density(Y, SHOCK)(2.0, 0.3, 1.0) == pytest.approx(expected, abs=1e-6)


def test_the_default_threshold_prior_is_calibrated_on_a_skewed_variable():
    z = stats.zscore(np.random.default_rng(0).gamma(3, size=500))
    prior, (low, inner_low, median, inner_high, high) = (
        threshold_prior(z),
        np.quantile(z, [0.05, 0.15, 0.5, 0.85, 0.95]),
    )
    sd = float(prior.base_dist.scale)
    truncated = stats.truncnorm((low - median) / sd, (high - median) / sd, median, sd)
    assert truncated.cdf(inner_high) - truncated.cdf(inner_low) == pytest.approx(0.95, abs=1e-5)
    np.testing.assert_allclose(
        [prior.low, prior.base_dist.loc, prior.high], [low, median, high], 1e-6
    )


def test_maximum_likelihood_is_weighted_least_squares():
    reference, fit = plain(Y, SHOCK), quick_fit(MODEL, Y, SHOCK)
    theta, sigma = standardised(fit.maximum_likelihood(3.0, 0.2, 0.7), Y, SHOCK)
    W, h = reference.W_and_h(3.0, 0.2, 0.7)
    fits = [sm.WLS(series, W.T, 1 / h).fit() for series in reference.Y]
    np.testing.assert_allclose(theta, [fit.params for fit in fits], atol=1e-9)
    errors = np.array([fit.wresid for fit in fits])
    np.testing.assert_allclose(sigma, errors @ errors.T / fits[0].df_resid)
    with pytest.raises(nm.InputError, match="cannot be told apart"):
        fit.maximum_likelihood(gamma=1e-9)


def test_stability_agrees_with_eigenvalues(x64):
    rng = np.random.default_rng(0)
    lags = rng.normal(0, 0.3, (400, 3, 9))
    companion = np.concatenate([lags, np.tile(np.eye(6, 9), (400, 1, 1))], axis=1)
    radius = rng.choice([0.3, 0.99, 1 - 1e-7, 1 + 1e-7, 1.01, 5.0], 400)
    factor = radius / np.abs(np.linalg.eigvals(companion)).max(axis=1)
    lags *= factor[:, None, None] ** np.repeat([1, 2, 3], 3)
    np.testing.assert_array_equal(jax.jit(jax.vmap(is_stable))(lags), radius < 1)


def test_which_regime_is_called_high_does_not_matter(x64):
    model = nm.STVAR(1, TRANSITION, gamma=1, c=0, psi=0)
    upright, flipped = (model.marginal_log_density(y) for y in (Y, Y * [-1, 1]))
    assert upright(2.0, 0.4, 1.5) == pytest.approx(float(flipped(2.0, -0.4, -1.5)), abs=1e-8)


def test_a_draw_that_breaks_a_restriction_has_no_density(x64):
    draw = quick_fit(MODEL, Y, SHOCK).posterior.isel(chain=0, draw=0)
    draw = {name: draw[name].to_numpy().copy() for name in draw}
    restricted = nm.STVAR(1, TRANSITION, **PRIORS, stable=True).log_density(Y, SHOCK)
    for root, finite in [(0.99, True), (1.01, False)]:
        draw["coefficients"][:, :, :2] = np.diag([0.5, root])
        assert np.isfinite(jax.jit(restricted)(draw)) == finite

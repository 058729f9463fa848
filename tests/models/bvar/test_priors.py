"""The priors that people know, against their textbook posteriors in the user's own units."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import multigammaln, softmax
from statsmodels.tsa.api import VAR

import nlmacro as nm
from nlmacro.sampling import conjugate
from nlmacro.sampling.stability import is_stable
from tests.montecarlo import assert_mean, assert_same_distribution, cases
from tests.processes import linear_data, quarterly, quick_fit

Y = linear_data(60) * [1, 100, 0.01] + [0, 1000, 5]
OIL = pd.DataFrame({"oil": np.random.default_rng(1).normal(50, 10, len(Y))}, Y.index)


def stacked(fit, name):
    return fit.posterior[name].to_numpy().reshape(-1, *fit.posterior[name].shape[2:])


def batch_means(values):
    return values.reshape(40, -1, *values.shape[1:]).mean(axis=1)


def regressors(y, lags):
    values = y.to_numpy()
    return np.hstack([values[lags - lag : -lag] for lag in range(1, lags + 1)]), values[lags:]


def autoregression_sds(y, lags):
    fits = (
        VAR(y).fit(lags).endog_lagged[:, [0, *range(1 + i, 1 + lags * y.shape[1], y.shape[1])]]
        for i in range(y.shape[1])
    )
    return np.array(
        [
            np.std(v - x @ np.linalg.lstsq(x, v)[0])
            for x, v in zip(fits, y[lags:].T.values, strict=True)
        ]
    )


def test_the_flat_prior_gives_the_normal_inverse_wishart_around_least_squares():
    ols = VAR(Y, OIL).fit(2)
    fit = nm.BVAR(2, "flat", "constant").fit(Y, OIL, draws=4000, warmup=0, progress=False)
    covariance = ols.resid.T @ ols.resid / (ols.df_resid - 3 - 1)
    assert_mean(stacked(fit, "covariance"), covariance.to_numpy())
    values = np.dstack(
        [stacked(fit, "intercept"), stacked(fit, "coefficients")[..., [6, *range(6)]]]
    )
    standard = (values - ols.params.to_numpy().T) / ols.stderr.to_numpy().T
    assert_mean(standard, 0)
    assert_mean(standard**2, ols.df_resid / (ols.df_resid - 3 - 1))


@pytest.mark.long
@pytest.mark.parametrize("block", [(), ["output", "rate"]], ids=["free", "block"])
def test_a_fixed_minnesota_prior_gives_the_textbook_conditional(block):
    prior = nm.Minnesota(0.15, decay=2, cross=0.4, own_mean={"output": 0.3, "prices": 1, "rate": 0})
    model = nm.BVAR(2, prior, "constant", exogenous_block=block)
    data = Y.copy()
    data.iloc[-1, 0] += 25  # a series then has another spread than its lags
    fit, (x, y) = model.fit(data, progress=False), regressors(data, 2)
    sds = autoregression_sds(data, 2)
    assert not {"own_tightness", "cross_tightness"} & set(fit.posterior)
    sd = 0.15 * np.where(np.eye(3), 1, 0.4) * sds[:, None] / sds
    sd[[0, 2], 1] *= not block
    sd, mean = np.hstack([sd, sd / 4]).ravel(), np.hstack([np.diag([0.3, 1, 0]), np.zeros((3, 3))])
    x, y, free = x - x.mean(axis=0), y - y.mean(axis=0), sd > 0
    values, standard = stacked(fit, "coefficients") - mean, []
    for covariance, own in zip(stacked(fit, "covariance"), values, strict=True):
        inverse = np.linalg.inv(covariance)
        precision = np.kron(inverse, x.T @ x)[free][:, free] + np.diag(sd[free] ** -2)
        centre = np.linalg.solve(precision, (inverse @ (y - x @ mean.T).T @ x).ravel()[free])
        standard.append((own.ravel()[free] - centre) @ np.linalg.cholesky(precision))
    np.testing.assert_array_equal(values.reshape(len(values), -1)[:, ~free], 0)
    assert_mean(batch_means(np.array(standard[:1960])), 0)
    assert_mean(batch_means(np.array(standard[:1960]) ** 2), 1)


def test_the_marginal_likelihood_equals_numerical_integration(x64):
    """One series on its lag, with both dummies. The prior is normalised by integration too."""
    x, y = np.random.default_rng(0).normal(1, 1, (2, 6))
    rows, scales = np.array([[1.5, 0.4], [0.7, -0.2]]), np.array([0.5, 2, 0.8])

    def density(slope, log_variance, with_data):
        sd, errors = np.exp(log_variance / 2), (rows[:, 1] - slope * rows[:, 0]) / scales[1:]
        errors = np.concatenate([errors, y - slope * x] if with_data else [errors])
        logs = stats.norm.logpdf(errors[:, None] + 0 * sd, 0, sd).sum(axis=0)
        logs += stats.norm.logpdf(slope, 0, sd * scales[0] / 3**0.5)
        return np.exp(logs + stats.invgamma.logpdf(sd**2, 1.5, scale=0.45) + log_variance)

    def integral(with_data):
        grid = np.linspace(-8, 12, 400)
        by_variance = integrate.quad_vec(
            density, -np.inf, np.inf, args=(grid, with_data), epsrel=1e-10
        )[0]
        return np.log(integrate.trapezoid(by_variance, grid))

    dummies = np.stack([np.outer(row, row) for row in rows])
    prior = conjugate.ConjugatePrior(np.array([0, 0.9]), np.array([3.0, 0]), dummies, np.array(5.0))
    products = np.stack([x, y]) @ np.stack([x, y]).T
    found = jax.jit(conjugate.log_marginal_likelihood, static_argnums=4)(
        prior, scales, products, 6, 1
    )
    assert found == pytest.approx(integral(True) - integral(False), abs=1e-6)


@pytest.mark.long
def test_the_hyperparameters_follow_the_papers_marginal_likelihood():
    """Equation A.14 of Giannone, Lenza and Primiceri on a grid, with a flat constant."""
    walks = np.random.default_rng(0).normal(0.3, 1, (70, 2)).cumsum(axis=0) @ [[1, 20], [0, 30]]
    data = quarterly(walks + np.array([40, 900]), ["a", "b"])
    (x, y), variance = regressors(data, 2), autoregression_sds(data, 2) ** 2
    x, first, mean = np.column_stack([x, np.ones(len(x))]), data[:2].mean().values, np.eye(5, 2)

    def log_evidence(x, y, tightness):
        precision = np.diag(np.r_[variance, 4 * variance, 0] / tightness**2) + x.T @ x
        centre = np.linalg.solve(precision, x.T @ (y := y - x @ mean))
        scatter = np.diag(variance) + y.T @ y - centre.T @ precision @ centre
        degrees, logs = 4 + len(y), [np.linalg.slogdet(m)[1] for m in (precision, scatter)]
        return multigammaln(degrees / 2, 2) - logs[0] - degrees / 2 * logs[1], mean + centre

    def posterior(tightness, sums, initial):
        dummy_y = np.vstack([np.diag(first) / sums, first / initial])
        dummy_x = np.column_stack([dummy_y, dummy_y, [0, 0, 1 / initial]])
        both, centre = log_evidence(np.vstack([dummy_x, x]), np.vstack([dummy_y, y]), tightness)
        return both - log_evidence(dummy_x, dummy_y, tightness)[0], *centre[:4].T.ravel()

    logs = np.stack(np.meshgrid(*[np.linspace(-6, 2.5, 30)] * 3), -1).reshape(-1, 3)
    found = np.array([posterior(*scales) for scales in np.exp(logs)])
    prior = stats.gamma.logpdf(np.exp(logs), [1.6404, 2.618, 2.618], scale=[0.3123, 0.618, 0.618])
    weights = softmax(found[:, 0] + (prior + logs).sum(axis=1))
    fit = nm.BVAR(2, "conjugate", "constant").fit(data, draws=10_000, progress=False)
    names = "tightness", "sum_of_coefficients", "initial_observation"
    drawn = np.log(np.column_stack([stacked(fit, name) for name in names]))
    assert_mean(batch_means(np.hstack([drawn, drawn**2])), weights @ np.hstack([logs, logs**2]))
    assert_mean(batch_means(stacked(fit, "coefficients").reshape(-1, 8)), weights @ found[:, 1:])


def largest_roots(slopes):
    (count, n, size) = slopes.shape
    below = np.broadcast_to(np.eye(size - n, size), (count, size - n, size))
    return np.abs(np.linalg.eigvals(np.hstack([slopes, below]))).max(axis=1)


def test_stability_is_that_of_the_eigenvalues(x64):
    slopes = np.random.default_rng(0).normal(0, 0.3, (3000, 3, 9))
    near = 1 + np.random.default_rng(1).choice([-1e-7, 1e-7, -0.1, 0.1], len(slopes))
    slopes *= np.repeat((near / largest_roots(slopes))[:, None] ** [1, 2, 3], 3, axis=1)[:, None]
    np.testing.assert_array_equal(jax.jit(jax.vmap(is_stable))(slopes), near < 1)


@pytest.mark.long
def test_stable_draws_are_those_that_rejection_keeps():
    y = linear_data(40).cumsum()
    free, stable = (
        nm.BVAR(2, "flat", "constant", stable=flag).fit(y, draws=4000, progress=False)
        for flag in (False, True)
    )
    slopes = stacked(free, "coefficients")
    kept = largest_roots(slopes) < 1
    assert 0.1 < kept.mean() < 0.9
    assert (largest_roots(stacked(stable, "coefficients")) < 1).all()
    assert_same_distribution(stacked(stable, "coefficients")[:, 0], slopes[kept, 0])
    assert_mean(kept, stable.posterior.attrs["share_stable"], 0.5 / 8000**0.5)
    explosive = linear_data().add(1.06 ** np.arange(120), axis=0)
    with pytest.raises(nm.InputError, match="no stable draw"):
        nm.BVAR(2, "flat", "constant", stable=True).fit(explosive, progress=False)


BLOCK = {"exogenous_block": ["output", "prices"]}
MODELS = {
    "horseshoe": nm.BVAR(2, **BLOCK),
    "flat": nm.BVAR(2, "flat", "stochastic", **BLOCK),
    "forest": nm.BARTVAR(2, trees=20, **BLOCK),
    "both": nm.BARTVAR(2, trees=20, linear=nm.Minnesota(0.3, decay="learn"), **BLOCK),
    "gp": nm.GPVAR(2, linear=nm.Minnesota(decay="learn", cross=0.5), **BLOCK),
}


@pytest.mark.parametrize("name", cases(MODELS, []))
def test_an_exogenous_block_never_feels_the_other_series(name, tmp_path):
    quick_fit(MODELS[name], linear_data()).save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc")
    assert fit.model == MODELS[name]
    draws = fit.girf(nm.Impact({"rate": 2}), horizon=4, draws=20).draws
    assert abs(draws.sel(variable=["output", "prices"])).max() < 1e-12
    assert abs(draws.sel(variable="rate", horizon=1)).mean() > 0.2
    assert (
        abs(fit.girf(nm.Impact({"prices": 2}), horizon=1, draws=20).draws[:, 0, 1])
        .mean("draw")
        .min()
        > 0
    )


@pytest.mark.long
def test_a_domestic_shock_that_moves_the_block_on_impact_warns():
    fit = quick_fit(nm.BVAR(2, exogenous_block="rate"), linear_data())
    for shock in nm.Cholesky("output"), nm.Signs({"output": "+"}), None:
        with pytest.warns(nm.ModelWarning, match="moves the exogenous block on impact"):
            fit.shocks(shock)
    for shock in nm.Cholesky("output", ["rate"]), nm.Signs({"output": "+", "rate": 0}):
        assert abs(fit.girf(shock, horizon=4).draws.sel(variable="rate")).max() < 1e-12


def test_the_flat_prior_counts_complete_rows():
    y = linear_data(120).set_axis(pd.period_range("2001-01", periods=120, freq="M"))
    y["output"] = y["output"][2::3]
    nm.BVAR(2, "flat").check(y, quarterly={"output": "growth"})
    with pytest.raises(nm.InputError, match=r"needs 45 complete rows .* not 36"):
        nm.BVAR(13, "flat").check(y, quarterly={"output": "last"})
    apart = linear_data().assign(rate=lambda y: y["rate"][:60], prices=lambda y: y["prices"][60:])
    with pytest.raises(nm.InputError, match=r"complete rows .* not 0"):
        nm.BVAR(1, "flat").check(apart, missing="allow")


@pytest.mark.long
@pytest.mark.parametrize("prior", ["flat", "conjugate"])
def test_the_draws_have_a_mean_score_of_zero_under_the_log_density(prior):
    """True of any posterior, so it ties the density to the sampler."""
    model = nm.BVAR(2, prior, "constant")
    fit = model.fit(Y, OIL, draws=4000, progress=False)
    params = {name: stacked(fit, name) for name in fit.posterior}
    with jax.enable_x64(True):
        scores = jax.tree.map(np.asarray, jax.vmap(jax.grad(model.log_density(Y, OIL)))(params))
    found = [scores["intercept"], scores["coefficients"]]
    # Along a ray through the six free entries of the covariance, the identity is -6.
    found.append(np.sum(scores["covariance"] * params["covariance"], axis=(1, 2)) + 6)
    found += [own * scores[name] + 1 for name, own in params.items() if own.ndim == 1]
    assert_mean(batch_means(np.hstack([own.reshape(8000, -1) for own in found])), 0)

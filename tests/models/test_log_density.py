"""Each model's log-density against a sum of SciPy's densities."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import nlmacro as nm
from tests.models.gp import answers as gp_answers
from tests.models.terms.forest import reference
from tests.montecarlo import assert_mean
from tests.processes import linear_data, quick_fit

pytestmark = pytest.mark.usefixtures("x64")

Y = linear_data(60) * [1, 10, 0.1] + [0, 5, -2]
EXOG = linear_data(60, seed=1)[["rate"]].rename(columns={"rate": "oil"})
X = np.hstack([Y.shift(1), Y.shift(2), EXOG])[2:]
TARGET = Y.to_numpy()[2:]


def one_draw(model):
    draw = quick_fit(model, Y, EXOG).posterior.isel(chain=1, draw=-1)
    params = {name: values.to_numpy() for name, values in draw.items()}
    if "outlier_scale" in params:
        params["outlier_scale"] = np.where(np.arange(58) == 9, 4.0, params["outlier_scale"])
    return params


def of_each_draw(function, params):
    def floats(draw):
        return {name: v for name, v in function(draw).items() if v.dtype != jax.dtypes.float0}

    return jax.jit(lambda chains: jax.lax.map(lambda one: jax.lax.map(floats, one), chains))(params)


def noise_density(params, fitted):
    covariance, mixing = params["covariance"], params["covariance_mixing"]
    scales = params.get("outlier_scale", np.ones(len(fitted)))
    total = sum(
        stats.multivariate_normal.logpdf(y, mean, scale**2 * covariance)
        for y, mean, scale in zip(TARGET, fitted, scales, strict=True)
    )
    total += stats.invwishart.logpdf(covariance, 2 + 3 - 1, np.diag(4 / mixing))
    total += stats.invgamma.logpdf(mixing, 0.5, scale=1 / TARGET.var(axis=0)).sum()
    if (p := params.get("outlier_probability")) is not None:
        total += np.log(np.where(scales == 1, 1 - p, p / 5)).sum() + stats.beta.logpdf(p, 1, 50)
    return total


def test_bvar():
    model = nm.BVAR(lags=2)
    params = one_draw(model)
    slopes, intercept = params["coefficients"], params["intercept"]
    sd = np.column_stack([params["global_scale"] * params["local_scale"], np.full(3, 10)])
    expected = (
        noise_density(params, intercept + X @ slopes.T)
        + stats.norm.logpdf(slopes, 0, sd * np.outer(TARGET.std(axis=0), 1 / X.std(axis=0))).sum()
        + stats.norm.logpdf(
            intercept + slopes @ X.mean(axis=0), TARGET.mean(axis=0), 10 * TARGET.std(axis=0)
        ).sum()
        + stats.halfcauchy.logpdf([params["global_scale"], *params["local_scale"].flat]).sum()
    )
    assert jax.jit(model.log_density(Y, EXOG))(params) == pytest.approx(expected, abs=1e-7)


def forest_density(params, trees, chances, sd, centre):
    """The fitted values and the log-prior. `sd` is that of each sum, in the series' ranges."""
    x = ((X - X.min(axis=0)) / np.ptp(X, axis=0) - 0.5).T.astype(np.float32)
    pairs = zip(params["node_regressor"], params["node_value"], strict=True)
    forests = [reference.from_nodes(*nodes, trees) for nodes in pairs]
    sums = np.array([sum(reference.value_of(tree, x) for tree in forest) for forest in forests])
    log_prior = sum(
        reference.log_prior_of(tree, chances / chances.sum(), own / np.sqrt(trees))
        for forest, own in zip(forests, sd, strict=True)
        for tree in forest
    )
    return centre + sums.T * np.ptp(TARGET, axis=0), log_prior


def autoregression_errors():
    regressors = [np.column_stack([X[:, [j, 3 + j]], np.ones(58)]) for j in range(3)]
    return [y - x @ np.linalg.lstsq(x, y)[0] for x, y in zip(regressors, TARGET.T, strict=True)]


SURPRISE_SD = stats.median_abs_deviation(autoregression_errors(), axis=1) / 0.6745


def minnesota_density(params, slopes, at_centre):
    """No series here is persistent, so the prior mean is zero."""
    own, error_sd = np.tile(np.eye(3), 2) > 0, np.std(autoregression_errors(), axis=1)
    own_size, cross_size = params["own_tightness"], params["cross_tightness"]
    sd = np.where(own, own_size[..., None], cross_size[..., None]) / [1, 1, 1, 2, 2, 2]
    sd = sd * np.outer(error_sd, np.tile(1 / error_sd, 2))
    sd = np.column_stack([sd, 10 * TARGET.std(axis=0) / X.std(axis=0)[6]])
    return (
        stats.norm.logpdf(slopes, 0, sd).sum()
        + stats.norm.logpdf(at_centre, 0, 10 * TARGET.std(axis=0)).sum()
        + stats.halfcauchy.logpdf(own_size, 0, 0.2).sum()
        + stats.halfcauchy.logpdf(cross_size, 0, 0.1).sum()
    )


@pytest.mark.parametrize("prior", ["hierarchical", "anchored"])
def test_the_papers_bartvar(prior):
    model = nm.BARTVAR(lags=2, trees=20, volatility="constant", covariance_prior=prior)
    params, middle = one_draw(model), TARGET.min(axis=0) + np.ptp(TARGET, axis=0) / 2
    fitted, expected = forest_density(params, 20, np.ones(7), [0.25] * 3, middle)
    if prior == "hierarchical":
        expected += noise_density(params, fitted)
    else:
        expected += stats.multivariate_normal.logpdf(
            TARGET - fitted, cov=params["covariance"]
        ).sum()
        expected += stats.invwishart.logpdf(params["covariance"], 24, np.diag(20 * SURPRISE_SD**2))
    assert jax.jit(model.log_density(Y, EXOG))(params) == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_the_recommended_bartvar():
    model = nm.BARTVAR(lags=2, linear="minnesota")
    params, chances = one_draw(model), np.array([1, 1, 1, 0.25, 0.25, 0.25, 1])
    slopes, intercept, scale = (params[n] for n in ("coefficients", "intercept", "forest_scale"))
    curved, expected = forest_density(params, 20, chances, scale / np.ptp(TARGET, axis=0), 0)
    expected += noise_density(params, intercept + X @ slopes.T + curved)
    expected += stats.halfnorm.logpdf(scale, 0, SURPRISE_SD / np.sqrt(3)).sum()
    at_centre = intercept + slopes @ X.mean(axis=0) - TARGET.mean(axis=0)
    expected += minnesota_density(params, slopes, at_centre)
    assert jax.jit(model.log_density(Y, EXOG))(params) == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_the_minnesota_draws_have_a_mean_score_of_zero():
    """True of any posterior, so it ties the sampler and the change of units to the density."""
    model = nm.BARTVAR(2, linear="minnesota")
    posterior = quick_fit(model, Y, EXOG, draws=20, warmup=20, chains=100).posterior
    params = {name: values.to_numpy() for name, values in posterior.items()}
    score = jax.grad(model.log_density(Y, EXOG), allow_int=True)
    scores = of_each_draw(score, params)
    by_chain = [scores[name].mean(axis=1) for name in ("intercept", "coefficients")]
    # For a positive parameter x, the identity is E[x * score] = -1.
    for name in ("own_tightness", "cross_tightness", "forest_scale", "covariance_mixing"):
        by_chain.append((params[name] * scores[name] + 1).mean(axis=1))
    assert_mean(np.hstack([values.reshape(100, -1) for values in by_chain]), 0.0)


def triangular_prior(params):
    free, sd = np.tril_indices(3, -1), TARGET.std(axis=0)
    overall, local = params["contemporaneous_global_scale"], params["contemporaneous_local_scale"]
    spread = overall[:, None] * local * np.outer(sd, 1 / sd)
    total = stats.norm.logpdf(params["contemporaneous"][free], 0, spread[free]).sum()
    total += stats.halfcauchy.logpdf([*overall, *local[free]]).sum()
    total += stats.norm.logpdf(params["volatility_level"], np.log(sd**2), 10**0.5).sum()
    total -= 1e-8 / 2 * np.sum(sd**2 / np.exp(params["log_variance"]))
    names = "volatility_level", "volatility_persistence", "volatility_variance"
    apart = np.abs(np.subtract.outer(range(58), range(58)))
    for path, level, rho, variance in zip(
        params["log_variance"].T, *map(params.get, names), strict=True
    ):
        covariance = variance / (1 - rho**2) * rho**apart
        total += stats.multivariate_normal.logpdf(path, np.full(58, level), covariance)
        total += stats.beta.logpdf(rho, 25, 5, -1, 2) + stats.invgamma.logpdf(variance, 3, 0, 0.2)
    return total


@pytest.mark.long
def test_gpvar():
    model = nm.GPVAR(2, linear_mean=True, xi_tightness=2.0)
    params = one_draw(model)
    slopes = [np.polyfit(X[:, j], TARGET[:, j], 1)[0] for j in range(3)]
    linear = params["intercept"] + (TARGET - slopes * X[:, :3]) @ params["contemporaneous"].T
    errors = TARGET - linear - params["own_lag"] * X[:, :3]
    expected = triangular_prior(params)
    for j, sd in enumerate(np.exp(params["log_variance"].T.astype(float) / 2)):
        kernel = sum(gp_answers.kernels(X, X, X, [j, 3 + j], params["kappa"][j], params["xi"][j]))
        covariance = np.outer(sd, sd) * (kernel + np.eye(58))
        expected += stats.multivariate_normal.logpdf(errors[:, j], cov=covariance)
    expected += stats.norm.logpdf(errors.mean(axis=0), 0, 10 * TARGET.std(axis=0)).sum()
    expected += stats.norm.logpdf(params["own_lag"], 1, 0.5).sum()
    expected += stats.gamma.logpdf(params["kappa"], 0.5, scale=0.2).sum()
    expected += stats.gamma.logpdf(params["xi"], 0.5, scale=4).sum()
    assert jax.jit(model.log_density(Y, EXOG))(params) == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_the_recommended_gpvar():
    model = nm.GPVAR(2, linear="minnesota")
    params = one_draw(model)
    now, slopes = params["contemporaneous"], params["coefficients"].copy()
    errors = TARGET - params["intercept"] - TARGET @ now.T - X @ slopes.T
    slopes[:, :3] += now * [np.polyfit(X[:, j], TARGET[:, j], 1)[0] for j in range(3)]
    expected = triangular_prior(params) + minnesota_density(params, slopes, errors.mean(axis=0))
    for j, variance in enumerate(np.exp(params["log_variance"].T.astype(float))):
        kernel = sum(gp_answers.kernels(X, X, X, [j, 3 + j], params["kappa"][j], params["xi"][j]))
        covariance = SURPRISE_SD[j] ** 2 * kernel + np.diag(variance)
        expected += stats.multivariate_normal.logpdf(errors[:, j], cov=covariance)
        own = np.isin(range(7), [j, 3 + j])
        for kappa, columns in zip(params["kappa"][j], (own, ~own), strict=True):
            mean = np.median(1 / pdist((X / X.std(axis=0))[:, columns])) ** 2
            expected += stats.gamma.logpdf(kappa, 0.5, scale=2 * mean)
    expected += stats.gamma.logpdf(params["xi"], 0.5, scale=2).sum()
    assert jax.jit(model.log_density(Y, EXOG))(params) == pytest.approx(expected, abs=1e-6)


VOLATILE = {
    "recommended gp": (nm.GPVAR(2, linear="minnesota"), "coefficients"),
    "horseshoe gp": (nm.GPVAR(2, linear="horseshoe"), "intercept"),
    "unscaled gp": (nm.GPVAR(2, scaled=False, linear_mean=True), "own_lag"),
    "gp": (nm.GPVAR(2, linear_mean=True, kappa_grid=[0.2, 0.5, 1]), "own_lag"),
    "bvar": (nm.BVAR(2, "minnesota", "stochastic"), "coefficients"),
}


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize("name", VOLATILE)
def test_draws_under_stochastic_volatility_have_a_mean_score_of_zero(name):
    model, slopes = VOLATILE[name]
    posterior = quick_fit(model, Y, EXOG, draws=20, warmup=100, thin=2, chains=60).posterior
    params = {name: values.to_numpy().astype(float) for name, values in posterior.items()}
    score = jax.grad(model.log_density(Y, EXOG), allow_int=True)
    scores = of_each_draw(score, params)
    names = "intercept", slopes, "log_variance", "volatility_level", "volatility_persistence"
    found = [scores[name] for name in names]
    found.append(scores["volatility_variance"] * params["volatility_variance"] + 1)
    found.append((scores["contemporaneous"] * params["contemporaneous"] + 1)[..., 1:, 0])
    assert_mean(np.hstack([values.mean(axis=1).reshape(60, -1) for values in found]), 0.0)

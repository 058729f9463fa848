"""Each model's log-density against a sum of SciPy's densities."""

import jax
import numpy as np
import pytest
from scipy import stats

import nlmacro as nm
from tests.models.bart import reference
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


def test_bartvar():
    model = nm.BARTVAR(lags=2, trees=20, volatility="constant")
    params = one_draw(model)
    x = ((X - X.min(axis=0)) / np.ptp(X, axis=0) - 0.5).T
    forests = [
        reference.from_nodes(*nodes, 20)
        for nodes in zip(params["node_regressor"], params["node_value"], strict=True)
    ]
    sums = np.array([sum(reference.value_of(tree, x) for tree in forest) for forest in forests])
    expected = noise_density(params, TARGET.min(axis=0) + (sums.T + 0.5) * np.ptp(TARGET, axis=0))
    sd = 0.5 / (2 * np.sqrt(20))
    expected += sum(reference.log_prior_of(tree, 7, sd) for forest in forests for tree in forest)
    assert jax.jit(model.log_density(Y, EXOG))(params) == pytest.approx(expected, abs=1e-6)


def test_the_minnesota_draws_have_a_mean_score_of_zero():
    """True of any posterior, so it ties the sampler and the change of units to the density."""
    model = nm.BVAR(2, "minnesota", "constant")
    posterior = quick_fit(model, Y, EXOG, draws=100, warmup=300, thin=3, chains=100).posterior
    params = {name: values.to_numpy() for name, values in posterior.items()}
    score = jax.grad(model.log_density(Y, EXOG))
    scores = jax.jit(lambda chains: jax.lax.map(lambda draws: jax.lax.map(score, draws), chains))(
        params
    )
    by_chain = [scores[name].mean(axis=1) for name in ("intercept", "coefficients")]
    # For a positive parameter x, the identity is E[x * score] = -1.
    for name in ("own_tightness", "cross_tightness", "covariance_mixing"):
        by_chain.append((params[name] * scores[name] + 1).mean(axis=1))
    assert_mean(np.hstack([values.reshape(100, -1) for values in by_chain]), 0.0)

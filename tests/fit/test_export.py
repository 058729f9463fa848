"""ArviZ's usual calls, on whichever major version is installed. CI runs both."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import nlmacro as nm
from nlmacro.fit.export import import_arviz
from tests.montecarlo import assert_mean
from tests.processes import linear_data, quick_fit

Y = linear_data()
IS_OLD = import_arviz().__version__.startswith("0")


@pytest.fixture(scope="module")
def fit():
    return nm.BVAR(2).fit(Y, progress=False)  # as in test_diagnostics.py, so it compiles once


def test_summary_trace_loo_and_compare(fit):
    az, exported = import_arviz(), fit.to_arviz()
    assert ("variable" if IS_OLD else "series") in exported["posterior"].dims
    table = az.summary(exported, var_names=["intercept", "covariance"], round_to="none")
    np.testing.assert_allclose(
        table["mean"][:3], fit.posterior["intercept"].mean(["chain", "draw"])
    )
    az.plot_trace(exported, var_names=["intercept"])
    plt.close("all")

    def constant(params, lags):
        return params

    noise = np.random.default_rng(0).normal(Y.mean(), 0.1, (2000, 3))
    naive = nm.from_draws(constant, noise, np.tile(Y.cov(), (2000, 1, 1)), Y, 2).to_arviz()
    loo, within = (
        az.loo(exported),
        logsumexp(exported["log_likelihood"]["y"], (0, 1), 1 / 2000).sum(),
    )
    assert within - 40 < (loo.elpd_loo if IS_OLD else loo.elpd) < within  # it has 27 parameters
    assert list(az.compare({"naive": naive, "var": exported}).index) == ["var", "naive"]


def test_the_whole_summary_runs(fit):
    short = nm.Fit(fit.model, fit._sample, fit.posterior.isel(draw=slice(8))).to_arviz()
    assert len(import_arviz().summary(short, kind="stats")) > 3 * len(Y)


def test_the_likelihood_and_the_predictions_sum_outliers_out(fit):
    exported, draw = fit.to_arviz(dimension="variable"), fit.posterior.isel(chain=1, draw=7)
    errors, chance = Y[2:] - fit.fitted()[1, 7].to_numpy(), float(draw["outlier_probability"])
    density = sum(
        (chance / 5 if scale > 1 else 1 - chance)
        * stats.multivariate_normal(cov=scale**2 * draw["covariance"]).pdf(errors)
        for scale in range(1, 7)
    )
    np.testing.assert_allclose(exported["log_likelihood"]["y"][1, 7], np.log(density))
    statistics = exported["sample_stats"]
    assert statistics["deviance"][1, 7] == pytest.approx(-2 * np.log(density).sum())
    assert statistics["sweep"][1, 7] == 1008
    assert not statistics["diverging"].any()
    drawn = (exported["posterior_predictive"]["y"].to_numpy() - fit.fitted().to_numpy()) ** 2
    variance = np.diagonal(fit.posterior["covariance"], axis1=2, axis2=3)
    variance = variance * (1 + 17 * fit.posterior["outlier_probability"].to_numpy()[..., None])
    assert_mean((drawn.mean(axis=2) / variance).reshape(-1, 3), 1.0)


@pytest.mark.long
def test_the_likelihood_under_stochastic_volatility():
    fit = quick_fit(nm.BVAR(2, volatility="stochastic"), Y)
    draw, errors = fit.posterior.isel(chain=0, draw=0), (Y[2:] - fit.fitted()[0, 0].values).values
    shocks, sd = (
        errors - errors @ draw["contemporaneous"].values.T,
        np.exp(draw["log_variance"] / 2),
    )
    found = fit.to_arviz()["log_likelihood"]["y"][0, 0]
    np.testing.assert_allclose(found, stats.norm.logpdf(shocks, 0, sd).sum(axis=1), 1e-5)


@pytest.mark.long
def test_a_quantile_regression():
    fit = nm.QuantileRegression("rate", quantiles=[0.2]).fit(Y, "mcmc", progress=False)
    exported, draw = fit.to_arviz(), fit.posterior.isel(chain=0, draw=3, quantile=0)
    x = ((Y[:-1] - Y[:-1].mean()) / Y[:-1].std(ddof=0)).clip(-3, 3).to_numpy()
    centre = float(draw["intercept"]) + x @ draw["coefficients"].to_numpy()
    law = stats.laplace_asymmetric(0.5, centre, float(draw["scale"]) / 0.4)
    found = exported["log_likelihood"]["y"][0, 3].squeeze()
    np.testing.assert_allclose(found, law.logpdf(Y["rate"][1:]), atol=1e-4)
    assert len(import_arviz().summary(exported)) > 3
    import_arviz().loo(exported)

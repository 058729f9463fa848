import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import nlmacro as nm
from nlmacro.sampling.coefficients import WHOLE_SYSTEM
from tests.montecarlo import cases
from tests.processes import linear_data, quarterly, quick_fit


@pytest.mark.optimised
@pytest.mark.parametrize("prior", cases(["horseshoe", "minnesota"], ["minnesota"]))
def test_with_much_data_it_agrees_with_least_squares(prior):
    y = linear_data(20_000).reset_index(drop=True) * [1, 100, 0.01] + [0, 1000, 5]
    exog = pd.DataFrame({"oil": np.random.default_rng(1).normal(50, 10, len(y))})
    y["output"] += 0.05 * exog["oil"]
    ols = VAR(y, exog).fit(3)
    order = [*range(2, 11), 1]  # statsmodels has the constant and the regressor first
    posterior = quick_fit(nm.BVAR(3, prior, "constant"), y, exog, draws=300).posterior

    slopes, se = posterior["coefficients"], ols.stderr.to_numpy()[order].T
    gap = slopes.mean(["chain", "draw"]) - ols.params.to_numpy()[order].T
    assert (np.abs(gap) < 1.5 * se).all()  # shrinkage moves small coefficients by about one s.e.
    strong = np.abs(ols.tvalues.to_numpy()[order].T) > 15
    np.testing.assert_allclose((slopes.std(["chain", "draw"]) / se).values[strong], 1, atol=0.4)
    assert (
        np.abs(posterior["intercept"].mean(["chain", "draw"]) - ols.params.iloc[0].values)
        < 2 * ols.stderr.iloc[0].values
    ).all()
    np.testing.assert_allclose(
        posterior["covariance"].mean(["chain", "draw"]), ols.sigma_u, rtol=0.01
    )


def test_the_minnesota_prior_centres_persistent_series_on_a_random_walk():
    shocks = np.random.default_rng(0).standard_normal((300, 2))
    y = quarterly(np.column_stack([shocks[:, 0].cumsum(), shocks[:, 1]]), ["walk", "noise"])
    posterior = quick_fit(nm.BVAR(2, "minnesota", "constant"), y, draws=200).posterior
    # At a tightness of zero the coefficients are their prior mean.
    tightest = posterior.stack(k=["chain", "draw"]).sortby("own_tightness").isel(k=0)
    own = tightest["coefficients"].values[[0, 1], [0, 1]]
    np.testing.assert_allclose(own, [1, 0], atol=5 * float(tightest["own_tightness"]))
    assert tightest["own_tightness"] < 0.02


@pytest.mark.long
def test_an_outlier_is_found_and_kept_out_of_the_covariance():
    y = linear_data()
    clean = quick_fit(nm.BVAR(2, volatility="constant"), y, draws=200).covariance()[0]
    y.iloc[-1] += [9, -7, 8]
    fit = quick_fit(nm.BVAR(2), y, draws=200)
    scale = fit.posterior["outlier_scale"].mean(["chain", "draw"])
    assert scale.to_series().idxmax() == y.index[-1]
    assert scale[-1] > 5
    np.testing.assert_allclose(np.diag(fit.covariance().median("time")), np.diag(clean), rtol=0.15)

    by_draw = fit.posterior["outlier_scale"] ** 2 * fit.posterior["covariance"]
    np.testing.assert_allclose(fit.covariance(), by_draw.mean(["chain", "draw"]), rtol=1e-10)


@pytest.mark.optimised
@pytest.mark.parametrize("prior", cases(["minnesota", "horseshoe"], ["minnesota"]))
@pytest.mark.parametrize("volatility", cases(["constant", "outlier", "stochastic"], ["constant"]))
def test_a_large_system_mixes_when_its_errors_are_highly_correlated(prior, volatility):
    """Equation by equation, these chains would take hundreds of sweeps for one effective draw."""
    rng, y = np.random.default_rng(0), np.zeros((150, 12))
    for t in range(1, len(y)):
        y[t] = np.linspace(0, 0.7, 12) * y[t - 1] + rng.standard_normal() + rng.normal(0, 0.1, 12)
    fit = nm.BVAR(3, prior, volatility).fit(y, draws=400, warmup=100, progress=False)
    assert fit.posterior["coefficients"][0, 0].size > WHOLE_SYSTEM
    assert fit.converged

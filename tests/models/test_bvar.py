import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import nlmacro as nm
from tests.processes import linear_data, quarterly, quick_fit


@pytest.mark.parametrize("prior", ["horseshoe", "minnesota"])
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


def test_an_outlier_is_found_and_kept_out_of_the_covariance():
    y = linear_data(200)
    clean = quick_fit(nm.BVAR(3, volatility="constant"), y, draws=200).covariance()[0]
    y.iloc[-1] += [9, -7, 8]
    fit = quick_fit(nm.BVAR(3), y, draws=200)
    scale = fit.posterior["outlier_scale"].mean(["chain", "draw"])
    assert scale.to_series().idxmax() == y.index[-1]
    assert scale[-1] > 5
    np.testing.assert_allclose(np.diag(fit.covariance().median("time")), np.diag(clean), rtol=0.15)

    by_draw = fit.posterior["outlier_scale"] ** 2 * fit.posterior["covariance"]
    np.testing.assert_allclose(fit.covariance(), by_draw.mean(["chain", "draw"]), rtol=1e-10)

"""Five published studies on their own data, under the flat prior."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

import nlmacro as nm
from tests.montecarlo import critical

pytestmark = pytest.mark.long


@pytest.fixture
def read(real_data):
    return lambda name: nm.read_data(real_data / "svar" / name, missing=["123456789"])


def flat(y, lags, draws=2000, **options):
    return nm.BVAR(lags, "flat", "constant", **options).fit(y, draws=draws, progress=False)


def least_squares(y, lags):
    return VAR(y.to_numpy()).fit(lags)


def by_draw(fit):
    slopes, n = fit.posterior["coefficients"].to_numpy(), len(fit.data.columns)
    lags = slopes.reshape(-1, n, fit.model.lags, n).swapaxes(1, 2)
    return lags, fit.posterior["covariance"].to_numpy().reshape(-1, n, n)


def test_stock_and_watsons_variance_shares(read):
    y = read("SW2001_Data.xlsx")[["Inflation", "Unemployment", "Fed. Funds Rate"]]
    shares = flat(y, 4).variance_decomposition(horizon=11, draws=1000).draws[:, :, -1].mean("draw")
    np.testing.assert_allclose(shares.T, least_squares(y, 4).fevd(12).decomp[:, -1], atol=0.05)


def test_blanchard_and_quahs_responses(read):
    y = read("BQ1989_Data.xlsx")
    fit, ols = flat(y, 8, stable=True), least_squares(y, 8)
    draws = fit.girf(list(map(nm.LongRun, y)), horizon=40).draws.values[:, :, 0]

    def impacts(lags, covariance):
        total = np.linalg.inv(np.eye(2) - lags.sum(axis=-3))
        return np.linalg.solve(total, np.linalg.cholesky(total @ covariance @ total.mT))

    np.testing.assert_allclose(draws[:, :, 0].mT, impacts(*by_draw(fit)), atol=1e-8)
    closed = (ols.ma_rep(40) @ impacts(ols.coefs, ols.sigma_u)).transpose(2, 0, 1)
    # A posterior median of a nonlinear function is not that function at least squares.
    assert (np.abs(np.median(draws, axis=0) - closed) < 0.35 * draws.std(axis=0)).all()
    supply, demand = np.median(draws[..., 0].cumsum(axis=2), axis=0)
    assert supply[-1] > 0.3
    assert 1 <= np.abs(demand).argmax() <= 4
    assert abs(demand[-1]) < np.abs(demand).max() / 20


def test_gertler_and_karadis_impact_and_first_stage(read):
    y = read("GK2015_Data.xlsx")
    instrument = y.pop("FF4")
    errors, z = least_squares(y, 12).resid, instrument[12:].to_numpy()
    errors, z = errors[np.isfinite(z)], sm.add_constant(z[np.isfinite(z)])
    first = sm.OLS(errors[:, 2], z).fit(cov_type="HC1")
    two_stage = sm.OLS(errors, sm.add_constant(first.fittedvalues)).fit().params[1]
    shock = nm.Instrument(instrument, "1-year T-Bill")
    response = flat(y, 12).girf(shock, horizon=0, unit="1-year T-Bill")
    impact, error = response.quantiles(0.5)[0.5].to_numpy(), response.mc_error(0.5)[0.5].to_numpy()
    assert (np.abs(impact - two_stage) <= critical(3) * error + 1e-9).all()
    assert response.identification["first_stage_f"] == pytest.approx(first.fvalue, rel=0.02)


def policy(y, **options):
    _, deflator, commodities, _, reserves, rate = y
    signs = {deflator: "-", commodities: "-", reserves: "-", rate: "+"}
    return nm.Signs(signs, horizons=(0, 5), joint=True, **options)


def in_percent(y):
    return y * [100, 100, 100, 100, 100, 1]


def test_uhligs_responses(read):
    y = in_percent(read("Uhlig2005_Data.xlsx"))
    draws = flat(y, 12).girf(policy(y), horizon=60).draws.values[:, 0]
    assert 0.55 < np.mean(np.abs(draws[..., 0]) < 0.2) < 0.9
    median = np.median(draws, axis=0)
    np.testing.assert_allclose(median[[12, 60], 1], [-0.1, -0.4], atol=0.1)
    assert median[12:, 2].mean() == pytest.approx(-1.5, abs=0.5)


def test_october_1979_moves_the_response_of_output_down(read):
    y = in_percent(read("monetary.rda"))
    fit, volcker = flat(y, 12), nm.Narrative("1979-10", "+", "fedfunds")
    signs, both = (
        fit.girf(policy(y, narrative=events), horizon=36).draws.values[:, 0, 36, 0]
        for events in ([], [volcker])
    )
    assert np.mean(signs < 0) < 0.5
    assert np.mean(both < 0) > 0.8

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess

import nlmacro as nm
from nlmacro.simulation import responses
from tests import processes
from tests.montecarlo import assert_mean
from tests.processes import NAMES, THRESHOLD_COVARIANCE, linear_data, quick_fit, threshold_data

SIZES = [-3, 1, 2.5]


@pytest.mark.parametrize("shock", range(3))
def test_a_linear_black_box_equals_statsmodels(shock):
    y = linear_data()
    ols = VAR(y.to_numpy()).fit(3)
    fit = processes.linear_fit(y, ols.intercept, ols.coefs, ols.sigma_u)
    draws = fit.girf(nm.Cholesky(NAMES[shock]), SIZES, horizon=12).draws
    expected = np.multiply.outer(SIZES, ols.irf(12).orth_irfs[:, :, shock])
    np.testing.assert_allclose(draws[0], expected, atol=1e-12)


def test_each_draw_of_a_bvar_equals_statsmodels():
    fit = quick_fit(nm.BVAR(3), linear_data())
    draws = fit.girf(nm.Cholesky("prices"), SIZES, horizon=12).draws
    posterior = fit.posterior.stack(k=["chain", "draw"])
    for number in range(len(draws)):
        draw = posterior.isel(k=number)
        lags = draw["coefficients"].values.reshape(3, 3, 3).swapaxes(0, 1)
        expected = VARProcess(lags, None, draw["covariance"].values).orth_ma_rep(12)[:, :, 1]
        np.testing.assert_allclose(draws[number], np.multiply.outer(SIZES, expected), atol=1e-10)


@pytest.mark.optimised
@pytest.mark.parametrize("histories", [None, ["1801Q2"], slice("1805Q1", "1807Q4")], ids=str)
def test_a_threshold_process_equals_brute_force(histories):
    y, rng = threshold_data(), np.random.default_rng(0)
    start = (y.iloc[1:] if histories is None else y.loc[histories]).to_numpy()[:, None]
    found = processes.threshold_fit(y).girf(
        nm.Cholesky("stress"), SIZES, 5, histories, draws=400, paths=600 // len(start)
    )
    for size in SIZES:
        impact = size * np.linalg.cholesky(THRESHOLD_COVARIANCE)[:, 0]
        expected, se = processes.brute_force_response(
            processes.threshold_mean,
            THRESHOLD_COVARIANCE,
            start,
            impact,
            5,
            400_000 // len(start),
            rng,
        )
        np.testing.assert_allclose(found.draws.sel(size=size)[0, 0], impact)
        assert_mean(found.draws.sel(size=size)[:, 1:], expected, se)


def test_responses_depend_neither_on_batches_nor_on_the_other_sizes(monkeypatch):
    fit, shock = processes.threshold_fit(threshold_data()), nm.Cholesky("stress")
    whole = fit.girf(shock, [2], 5, paths=3).draws
    monkeypatch.setattr(responses, "BATCH", 100)
    in_blocks = fit.girf(shock, [0, 2], 5, paths=3).draws
    np.testing.assert_allclose(in_blocks.sel(size=[2]), whole, atol=1e-14)
    assert (in_blocks.sel(size=0) == 0).all()


def interacting(params, lags, exog):
    return exog[0] * lags[0]


def test_exogenous_inputs_follow_the_data_and_then_stay_put():
    y = processes.quarterly(np.zeros((5, 1)), ["x"])
    exog = pd.DataFrame({"gain": [9, 9, 9, 2, 3]}, y.index)
    fit = nm.from_draws(interacting, None, np.ones((1, 1, 1)), y, 1, exog=exog)
    found = fit.girf(nm.Cholesky("x"), horizon=4, histories="1980Q3", paths=20).draws
    np.testing.assert_allclose(found.squeeze(), [1, 2, 6, 18, 54])


def test_a_nonlinear_response_from_one_future_is_doubted():
    fit = processes.threshold_fit(threshold_data())
    with pytest.warns(nm.SimulationWarning, match="Raise `paths` to 200"):
        fit.girf(nm.Cholesky("stress"), horizon=5, histories="1801Q2")

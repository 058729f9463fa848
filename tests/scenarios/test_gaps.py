"""Gaps and quarterly series, against statsmodels' Kalman smoother."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import nlmacro as nm
from nlmacro.data.gaps import WEIGHTS
from nlmacro.data.sample import Gaps, observed_sample
from nlmacro.models import gibbs
from nlmacro.models.bvar import sampler
from nlmacro.models.standardised import Standardised
from nlmacro.sampling.equations import Precision
from nlmacro.sampling.missing import draw_cells
from tests.montecarlo import assert_mean, cases
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data, quick_fit
from tests.simulation.answers import known_bvar

Y = linear_data(90).set_axis(pd.period_range("2001-01", periods=90, freq="M"))
RULES = {
    "growth": [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3],
    "mean": [1 / 3] * 3,
    "sum": [1] * 3,
    "last": [1],
}


def with_gaps(y=Y):
    y = y.copy()
    y.iloc[20:24], y.iloc[40, 1], y.iloc[42, 2], y.iloc[-2:, 1] = [np.nan] * 4
    return y


def by_quarter(y, rule):
    weights = RULES[rule]
    output = Y["output"].rolling(len(weights)).apply(lambda months: months @ weights)
    return y.assign(output=output.where(y.index.month % 3 == 0))


def smoothed(y, weights, first_mean, first_variance, scales=1.0):
    """Means and variances of each cell. The state has a period and the four before it."""
    model = KalmanSmoother(3, 15, 3)
    model.bind(np.ascontiguousarray(y.to_numpy()))
    design, transition = np.eye(3, 15), np.repeat(np.eye(15, k=-3)[..., None], len(y), 2)
    design[0, : 3 * len(weights) : 3] = weights
    transition[:3, :9, 2:] = np.hstack(LAGS)[..., None]
    intercept, noise = np.zeros((15, len(y))), np.zeros((3, 3, len(y)))
    intercept[:3, :2], intercept[:3, 2:] = first_mean[1:].T, INTERCEPT[:, None]
    noise[..., :2] = np.diag(first_variance)[..., None]
    noise[..., 2:-1] = COVARIANCE[..., None] * np.square(scales)
    model["design"], model["transition"], model["selection"] = design, transition, np.eye(15, 3)
    model["state_intercept"], model["state_cov"] = intercept, noise
    model.initialize_known(np.pad(first_mean[0], (0, 12)), np.diag(np.pad(first_variance, (0, 12))))
    found = model.smooth()
    return found.smoothed_state[:3].T, np.diagonal(found.smoothed_state_cov)[:, :3]


def assert_moments(draws, mean, variance):
    is_drawn = variance > 1e-9
    np.testing.assert_allclose(draws[:, ~is_drawn] - mean[~is_drawn], 0, atol=1e-6)
    standard = (draws - mean)[:, is_drawn] / variance[is_drawn] ** 0.5
    assert_mean(standard, 0)
    assert_mean(standard**2, 1)


@pytest.mark.parametrize("rule", cases([None, *WEIGHTS], ["growth"]))
def test_a_bvars_draw_of_its_gaps_at_known_parameters(rule, x64):
    y = with_gaps() if rule is None else by_quarter(with_gaps(), rule)
    y.iloc[1, 2], scales = np.nan, np.random.default_rng(0).choice([1.0, 1, 1, 3], len(y) - 3)
    sample = observed_sample(y, None, 3, gaps=Gaps("draw", rule and {"output": rule}))
    cells, series = sampler.Gaps.of(Standardised(sample)).cells, sample.filled
    residuals = sample.y - INTERCEPT - sample.x @ np.hstack(LAGS).T
    precision = Precision(np.linalg.inv(COVARIANCE)[None], scales[None] ** -2)
    given = jax.device_put((series, cells, np.hstack(LAGS), residuals, precision, np.ones((3, 3))))
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.jit(lambda: jax.lax.map(lambda key: draw_cells(key, *given), keys))())
    expected = smoothed(y, RULES[rule or "last"], np.ones((3, 3)), np.ones(3), scales)
    assert_moments(draws, *expected)


def test_a_model_that_skips_gaps_draws_them_given_what_follows():
    y, known = with_gaps(), known_bvar(Y, INTERCEPT, LAGS, COVARIANCE)
    posterior = known.posterior.isel(draw=[0] * 2000)
    fit = nm.Fit(known.model, observed_sample(y, None, 3, gaps=Gaps("skip")), posterior)
    longer = y.reindex(pd.period_range(y.index[0], periods=92))
    mean, variance = smoothed(longer, [1], np.zeros((3, 3)), np.ones(3))
    assert_moments(fit.imputed().draws.values, mean[:90], variance[:90])
    assert_moments(fit.forecast(2).draws.values, mean[90:], variance[90:])
    mean, variance = smoothed(
        longer.where(longer.index.to_series() <= "2004-07", axis=0),
        [1],
        np.zeros((3, 3)),
        np.ones(3),
    )
    assert_moments(fit.forecast(2, origin="2004-07").draws.values, mean[43:45], variance[43:45])


MODELS = {
    "conjugate": nm.BVAR(3, "conjugate"),
    "volatile": nm.BVAR(3, "minnesota", "stochastic"),
    "horseshoe": nm.BVAR(3, stable=True),
    "forest": nm.BARTVAR(2, trees=20, linear="minnesota", volatility="stochastic"),
    "gp": nm.GPVAR(2, linear="minnesota"),
    "paper's gp": nm.GPVAR(2),
    "st": nm.STVAR(2, transition=nm.Transition("rate")),
}


@pytest.mark.parametrize("name", cases(MODELS, []))
def test_every_model_fits_forecasts_and_is_saved_with_gaps(name, tmp_path):
    model, y = MODELS[name], with_gaps()
    with pytest.raises(nm.InputError, match="missing='allow'"):
        model.fit(y)
    if isinstance(model, nm.BVAR):
        fit = quick_fit(model, y, missing="allow")
    else:
        with pytest.warns(nm.DataWarning, match=r"13 of 88 rows are left out"):
            fit = quick_fit(model, y, missing="allow")
    fit.save(tmp_path / "fit.nc")
    loaded, draws = nm.load(tmp_path / "fit.nc"), fit.imputed().draws
    pd.testing.assert_frame_equal(loaded.data, y, check_freq=False, check_names=False)
    np.testing.assert_array_equal(loaded.imputed().draws, draws)
    is_gap = y.isna().to_numpy()
    assert (draws.values[:, ~is_gap] == y.values[~is_gap]).all()
    standard = ((Y.values - draws.mean("draw")) / draws.std("draw")).values[is_gap]
    assert 0.3 < np.mean(standard**2) < 3
    np.testing.assert_array_equal(loaded.forecast(3).draws, fit.forecast(3).draws)
    assert fit.forecast(3).draws.indexes["time"][0] == y.index[-1] + 1
    parts = fit.historical_decomposition().draws.sum("source")
    np.testing.assert_allclose(parts, draws.sel(time=parts["time"]), atol=1e-6)
    assert np.isfinite(fit.girf(nm.Cholesky("rate"), horizon=3).draws).all()
    assert fit.imputed().plot().axes
    assert fit.plot().axes
    assert fit.forecast(3).plot().axes
    assert "not observed" in repr(fit)


@pytest.mark.parametrize("rule", cases(WEIGHTS, ["growth"]))
def test_a_nowcast_adds_up_the_drawn_months(rule, tmp_path):
    y = by_quarter(Y, rule)[:-1]
    y.loc["2008-03", "output"] = np.nan
    fit = quick_fit(nm.BVAR(3, "conjugate"), y, quarterly={"output": rule}, draws=200)
    fit.save(tmp_path / "fit.nc")
    fit, weights = nm.load(tmp_path / "fit.nc"), RULES[rule]
    pd.testing.assert_frame_equal(fit.data, y, check_freq=False, check_names=False)
    months = np.hstack([fit.imputed().draws, fit.forecast(4).draws])[..., 0]
    quarters = pd.DataFrame(months.T).rolling(len(weights)).apply(np.dot, True, args=(weights,))
    given = y["output"].dropna()
    np.testing.assert_allclose(
        quarters.iloc[Y.index.get_indexer(given.index)].sub(given.values, axis=0), 0, atol=1e-9
    )
    nowcast = fit.nowcast(ahead=1)
    assert list(map(str, nowcast.draws.indexes["time"])) == ["2008Q1", "2008Q2", "2008Q3"]
    np.testing.assert_allclose(nowcast.draws[..., 0], quarters.iloc[[86, 89, 92]].T, atol=1e-9)
    assert "2008Q2" in repr(nowcast)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.* need a named shock")  # some rotations hardly move the rate
def test_a_nowcast_joins_each_future_to_the_past_of_its_own_draw():
    y = by_quarter(Y, "sum")[:-1]
    fit = quick_fit(nm.BVAR(3, "conjugate"), y, quarterly={"output": "sum"}, draws=200)
    shock = nm.Signs({"rate": "+", "prices": "-"}, horizons=(0, 1), joint=True)
    scenario = nm.Scenario().fix("rate", [1.0]).driven_by(shock)
    future = fit.forecast(1, scenario)
    assert (future._sources.draw != np.arange(400)).any()
    past = fit.imputed().draws.values[future._sources.draw, -2:, 0].sum(axis=1)
    found = fit.nowcast(0, scenario).draws[:, -1, 0]
    np.testing.assert_allclose(found, past + future.draws[:, 0, 0], atol=1e-9)


@pytest.mark.long
def test_with_gaps_the_sampler_reads_the_regressors_of_the_data(x64):
    trending = with_gaps() + np.arange(len(Y))[:, None] * [0.3, -0.1, 0] + [100, 0, 5]
    model = nm.BVAR(3, "minnesota")
    data = Standardised(model.check(trending, missing="allow"))
    (term,), gaps = model.terms(data), sampler.Gaps.of(data)
    blank = dataclasses.replace(term, x=jnp.asarray(term.x).at[:, :9].set(0))
    parts = gibbs.Parts(data.sample.padded(data.y), (blank,), model.errors(data), None)
    found = sampler.Data(parts, data.lag_units, None, gaps, False).completed(gaps.series)
    np.testing.assert_allclose(found.terms[0].x[: len(data.x), :9], data.x, atol=1e-12)

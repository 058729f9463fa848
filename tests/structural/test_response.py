"""Groups of histories, held variables, asymmetry and variance decompositions."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import nlmacro as nm
from tests import processes
from tests.montecarlo import assert_mean, critical
from tests.processes import (
    COVARIANCE,
    INTERCEPT,
    LAGS,
    THRESHOLD_COVARIANCE,
    linear_data,
    linear_fit,
    threshold_mean,
)
from tests.simulation.answers import known_bvar, volatile_fit

Y = linear_data()
MODEL = Y, INTERCEPT, LAGS, COVARIANCE
STATES = processes.threshold_data(13)
THRESHOLD = processes.threshold_fit(STATES)
STRESS = nm.Cholesky("stress")
THRESHOLD_ROOT = np.linalg.cholesky(THRESHOLD_COVARIANCE)


@pytest.fixture(scope="module")
def by_history():
    return THRESHOLD.girf(STRESS, [2, -2, 4], 3, draws=200, paths=100, by="history")


def brute_force(period, impact, futures=200_000):
    start, rng = STATES.loc[[period]].to_numpy()[:, None], np.random.default_rng(0)
    model = threshold_mean, THRESHOLD_COVARIANCE
    return processes.brute_force_response(*model, start, impact, 3, futures, rng)


@pytest.mark.optimised
def test_each_history_has_its_own_response(by_history):
    assert by_history.draws.dims == ("draw", "history", "size", "horizon", "variable")
    for period in (STATES["stress"][1:].idxmin(), STATES["stress"][1:].idxmax()):
        found = by_history.select(str(period)).draws.sel(size=2)[:, 1:]
        assert_mean(found, *brute_force(period, 2 * THRESHOLD_ROOT[:, 0]))


@pytest.mark.optimised
def test_groups_average_their_histories(by_history):
    def grouped(by):
        return THRESHOLD.girf(STRESS, [2, -2, 4], 3, draws=200, paths=100, by=by).draws

    each, periods = by_history.draws, STATES.index[1:]
    tense = STATES["stress"] > 0
    for found, groups in [
        (grouped("year"), {year: periods.year == year for year in periods.year.unique()}),
        (grouped(tense), {False: ~tense[1:].values, True: tense[1:].values}),
        (
            grouped({"late": slice("1802Q1", None), "all": None}),
            {"late": periods.year > 1801, "all": periods.year > 0},
        ),
    ]:
        assert list(found.indexes[found.dims[1]]) == list(groups)
        for at, members in enumerate(groups.values()):
            np.testing.assert_allclose(found[:, at], each[:, members].mean("history"), atol=1e-12)


def test_asymmetry_equals_the_papers_formulas_on_brute_force(by_history):
    period = STATES.index[5]
    (up, se), (down, _), (large, _) = (
        brute_force(period, size * THRESHOLD_ROOT[:, 0], 1_000_000) for size in (2, -2, 4)
    )
    for response in (by_history, by_history.normalise()):
        scale = 1 if response is by_history else 2
        for other, gap in [(-2, up + down), (4, up - large / 2)]:
            found = scale * response.asymmetry(2, other).draws.sel(
                history=period, variable="activity"
            )
            expected = [np.abs(gap[:, 1]).max(), np.abs(gap[:, 1].sum())]
            assert min(expected) > 0.2
            assert_mean(found, expected, 2 * se[:, 1].sum())


@pytest.mark.parametrize("fit", [known_bvar, linear_fit], ids=["closed form", "black box"])
def test_a_linear_model_has_no_asymmetry_and_the_usual_decomposition(fit):
    ols = VAR(Y.to_numpy()).fit(3)
    fit, late = fit(Y, ols.intercept, ols.coefs, ols.sigma_u), slice("2008Q1", None)
    response = fit.girf(nm.Cholesky("output"), [1, -1, 3], 6, late, paths=20, by="history")
    for other in (-1, 3):
        assert response.asymmetry(1, other).draws.shape == (1, 8, 2, 3)
        assert response.asymmetry(1, other).draws.max() < 1e-13
    np.testing.assert_allclose(response.normalise().draws.std("size"), 0, atol=1e-14)
    with pytest.warns(nm.DataWarning, match="'output', 'prices', 'rate' are not known"):
        summed = response.cumulate()
    np.testing.assert_allclose(summed.draws[0, 0, 0], ols.irf(6).orth_cum_effects[..., 0])

    shares = fit.variance_decomposition(None, 6, late, draws=1).draws
    np.testing.assert_allclose(
        shares[0].transpose("variable", "horizon", "shock"), ols.fevd(7).decomp, atol=1e-12
    )
    order = ["rate", "output", "prices"]
    shares = fit.variance_decomposition(None, 6, late, order=order[:1], draws=1).draws
    expected = VAR(Y[order].to_numpy()).fit(3).fevd(7).decomp
    np.testing.assert_allclose(shares.sel(variable=order, shock=order)[0].T, expected, atol=1e-10)

    impact = np.array([-1.0, 0.3, -2.0])
    shares = fit.variance_decomposition(nm.Impact(impact), 6, late, draws=1).draws
    own = np.cumsum((ols.ma_rep(6) @ impact) ** 2, axis=0) / (
        impact @ np.linalg.solve(ols.sigma_u, impact)
    )
    expected = own / np.diagonal(ols.mse(7), axis1=1, axis2=2)
    np.testing.assert_allclose(shares[0], [expected, 1 - expected])


@pytest.mark.optimised
def test_a_nonlinear_decomposition_pools_the_histories_squared_responses():
    periods, squares = STATES.index[[2, 5]], 0
    for period in periods:
        later = [brute_force(period, -2 * impact, 1_000_000)[0] for impact in THRESHOLD_ROOT.T]
        responses = np.concatenate([-2 * THRESHOLD_ROOT.T[:, None], later], axis=1)
        squares += np.cumsum(responses**2, axis=1)
    found = THRESHOLD.variance_decomposition(None, 3, periods, size=-2, draws=20, paths=5000).draws
    # A share moves by less than the error of the responses, which is 0.002 in the brute force.
    assert_mean(found, squares / squares.sum(axis=0), 0.002)


def wiggle(params, lags):
    return jnp.array([lags[0, 0], jnp.sin(8 * lags[0, 0])])


@pytest.mark.optimised
def test_a_shock_without_an_expected_effect_gets_no_share_from_noise():
    """From the second step on, `a` moves `b` in every future, and on average not at all."""
    y = processes.quarterly(np.zeros((402, 2)), ["a", "b"])
    fit = nm.from_draws(wiggle, None, np.eye(2)[None], y, 2)
    shares = fit.variance_decomposition(None, 10, size=np.pi / 8, draws=200, paths=4).draws
    own = (np.pi / 8) ** 2
    uncorrected = 9 * 2 / 4 / (own + 9 * 2 / 4)
    assert uncorrected > 0.9
    # The corrected squares have mean zero and this error, of which the positive part is left.
    error = np.sqrt(9 * 4 * (2 / 4) ** 2 / 400)
    assert shares.sel(shock="a", variable="b", horizon=10).mean() < error / (own + error)


def test_the_reported_noise_is_the_spread_of_identical_draws():
    response = THRESHOLD.girf(STRESS, 2, 3, draws=2000, paths=3)
    later = {"horizon": [2, 3], "variable": "activity"}
    ratio = response.noise.sel(later) ** 2 / response.draws.sel(later).var("draw")
    # Each variance has a relative error of sqrt(2 / draws). Odd `paths` let a little of the
    # differences between histories in, which can only overstate the noise.
    assert (ratio > 1 - critical(2) * np.sqrt(4 / 2000)).all()
    even = THRESHOLD.girf(STRESS, 2, 3, draws=2000, paths=4)
    ratio = even.noise.sel(later) ** 2 / even.draws.sel(later).var("draw")
    np.testing.assert_allclose(ratio, 1, atol=critical(2) * np.sqrt(4 / 2000))
    assert "Simulation noise is" in repr(even)


def test_asymmetry_that_is_only_noise_is_doubted():
    y = processes.quarterly(np.zeros((42, 2)), ["a", "b"])
    fit = nm.from_draws(wiggle, None, np.eye(2)[None], y, 2)
    response = fit.girf(nm.Cholesky("a"), [np.pi / 8, -np.pi / 8], 4, draws=1000, paths=2)
    with pytest.warns(nm.SimulationWarning, match="asymmetry of b"):
        asymmetry = response.asymmetry(np.pi / 8, -np.pi / 8)
    found = asymmetry.draws.sel(variable="b")
    assert_mean(
        found, asymmetry.noise.sel(variable="b").values, found.std("draw").values / 1000**0.5
    )


@pytest.mark.parametrize("fit", [known_bvar, linear_fit], ids=["closed form", "black box"])
@pytest.mark.parametrize("held", [[2], [1, 2]], ids=str)
def test_held_variables_in_a_linear_model(fit, held):
    free = np.setdiff1d(range(3), held)
    slopes = COVARIANCE[free][:, held] @ np.linalg.inv(COVARIANCE[held][:, held])
    lags = np.zeros((3, 3))
    lags[0, free] = np.linalg.cholesky(COVARIANCE)[free, 0]
    expected = [lags[0]]
    for _ in range(5):
        gap, response = np.einsum("lij,lj->i", LAGS, lags), np.zeros(3)
        response[free] = gap[free] - slopes @ gap[held]
        expected.append(response)
        lags = np.vstack([response, lags[:2]])
    fit, shock = fit(*MODEL), nm.Cholesky("output")
    restricted = fit.girf(shock, 1, 5, None, Y.columns[held])
    np.testing.assert_allclose(restricted.draws[0, 0], expected, atol=1e-12)
    assert (restricted.draws[..., held] == 0).all()
    unrestricted = fit.girf(shock, 1, 5)
    xr.testing.assert_equal(
        unrestricted.difference(restricted).draws, unrestricted.draws - restricted.draws
    )


def test_a_held_variable_under_volatility_equals_brute_force():
    """The shocked path takes the baseline's `a`, and draws `b` afresh given it."""
    rng, count, root = np.random.default_rng(0), 1_000_000, THRESHOLD_ROOT
    baseline, latent, gaps = np.zeros((count, 2)), 0, []
    shocked = baseline + 2 * root[:, 1]
    for _ in range(3):
        latent = 0.8 * latent + 0.15 * rng.standard_normal((count, 2))
        scale = np.exp(latent) * (1 + 0.3 * np.tanh(baseline[:, :1]))
        baseline = 0.7 * baseline - latent + scale * rng.standard_normal((count, 2)) @ root.T
        mean, errors = 0.7 * shocked - latent, scale * rng.standard_normal((count, 2))
        errors[:, 0] = baseline[:, 0] - mean[:, 0]
        gaps.append((shocked := mean + errors @ root.T) - baseline)
    gaps = np.stack(gaps, axis=1)
    found = volatile_fit(THRESHOLD_COVARIANCE).girf(nm.Cholesky("b"), 2, 3, None, "a", 50, 200)
    assert_mean(found.draws[:, 0, 1:], gaps.mean(axis=0), gaps.std(axis=0) / np.sqrt(count))


def test_a_held_variable_in_a_threshold_process_equals_brute_force():
    rng, count, period = np.random.default_rng(0), 1_000_000, STATES.index[5]
    baseline, gaps = np.tile(STATES.loc[period], (count, 1)), []
    shocked, (_, cross), (_, variance) = baseline + np.array([2, 0]), *THRESHOLD_COVARIANCE
    for _ in range(3):
        baseline = (
            threshold_mean(baseline[:, None]) + rng.standard_normal((count, 2)) @ THRESHOLD_ROOT.T
        )
        mean = threshold_mean(shocked[:, None])
        stress = mean[:, 0] + cross / variance * (baseline[:, 1] - mean[:, 1])
        stress += np.sqrt(1 - cross**2 / variance) * rng.standard_normal(count)
        gaps.append((shocked := np.column_stack([stress, baseline[:, 1]])) - baseline)
    gaps = np.stack(gaps, axis=1)
    found = THRESHOLD.girf(STRESS, 2, 3, period, ["activity"], 100, 200).draws[:, 0, 1:]
    assert_mean(found, gaps.mean(axis=0), gaps.std(axis=0) / np.sqrt(count))


def test_cumulating_gives_the_response_of_each_level():
    raw = np.exp(Y.cumsum() / 100)
    y = nm.transform(raw, {"output": "annualized", "prices": "yoy", "rate": "level"})
    response = known_bvar(y, *MODEL[1:]).girf(nm.Cholesky("output"), horizon=9)
    level = response.cumulate().to_frame().set_axis(pd.period_range("2000Q1", periods=10, freq="Q"))
    level = level.reindex(pd.period_range("1999Q1", level.index[-1]), fill_value=0)
    level[["output", "prices"]] = np.exp(level[["output", "prices"]] / 100)
    np.testing.assert_allclose(
        nm.transform(level, y.attrs["transforms"]), response.draws[0, 0], atol=1e-10
    )


def test_cumulating_leaves_series_alone_whose_units_are_not_known():
    y = Y.copy()
    y.attrs["transforms"] = {"output": "annualized"}
    response = known_bvar(y, *MODEL[1:]).girf(nm.Cholesky("output"), horizon=4)
    with pytest.warns(nm.DataWarning, match=r"'prices', 'rate' are not known.+left as they are"):
        np.testing.assert_array_equal(response.cumulate().draws[..., 1:], response.draws[..., 1:])
    found = response.cumulate({"output": "annualized", "prices": "diff", "rate": "level"}).draws
    summed = response.draws.cumsum("horizon")
    np.testing.assert_allclose(found[..., :2], summed[..., :2] / [4, 1])
    np.testing.assert_allclose(found[..., 2], response.draws[..., 2])

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import nlmacro as nm
from tests.models.st.answers import (
    INTERCEPT,
    ROOT,
    SLOPES,
    TRANSITION,
    one_draw,
    st_data,
    transition_of,
)
from tests.montecarlo import assert_mean, assert_same_distribution, assert_same_mean
from tests.processes import quarterly, quick_fit

Y, SHOCK = st_data()
GAMMA, C, PSI = 4.0, -0.2, 1.0
RAW = transition_of(Y)
WEIGHT = expit(GAMMA * ((RAW - RAW.mean()) / RAW.std() - C))
VARIANCE = WEIGHT + np.exp(PSI) * (1 - WEIGHT)
POLICY = nm.Cholesky("rate")
IMPACT = ROOT[:, 1] * np.sqrt(VARIANCE.mean())


@pytest.fixture(scope="module")
def fit():
    return one_draw(quick_fit(nm.STVAR(1, TRANSITION, gamma=GAMMA, c=C, psi=PSI), Y, SHOCK))


def simulate(history, shocks, count, rng):
    """Paths that follow two rows of history, oldest first."""
    rows = [np.broadcast_to(row, (count, 2)) for row in history]
    for shock in shocks:
        z = ((rows[-1] + rows[-2])[:, :1] / 2 - RAW.mean()) / RAW.std()
        g, x = expit(GAMMA * (z - C)), np.column_stack([rows[-1], np.full(count, shock)])
        high, low = INTERCEPT[:, None] + x @ SLOPES.swapaxes(1, 2)
        errors = np.sqrt(g + np.exp(PSI) * (1 - g)) * rng.standard_normal((count, 2)) @ ROOT.T
        rows.append(g * high + (1 - g) * low + errors)
    return np.stack(rows[2:], axis=1)


def test_fitted_values_weights_and_covariances(fit):
    x, g = np.hstack([Y.shift(), SHOCK])[2:], WEIGHT.to_numpy()[2:, None]
    high, low = INTERCEPT[:, None] + x @ SLOPES.swapaxes(1, 2)
    np.testing.assert_allclose(fit.fitted()[0, 0], g * high + (1 - g) * low)
    np.testing.assert_allclose(fit.regime_weight().draws[0, 0], g)
    np.testing.assert_allclose(
        fit.covariance(), np.multiply.outer(VARIANCE.values[2:], ROOT @ ROOT.T)
    )


@pytest.mark.optimised
def test_forecasts_and_scenarios_recompute_the_transition(fit):
    rng, shocks = np.random.default_rng(0), np.array([0.5, 0.0, -0.5, 0.0])
    reference = simulate(Y.values[-2:], shocks, 400_000, rng)
    assert_same_distribution(fit.forecast(4, draws=20_000, exog=shocks).draws.values, reference)

    limit = np.quantile(reference[:, -1, 0], 0.02)
    slump = nm.Scenario().between("output", None, [np.nan] * 3 + [limit])
    found = fit.forecast(4, slump, draws=12 * 400, exog=shocks).draws.values[::12]
    assert_same_distribution(found, reference[reference[:, -1, 0] < limit])


def responses(fit, shock, size, period, **options):
    settings = {"draws": 200, "paths": 50} | options
    return fit.girf(shock, size, 4, period, **settings).draws.values[:, 0]


@pytest.mark.parametrize("size", [-4, 4])
def test_a_shock_can_change_the_regime(fit, size):
    rng, at = np.random.default_rng(0), 30
    history, later = Y.values[at - 1 : at + 1], SHOCK.values[at + 1 : at + 5, 0]
    gap = simulate(history + np.outer([0, 1], size * IMPACT), later, 200_000, rng)
    gap -= simulate(history, later, 200_000, rng)
    found = responses(fit, POLICY, size, Y.index[at])
    np.testing.assert_allclose(found[:, 0].mean(axis=0), size * IMPACT, atol=1e-12)
    assert_same_mean(found[:, 1:], gap)


@pytest.mark.parametrize("regime", ["high", "low", "initial"])
def test_a_held_regime_is_a_linear_model(fit, regime):
    g = {"high": 1, "low": 0, "initial": WEIGHT.iloc[30]}[regime]
    slopes = g * SLOPES[0] + (1 - g) * SLOPES[1]
    powers = np.array([np.linalg.matrix_power(slopes[:, :2], step) for step in range(5)])
    for shock, impact in [
        (POLICY, IMPACT),
        (nm.Exogenous("shock"), slopes[:, 2] * SHOCK.values[2:].std()),
    ]:
        response = fit.girf(shock, 2, 4, Y.index[30], hold_regime=regime)
        np.testing.assert_allclose(response.draws[0, 0], 2 * powers @ impact, atol=1e-12)
        assert "held" in repr(response)


@pytest.mark.long
def test_holding_the_regime_leaves_the_shock_as_it_is():
    y, shock = st_data(400)
    fit, instrument = quick_fit(nm.STVAR(1, TRANSITION), y), nm.Instrument(shock["shock"], "rate")
    free, held = (fit.girf(instrument, horizon=0, hold_regime=r).draws for r in (None, "high"))
    np.testing.assert_array_equal(free, held)


def test_holding_a_regime_that_was_never_near_warns(fit):
    with pytest.warns(nm.ModelWarning, match="never weighs more than 0.[56]"):
        one_draw(fit, gamma=0.2).girf(POLICY, horizon=4, hold_regime="low")


def test_an_observed_shocks_impact_depends_on_the_state(fit):
    shock, g = nm.Exogenous("shock"), WEIGHT.to_numpy()[2:, None]
    impacts = fit.girf(shock, 2, 0, unit="shock", by="history").draws[0, :, 0, 0]
    expected = 2 * (g * SLOPES[0, :, 2] + (1 - g) * SLOPES[1, :, 2])
    np.testing.assert_allclose(impacts, expected, atol=1e-12)
    by_regime = fit.girf(shock, 2, 0, unit="shock", by="regime").draws[0, :, 0, 0]
    np.testing.assert_allclose(by_regime.sel(group="low regime"), expected[g[:, 0] < 0.5].mean(0))

    rng, at = np.random.default_rng(0), 30
    history, later = Y.values[at - 1 : at + 1], SHOCK.values[at + 1 : at + 5, 0]
    gap = simulate(history + np.outer([0, 1], expected[at - 2]), later, 200_000, rng)
    gap -= simulate(history, later, 200_000, rng)
    assert_same_mean(responses(fit, shock, 2, Y.index[at], unit="shock")[:, 1:], gap)


def test_an_outside_series_moves_the_regime_a_period_later():
    outside = quarterly(np.random.default_rng(1).standard_normal(80), ["stress"])
    model = nm.STVAR(1, nm.Transition("stress", 1), gamma=GAMMA, c=C, psi=PSI)
    fit = one_draw(quick_fit(model, Y, pd.concat([outside, SHOCK], axis=1)))
    assert list(fit.posterior.indexes["regressor"]) == ["output.l1", "rate.l1", "shock"]

    future = quarterly([[3.0, 1.0], [-3.0, 0.0], [np.nan, -1.0]], ["stress", "shock"], "2000Q1")
    change = pd.concat([outside, future])["stress"].diff().shift()
    g = expit(GAMMA * ((change - change[:80].mean()) / change[:80].std() - C))
    np.testing.assert_allclose(fit.regime_weight().draws[0, 0, :, 0], g[2:80])
    means = [Y.values[-1]]
    for weight, shock in zip(g[80:], future["shock"], strict=True):
        means.append([weight, 1 - weight] @ (INTERCEPT + SLOPES @ [*means[-1], shock]))
    assert_mean(fit.forecast(3, draws=20_000, exog=future).draws, np.array(means[1:]))
    gaps = [ROOT[:, 1] * np.sqrt(np.mean(g[2:80] + np.exp(PSI) * (1 - g[2:80])))]
    for weight in g[31:35]:
        gaps.append((weight * SLOPES[0] + (1 - weight) * SLOPES[1])[:, :2] @ gaps[-1])
    np.testing.assert_allclose(responses(fit, POLICY, 1, Y.index[30], draws=1)[0], gaps, atol=1e-12)
    past = fit.forecast(1, draws=20_000, origin=Y.index[30]).draws[:, 0]
    assert_mean(past, fit.fitted()[0, 0, 29].to_numpy())
    with pytest.raises(nm.InputError, match="needs 'stress' in 2000Q1, 2000Q2"):
        fit.forecast(3, exog=future[["shock"]])

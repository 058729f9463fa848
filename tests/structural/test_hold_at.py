"""Holding a variable at the baseline's one-step mean, as Pfarrhofer and Stelzer do."""

import jax.numpy as jnp
import numpy as np
import pytest

import nlmacro as nm
from tests import processes
from tests.montecarlo import assert_mean, critical, z_scores
from tests.processes import COVARIANCE, NAMES, linear_data, quick_fit

HELD, STEPS, SIZE = 2, 4, 1.5
SHOCK = nm.Cholesky("output")


def kinked(params, lags, xp=jnp):
    """Prices feel the rate's distance from zero, so it matters whether a held rate still varies."""
    output, prices, rate = (lags[..., 0, at] for at in range(3))
    means = [0.6 * output - 0.3 * rate, 0.4 * prices + xp.abs(rate), 0.5 * rate + xp.tanh(output)]
    return xp.stack(means, axis=-1)


def brute_force(start, futures, rng):
    """Differences of independent paths. The shocked one is drawn given its held value."""
    slopes = COVARIANCE[HELD] / COVARIANCE[HELD, HELD]
    rest = COVARIANCE - np.outer(slopes, COVARIANCE[HELD])
    history = np.tile(start, (futures, 1, 1))
    baseline, means = processes.simulate(
        lambda lags: kinked(None, lags, np), COVARIANCE, history, STEPS, rng
    )
    impact = SIZE * np.linalg.cholesky(COVARIANCE)[:, 0] * (np.arange(3) != HELD)
    shocked = [history[:, 0] + impact]
    for step in range(STEPS):
        mean = kinked(None, shocked[-1][:, None], np)
        mean += np.outer(means[:, step, HELD] - mean[:, HELD], slopes)
        shocked.append(mean + rng.multivariate_normal(np.zeros(3), rest, futures))
    gaps = np.stack(shocked[1:], axis=1) - baseline
    return gaps.mean(axis=0), gaps.std(axis=0) / np.sqrt(futures)


def test_a_nonlinear_process_equals_brute_force():
    y = processes.quarterly(np.full((3, 3), 0.1))
    fit = nm.from_draws(kinked, None, COVARIANCE[None], y, 1)
    expected, se = brute_force(y.to_numpy()[-1:], 200_000, np.random.default_rng(0))
    at_mean, on_path = (
        fit.girf(SHOCK, SIZE, STEPS, y.index[-1:], "rate", 200, 200, hold_at=where)
        for where in ("mean", "path")
    )
    assert_mean(at_mean.draws[:, 0, 1:], expected, se)
    assert not at_mean.draws.sel(variable="rate").any()
    assert np.abs(z_scores(on_path.draws[:, 0, 1:], expected, se)).max() > critical(expected.size)
    assert "holding rate at the baseline's mean" in repr(at_mean)


def closed_form(lags, covariance):
    """Each period's response, less its regression on the held variable's."""
    slopes = covariance[HELD] / covariance[HELD, HELD]
    gaps = [np.zeros(3)] * len(lags)
    gaps.append(SIZE * np.linalg.cholesky(covariance)[:, 0] * (np.arange(3) != HELD))
    for _ in range(STEPS):
        free = sum(matrix @ gap for matrix, gap in zip(lags, gaps[::-1], strict=False))
        gaps.append(free - slopes * free[HELD])
    return np.array(gaps[len(lags) :])


def test_a_linear_black_box_has_the_closed_form_on_average():
    fit = processes.linear_fit(linear_data())
    found = fit.girf(SHOCK, SIZE, STEPS, hold="rate", draws=200, hold_at="mean")
    assert_mean(found.draws[:, 0], closed_form(processes.LAGS, COVARIANCE))


def test_a_bvar_has_it_exactly():
    fit = quick_fit(nm.BVAR(1, volatility="constant"), linear_data())
    found = fit.girf(SHOCK, SIZE, STEPS, hold="rate", hold_at="mean")
    draw = fit.posterior.isel(chain=0, draw=0)
    expected = closed_form(draw["coefficients"].to_numpy()[None], draw["covariance"].to_numpy())
    np.testing.assert_allclose(found.draws[0, 0], expected, atol=1e-12)


def test_an_unknown_way_to_hold_is_refused():
    with pytest.raises(nm.InputError, match=r"hold_at.*'mean'"):
        processes.linear_fit(linear_data()).girf(SHOCK, hold=NAMES[HELD], hold_at="means")

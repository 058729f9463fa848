"""Each scheme against its own formula, on a linear model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess

import nlmacro as nm
from nlmacro.structural.instrument import first_stage
from tests import processes
from tests.montecarlo import FALSE_ALARM, assert_mean, assert_same_distribution, critical
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data
from tests.simulation.answers import known_bvar

Y = linear_data()
FIT = known_bvar(Y, INTERCEPT, LAGS, COVARIANCE)
MOVING_AVERAGE = VARProcess(LAGS, None, COVARIANCE).ma_rep(4)
ROOT = np.linalg.cholesky(COVARIANCE)


def impacts(shock, fit=FIT, **options):
    """Also checks that they propagate as the moving average says."""
    response = fit.girf(shock, horizon=4, **options)
    draws = response.draws.values[:, 0]
    np.testing.assert_allclose(
        draws, np.einsum("hij,dj->dhi", MOVING_AVERAGE, draws[:, 0]), atol=1e-12
    )
    return draws[:, 0], response.identification


@pytest.mark.parametrize("order", [["rate", "output", "prices"], ["prices", "rate"]], ids=str)
def test_any_ordering_equals_statsmodels_on_reordered_data(order):
    columns = [*order, *Y.columns.difference(order)]
    ols, reordered = VAR(Y.to_numpy()).fit(3), VAR(Y[columns].to_numpy()).fit(3)
    fit = known_bvar(Y, ols.intercept, ols.coefs, ols.sigma_u)
    for at, name in enumerate(columns):
        found = fit.girf(nm.Cholesky(name, order), horizon=4).draws.sel(variable=columns)
        np.testing.assert_allclose(found[0, 0], reordered.irf(4).orth_irfs[:, :, at], atol=1e-10)


def test_a_given_impact_and_sizes_in_its_units():
    for vector in (
        {"rate": 0.5, "output": -1},
        pd.Series({"rate": 0.5, "output": -1}),
        [-1, 0, 0.5],
    ):
        np.testing.assert_array_equal(impacts(nm.Impact(vector), sizes=2)[0], [[-2, 0, 1]])
    found, _ = impacts(nm.Cholesky("prices"), sizes=0.25, unit="rate")
    np.testing.assert_allclose(found[0], 0.25 * ROOT[:, 1] / ROOT[2, 1])


def assert_rate(found, passes, rotations):
    share = passes.mean()
    se = np.sqrt(share * (1 - share) * (1 / len(passes) + 1 / rotations))
    assert abs(found["acceptance_rate"] - share) < critical(1) * se


def test_signs_of_two_shocks_equal_rejection_of_random_orthogonal_matrices():
    candidates = ROOT @ stats.ortho_group.rvs(3, 200_000, random_state=0)
    candidates *= np.sign(candidates[:, :1])
    policy, demand = candidates[:, :, 0] * -1, candidates[:, :, 1]
    passes = (policy[:, 2] > 0) & (demand[:, 1] > 0)
    shock = nm.Signs({"rate": "+", "output": "-"}, others=[{"output": 1, "prices": 1}])
    found, report = impacts(shock, draws=8000)
    assert_same_distribution(found, policy[passes])
    assert_rate(report, passes, 128 * 8000)


def test_a_zero_leaves_a_uniform_angle():
    angle = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)
    # With prices ordered first, its zero is a zero weight on the first Cholesky shock.
    order = [1, 0, 2]
    root = np.linalg.cholesky(COVARIANCE[order][:, order])[order]
    candidates = np.column_stack([np.cos(angle), np.sin(angle)]) @ root[:, 1:].T
    passes = (candidates[:, 2] > 0) & (candidates[:, 0] < 0)
    found, report = impacts(nm.Signs({"prices": 0, "rate": "+", "output": "-"}), draws=8000)
    assert (found[:, 1] == 0).all()
    assert_same_distribution(found, candidates[passes])
    assert_rate(report, passes | np.roll(passes, 100_000), 128 * 8000)


def test_signs_that_no_rotation_has():
    # Errors that all move together cannot come from shocks that each push two of them apart.
    apart = {"output": "+", "rate": "-"}
    with pytest.raises(nm.InputError, match="None of 2,048 rotations"):
        FIT.girf(nm.Signs(apart, others=[apart, apart], tries=2048))
    narrow = known_bvar(Y, INTERCEPT, LAGS, 0.9999 * np.ones((3, 3)) + 1e-4 * np.eye(3))
    with pytest.warns(nm.SimulationWarning, match=r"\d+ of 64 draws were left out: none of 128"):
        assert 0 < len(narrow.girf(nm.Signs(apart, tries=128), draws=64).draws) < 64


def proxy_data(noise, periods=2000):
    """The instrument measures one shock of a rotated system, and misses the first periods."""
    rng, y = np.random.default_rng(0), linear_data(periods)
    values = y.to_numpy()
    lags = np.stack([values[3 - lag : -lag] for lag in (1, 2, 3)], axis=1)
    errors = pd.DataFrame(values[3:] - processes.linear_mean(lags), y.index[3:])
    impact = ROOT @ [0.6, -0.48, 0.64]
    shock = errors @ np.linalg.solve(COVARIANCE, impact)
    instrument = (5 - 3 * (shock + noise * rng.standard_normal(len(shock))))[500:]
    return known_bvar(y, INTERCEPT, LAGS, COVARIANCE), instrument, errors[500:], impact


def test_an_instrument_equals_two_stage_least_squares():
    fit, instrument, errors, truth = proxy_data(noise=1.0)
    found, report = impacts(nm.Instrument(instrument, "rate"), fit, draws=4000)
    np.testing.assert_allclose(np.sum(found @ np.linalg.inv(COVARIANCE) * found, axis=1), 1)
    assert (np.abs(found.mean(axis=0) - truth) < critical(3) * found.std(axis=0)).all()

    first = sm.OLS(errors[2].values, sm.add_constant(instrument.values)).fit(cov_type="HC1")
    assert report["first_stage_f"] == pytest.approx(first.fvalue)
    z, u = instrument.values - instrument.mean(), (errors - errors.mean()).to_numpy()
    slopes = z @ u / (z @ u[:, 2])
    se = np.linalg.norm(z[:, None] * (u - u[:, 2:] * slopes), axis=0) / abs(z @ u[:, 2])
    relative = found / found[:, 2:]
    # The bootstrap's centre and spread equal those of IV up to terms of order 1 / sqrt(rows).
    slack = 3 / np.sqrt(len(z))
    assert_mean(relative[:, :2], slopes[:2], slack * se[:2] / critical(2))
    np.testing.assert_allclose(relative.std(axis=0)[:2], se[:2], rtol=slack)


def test_a_weak_instrument_is_reported():
    fit, instrument, *_ = proxy_data(noise=1000.0)
    with pytest.warns(nm.ModelWarning, match="instrument is weak"):
        fit.girf(nm.Instrument(instrument, "rate"), horizon=4, draws=4000)


SIGNS = nm.Signs({"rate": "+", "prices": 0}, others=[{"output": "+", "prices": "+"}])


@pytest.mark.parametrize(
    "shock",
    [
        nm.Cholesky("prices", ["rate"]),
        SIGNS,
        nm.Instrument(Y["rate"].diff(), "rate"),
        nm.Impact({"rate": 5, "output": -1}),
    ],
    ids=str,
)
def test_the_impact_matrix_makes_up_the_errors_and_starts_with_the_named_shock(shock):
    matrix, named, *_ = shock.identify(FIT._simulator, FIT._sample, 8, 0)
    np.testing.assert_allclose(matrix.swapaxes(1, 2) @ matrix, [COVARIANCE] * 8, atol=1e-12)
    sizes = np.linalg.norm(np.linalg.solve(ROOT, named[:, 0].T), axis=0)
    np.testing.assert_allclose(matrix[:, 0], named[:, 0] / sizes[:, None], atol=1e-12)
    if shock is SIGNS:
        assert (matrix[:, 1, :2] > 0).all()


@pytest.mark.parametrize("events", [1, 2, 4, 8, 100])
def test_noise_seldom_passes_for_a_strong_instrument_however_few_its_events(events, x64):
    rng, samples = np.random.default_rng(events), 20_000
    z = (np.arange(200) < events) * rng.choice([-1, 1], (samples, 200))
    z, errors = (x - x.mean(axis=1, keepdims=True) for x in (z, rng.normal(size=z.shape)))
    strength, counted = np.transpose(
        [first_stage(*own, np.ones(200)) for own in zip(z, errors, strict=True)]
    )
    chance = stats.f.sf(10, 1, 198) * (1 if events < 10 else 2)  # the robust F is a little larger
    assert np.sum(strength > 10) < stats.binom.isf(FALSE_ALARM, samples, chance)
    assert np.median(counted) == pytest.approx(events, rel=0.1)


def test_a_few_true_events_are_counted_and_warn():
    y = processes.linear_data()
    y.iloc[[30, 60], 2] += 9
    series = pd.Series(np.isin(np.arange(len(y)), [30, 60]), y.index, float)
    with pytest.warns(nm.ModelWarning, match=r"few events. It has 2 values that are not zero"):
        found = processes.linear_fit(y).girf(nm.Instrument(series, "rate"), horizon=0)
    assert found.identification["first_stage_f"] > 10
    assert found.effective_events == pytest.approx(2, rel=0.1)

"""A floor, against brute-force simulation of a known nonlinear process."""

import numpy as np
import pytest

import nlmacro as nm
from tests import processes
from tests.montecarlo import assert_mean, assert_same_distribution, cases
from tests.simulation.answers import assert_close_in_law, known_bvar

Y = processes.threshold_data()
Y.iloc[-1] = [0.5, -0.2]
FIT, FLOOR = processes.threshold_fit(Y), -0.6
FLOORED = nm.Scenario().floor("activity", FLOOR)
UNCERTAIN = FLOORED.fix("activity", [0.0], sd=1)
ROOT = np.linalg.cholesky(processes.THRESHOLD_COVARIANCE)


def brute_force(start, steps, count=400_000, floor=FLOOR, mean=processes.threshold_mean, seed=0):
    rng, paths = np.random.default_rng(seed), [np.broadcast_to(start, (count, 2))]
    for level in np.broadcast_to(floor, steps):
        y = mean(paths[-1][:, None]) + rng.standard_normal((count, 2)) @ ROOT.T
        paths.append(np.maximum(y, [-np.inf, level]))
    return np.stack(paths[1:], axis=1)


def test_alone_and_in_some_periods_and_above_the_last_value():
    scenario = nm.Scenario().floor("activity", [0.0, None, -0.3, -0.3])
    found = FIT.forecast(4, scenario, draws=8000).draws
    assert_same_distribution(found, brute_force(Y.iloc[-1], 4, floor=[0, -np.inf, -0.3, -0.3]))
    assert (found[:, 0, 1] == 0).mean() > 0.5


CONDITIONS = {
    "a later bound, and a period at the floor": (
        FLOORED.between("stress", [None] * 3 + [1.5]).fix("activity", [None, FLOOR]),
        lambda paths: (paths[:, 3, 0] > 1.5) & (paths[:, 1, 1] == FLOOR),
    ),
    "bounds on the same series": (
        FLOORED.between("activity", [-5, 0.1], [None, None, -0.4]),
        lambda paths: (paths[:, 1, 1] > 0.1) & (paths[:, 2, 1] < -0.4),
    ),
}


@pytest.mark.parametrize("name", cases(CONDITIONS, list(CONDITIONS)[:1]))
def test_with_other_conditions_it_equals_rejection_sampling(name):
    scenario, holds = CONDITIONS[name]
    paths = brute_force(Y.iloc[-1], 4)
    assert_close_in_law_where_free(FIT.forecast(4, scenario, draws=4800).draws, paths[holds(paths)])


def assert_close_in_law_where_free(found, expected):
    free = np.ptp(expected, axis=0) > 0
    assert (np.asarray(found)[:, ~free] == expected[0, ~free]).all()
    assert_close_in_law(np.asarray(found)[:, free], expected[:, free])


SLOPES = np.array([[0.5, -0.8], [-0.3, 0.8]])
LINEAR = known_bvar(Y, np.zeros(2), [SLOPES], processes.THRESHOLD_COVARIANCE)


def linear_mean(lags):
    return lags[:, 0] @ SLOPES.T


@pytest.mark.long
def test_a_linear_model_loses_its_closed_form():
    paths = brute_force(Y.iloc[-1], 4, mean=linear_mean)
    found = LINEAR.forecast(4, FLOORED.between("stress", [None] * 3 + [2.0]), draws=4800).draws
    assert_close_in_law(found, paths[paths[:, 3, 0] > 2])


def test_an_effect_takes_the_mean_of_floored_paths():
    free, floored = (brute_force(Y.iloc[-1], 4, floor=level) for level in (-np.inf, FLOOR))
    gap = floored - free
    found = FIT.effect(FLOORED, 4, draws=64, paths=16).draws
    assert_mean(found, gap.mean(axis=0), gap.std(axis=0) / len(gap) ** 0.5)


def test_responses_stop_at_the_floor_on_impact_and_after():
    options = {"horizon": 3, "histories": Y.index[-1], "draws": 40, "paths": 50}
    found = LINEAR.girf(nm.Impact([1, -1]), [0.2, 2], **options, scenario=FLOORED)
    assert "activity floored at -0.6" in repr(found)
    for size, impact in [(0.2, [0.2, -0.2]), (2, [2, -0.4])]:
        ours = found.draws.sel(size=size)
        np.testing.assert_allclose(ours[0, 0], impact)
        gap = brute_force(Y.iloc[-1] + impact, 3, mean=linear_mean)
        gap -= brute_force(Y.iloc[-1], 3, mean=linear_mean)
        assert_mean(ours[:, 1:], gap.mean(axis=0), gap.std(axis=0) / len(gap) ** 0.5)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: FIT.forecast(4, FLOORED.fix("activity", [-1])), "1815Q1 to -1, below its floor"),
        (lambda: FIT.forecast(4, FLOORED.fix({"activity": 1, "stress": 1}, [1])), "has a floor"),
        (lambda: FIT.forecast(2, nm.Scenario().floor("activity", {"1830Q1": 0})), "none of the"),
        (lambda: FIT.girf(nm.Cholesky("stress"), scenario=FLOORED.fix("stress", 1)), "only floors"),
        (lambda: FIT.forecast(4, UNCERTAIN.fix({"activity": 1, "stress": 1}, [1])), "has a floor"),
        (lambda: nm.Scenario().floor({"a": 1, "b": -1}, 0), "one variable"),
        (lambda: nm.Scenario().floor("a", None), "must be finite"),
    ],
)
def test_mistakes_are_named(request_, message):
    with pytest.raises(nm.InputError, match=message):
        request_()


def test_what_no_baseline_path_leaves_its_floor_for_is_implausible():
    scenario = nm.Scenario().floor("activity", 3).fix("activity", [3.5])
    assert FIT.implausibility(scenario, 4) == (np.inf, 1, 0)


def test_a_floor_under_a_change_warns():
    y = nm.transform(Y, {"stress": "level", "activity": "diff"})
    with pytest.warns(nm.DataWarning, match="floor is under its change"):
        processes.threshold_fit(y).forecast(4, FLOORED, draws=8)

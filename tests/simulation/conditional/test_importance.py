"""Importance sampling of a linear law with a kink. `test_smc.py` has the laws without one."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.models.errors.common_scale import SumLaw
from nlmacro.models.terms.base import Predictor, Sum
from nlmacro.models.terms.linear import LinearPredictor
from nlmacro.runtime import compiling
from nlmacro.simulation import draws
from nlmacro.simulation.conditional import importance
from nlmacro.simulation.conditional import paths as engine
from tests import processes
from tests.montecarlo import assert_gaussian_moments
from tests.simulation.answers import (
    assert_close_in_law,
    bounds,
    dense_law,
    given_rows,
    known_bvar,
    only_by,
    scenario_of,
    survivors,
)

pytestmark = pytest.mark.optimised

Y = processes.quarterly(np.zeros((2, 2)), ["a", "b"])
LAGS, COVARIANCE = np.array([[[0.7, 0.2], [0.0, 0.6]]]), np.array([[1.0, 0.3], [0.3, 1.0]])
OUTLIERS, KINK = 0.03, 0.6
# Only `b` is bounded. Its kink must tell the paths of `a` which way to go.
BOX = bounds(6, 2, (1, 1, -1.0, 0.0), (3, 1, 2.0, 3.5), (4, 1, 2.0, np.inf))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kink(Predictor):
    slope: float
    linear: ClassVar = False

    def predict(self, params, x):
        return jnp.outer(jnp.clip(x[:, 0], 0, 3), jnp.array([0, self.slope]))


def kinked_fit(slope=KINK, outliers=OUTLIERS):
    fit = known_bvar(Y, np.zeros(2), LAGS, COVARIANCE, outliers)
    law = SumLaw(memory=1, terms=Sum((LinearPredictor(), Kink(slope))))
    fit._simulator = fit._simulator._replace(law=law)
    return fit


def simulator(floor):
    def simulate(count, steps, rng):
        y, paths = np.zeros((count, 2)), []
        for _ in range(steps):
            scale = np.where(rng.random((count, 1)) < OUTLIERS, rng.integers(2, 7, (count, 1)), 1)
            errors = scale * (rng.standard_normal((count, 2)) @ np.linalg.cholesky(COVARIANCE).T)
            y = y @ LAGS[0].T + np.outer(y[:, 0].clip(0, 3), [0, KINK]) + errors
            paths.append(y := np.maximum(y, [floor, -np.inf]))
        return np.stack(paths, axis=1)

    return simulate


def assert_equals_rejection_sampling(floor, monkeypatch):
    scenario = scenario_of(*BOX, Y)
    with only_by("importance", monkeypatch):
        scenario = scenario.floor("a", floor) if np.isfinite(floor) else scenario
        forecast = kinked_fit().forecast(6, scenario, draws=6000)
    assert_close_in_law(forecast.draws, survivors(simulator(floor), *BOX, 1))


@pytest.mark.parametrize("floor", [-np.inf, -0.5])
def test_a_kink_with_outliers_equals_rejection_sampling(floor, monkeypatch):
    assert_equals_rejection_sampling(floor, monkeypatch)


def test_a_bounded_average_beyond_a_kink_equals_rejection_sampling(monkeypatch):
    scenario = nm.Scenario().between("b", {("1980Q4", "1981Q3"): 2.0}, aggregate="mean")
    monkeypatch.setattr(engine, "LEAST_EFFICIENCY", (0, 0))  # the filter would take over
    with only_by("importance", monkeypatch):
        paths = kinked_fit().forecast(6, scenario, draws=6000).draws.values
    free = simulator(-np.inf)(100_000, 6, np.random.default_rng(0))
    assert len(paths) == 6000  # those that miss a condition would be left out
    assert_close_in_law(paths, free[free[:, 1:5, 1].mean(axis=1) > 2])


@pytest.mark.long
def test_weights_that_ignore_the_kink_are_caught(monkeypatch):
    def unweighted(*arguments, run=importance.run_corrected):
        particles, log_ratio, offsets = run(*arguments)
        return particles, 0 * log_ratio, offsets

    monkeypatch.setattr(importance, "run_corrected", unweighted)
    monkeypatch.setattr(draws, "compiled", functools.cache(compiling.compiled.__wrapped__))
    with pytest.raises(AssertionError, match=r"0\.\d"):
        assert_equals_rejection_sampling(-np.inf, monkeypatch)


def test_fixed_values_and_an_average_have_the_dense_mean_and_covariance(monkeypatch):
    scenario = nm.Scenario().fix("b", [None, 2.0, None, -1.0]).fix("a", [1.0])
    scenario = scenario.fix("a", {("1980Q4", "1981Q2"): 3.0}, aggregate="mean")
    rows = np.zeros((4, 5, 2))
    rows[0, 1, 1], rows[1, 3, 1], rows[2, 0, 0], rows[3, 1:4, 0] = 1, 1, 1, 1 / 3
    law = dense_law(Y, np.zeros(2), LAGS, COVARIANCE, 5)
    mean, covariance, _ = given_rows(*law, rows.reshape(4, -1), np.array([2.0, -1.0, 1.0, 3.0]))
    with only_by("importance", monkeypatch):
        # Outliers are too rare to show, and leave the program that of the other tests.
        paths = kinked_fit(0.0, 1e-12).forecast(5, scenario, draws=24_000).draws.values
    free = np.isin(range(10), [1, 2, 4, 5, 8, 9])
    independent = paths.reshape(24_000, -1)[::12, free]
    assert_gaussian_moments(independent, mean[free], covariance[free][:, free])


@pytest.mark.long
def test_a_harder_scenario_gets_more_particles_unless_the_user_fixes_them():
    scenario, used = scenario_of(*BOX, Y), []
    for slope in (0.0, 1.0):
        forecast = kinked_fit(slope).forecast(6, scenario, draws=120)
        used.append(float(forecast.effective_particles.median()))
    fixed = [
        kinked_fit(slope).forecast(6, scenario, draws=120, particles=192) for slope in (0.0, 0.6)
    ]
    assert min(used) > 16 * 12 / 2  # half of what it aims at, for the 12 paths of a run
    assert 192 > fixed[0].effective_particles.median() > fixed[1].effective_particles.median()


@pytest.mark.long
def test_an_explosive_draw_meets_a_long_scenario():
    fit = known_bvar(Y, np.zeros(2), np.array([[[1.3, 0.1], [0, 0.6]]]), COVARIANCE, OUTLIERS)
    paths = fit.forecast(40, nm.Scenario().fix("a", [1.0] * 40), draws=24).draws
    np.testing.assert_array_equal(paths[..., 0], np.ones((24, 40)))


@pytest.mark.long
def test_the_filter_takes_over_where_the_linear_part_misleads(monkeypatch):
    scenario = nm.Scenario().fix("b", [0, 6, 0, 6, 0, 6, 0, 6])
    with pytest.raises(AssertionError, match="smc"), only_by("importance", monkeypatch):
        forecast = kinked_fit(3.0, None).forecast(8, scenario, draws=12)
    assert forecast.effective_particles.median() > 10

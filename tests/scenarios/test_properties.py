"""Scenarios drawn at random, around a path that meets them all."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlmacro as nm
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Options
from tests.montecarlo import cases
from tests.processes import NAMES, linear_data, linear_fit

FIT, STEPS = linear_fit(linear_data()), 4
PERIODS = pd.period_range("2010Q1", periods=STEPS, freq="Q")


@st.composite
def scenarios(draw, kinds=("free", "fix", "between", "below")):
    """Also the (step, variable) bounds that it means."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    lower, upper, scenario = *np.full((2, STEPS, 3), [[[-np.inf]], [[np.inf]]]), nm.Scenario()

    def written(values):
        by_period = {str(p): v for p, v in zip(PERIODS, values, strict=True) if v == v}
        forms = [list(values), values, pd.Series(values, PERIODS)[::-1], by_period]
        return draw(st.sampled_from(forms))

    for at, name in draw(st.permutations(list(enumerate(NAMES)))):
        given = np.array(draw(st.lists(st.booleans(), min_size=STEPS, max_size=STEPS).filter(any)))
        path, kind = np.where(given, rng.normal(0, 1, STEPS), np.nan), draw(st.sampled_from(kinds))
        low, high = {"fix": (path, path), "between": (path - 0.5, path + 1)}.get(kind, (None, path))
        if kind == "fix":
            scenario = scenario.fix(name, written(path))
        elif kind != "free":
            scenario = scenario.between(name, None if low is None else written(low), written(high))
        if kind != "free":
            lower[given, at], upper[given, at] = -np.inf if low is None else low[given], high[given]
    return scenario, lower, upper


@given(scenarios())
def test_every_way_of_writing_a_path_means_the_same_bounds(drawn):
    scenario, lower, upper = drawn
    constraints = Constraints.of(scenario, FIT._sample, Options(STEPS, 1))
    np.testing.assert_allclose([constraints.lower, constraints.upper], [lower, upper])


@pytest.mark.parametrize("method", cases(["joint", "recursive"], ["recursive"]))
@given(scenarios())
@settings(max_examples=8)  # each shape of scenario compiles
def test_every_path_meets_its_scenario(method, drawn):
    scenario, lower, upper = drawn
    paths = FIT.forecast(STEPS, scenario, method, draws=16).draws.to_numpy()
    assert ((lower <= paths) & (paths <= upper)).all()
    assert (paths.std(axis=0)[lower < upper] > 0).all()


PATHS = st.recursive(
    st.none() | st.floats() | st.sampled_from(["2010Q1", "x"]),
    lambda inner: (
        st.lists(inner, max_size=5)
        | st.dictionaries(st.sampled_from(["2010Q1", "2010", "2009Q1", "Q1 2010", 3, None]), inner)
    ),
    max_leaves=6,
)


@given(PATHS, PATHS, st.sampled_from([None, "mean", "annual"]))
def test_any_bounds_are_understood_or_get_an_input_error(lower, upper, aggregate):
    try:
        scenario = nm.Scenario().between("rate", lower, upper, aggregate=aggregate)
        constraints = Constraints.of(scenario, FIT._sample, Options(STEPS, 1))
    except nm.InputError:
        return
    assert (constraints.lower <= constraints.upper).all()

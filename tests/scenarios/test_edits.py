"""What a user changes between two calls is data, and compiles nothing."""

import numpy as np
import pytest

import nlmacro as nm
from tests.montecarlo import cases
from tests.processes import linear_data, quick_fit

Y = linear_data(122)
MODELS = {
    "bvar": nm.BVAR(2, "minnesota"),
    "closed form": nm.BVAR(2, "minnesota", "constant"),
    "stochastic volatility": nm.BVAR(2, "minnesota", "stochastic"),
    "bart and minnesota": nm.BARTVAR(2, linear="minnesota"),
    "gp and minnesota": nm.GPVAR(2, linear="minnesota"),
    "st": nm.STVAR(2, nm.Transition("rate")),
}
FIRST = nm.Scenario().fix("rate", [1.0, 1.5])
EDITS = [
    (4, nm.Scenario().fix("rate", [0.0, -0.5])),
    (20, FIRST),
    (8, FIRST.between("prices", [-1] * 8, 1)),
    (8, FIRST.fix("output", {"2011Q2": 1.0}, sd=0.5).fix("prices", [0.0])),
    (6, FIRST.fix("output", {("2010Q3", "2011Q2"): 1.0}, aggregate="mean")),
]


def ask(fit, horizon, scenario, sizes):
    irf = fit.girf(nm.Cholesky("rate"), sizes, horizon)
    return fit.forecast(horizon, scenario).draws, fit.forecast(horizon).draws, irf.draws


@pytest.mark.parametrize("name", cases(MODELS, ["bvar"]))
def test_conditions_horizons_sizes_and_new_rows_compile_nothing(name, compilations):
    first = ask(quick_fit(MODELS[name], Y[:120]), 4, FIRST, [1])
    compilations.clear()
    fit = quick_fit(MODELS[name], Y, seed=1)
    for count, (horizon, scenario) in enumerate(EDITS):
        found = ask(fit, horizon, scenario, np.arange(count + 1) - 1.5)
        assert [result.shape[-2] for result in found] == [horizon, horizon, horizon + 1]
    if name != "closed form":  # which has none with a floor
        fit.forecast(4, FIRST.floor("output", -1))
    assert not compilations
    assert first[0].shape == (80, 4, 3)


def test_a_longer_horizon_leaves_the_first_periods_as_they_were():
    fit = quick_fit(MODELS["bvar"], Y)
    short, long = (fit.forecast(horizon).draws for horizon in (5, 30))
    np.testing.assert_allclose(short, long[:, :5])

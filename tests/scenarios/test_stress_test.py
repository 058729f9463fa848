"""The first application of Pfarrhofer and Stelzer, on the real data."""

import numpy as np
import pytest

import nlmacro as nm
from benchmarks import stress_data
from tests.montecarlo import cases
from tests.processes import quick_fit

MODELS = {
    "recommended": nm.BARTVAR(linear="minnesota"),
    "minnesota": nm.BVAR(prior="minnesota"),
    "horseshoe": nm.BVAR(),
    "paper": nm.BARTVAR(),
}


@pytest.mark.optimised
@pytest.mark.parametrize("name", cases(MODELS, []))
def test_the_severely_adverse_scenario_is_a_recession(name, real_data):
    y = stress_data.stress_panel()
    assert y.shape == (192, 25)
    fit = quick_fit(MODELS[name], y, draws=50, warmup=200 if name == "paper" else 30)
    paths = {
        name: fit.forecast(13, stress_data.stress_scenario(name), "recursive").draws
        for name in ("baseline", "severely adverse")
    }
    fed = nm.read_data(real_data / "stress" / stress_data.SCENARIO_FILES["severely adverse"])
    gap = paths["severely adverse"].sel(variable="UNRATE") - fed["Unemployment rate"].to_numpy()
    assert np.abs(gap).max() <= stress_data.HALF_WIDTH + 1e-12

    growth = {name: draws.sel(variable="GDPC1").median("draw") for name, draws in paths.items()}
    assert growth["severely adverse"].min() < -1 < growth["baseline"].min()
    assert fit.posterior.nbytes / 100 * 1000 < 500e6


@pytest.mark.long
@pytest.mark.parametrize("name", list(MODELS)[:3])
def test_it_runs_without_a_warning_and_hardly_depends_on_the_seed(name, real_data):
    y, scenario = stress_data.stress_panel(), stress_data.stress_scenario("severely adverse")
    options = {"until_converged": name == "horseshoe", "progress": False}
    one, other = (
        MODELS[name].fit(y, seed=seed, **options).forecast(13, scenario, seed=seed)
        for seed in range(2)
    )
    assert one.effective_particles.median() >= 40
    gap = one.draws.median("draw") - other.draws.median("draw")
    assert abs(gap / one.draws.std("draw")).max() < 0.25

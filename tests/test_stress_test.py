"""The first application of Pfarrhofer and Stelzer, on the real data with short chains."""

import numpy as np
import pytest

import nlmacro as nm
from benchmarks import stress_data
from tests.processes import quick_fit


@pytest.mark.parametrize("model", [nm.BARTVAR(), nm.BVAR()], ids=["bart", "bvar"])
def test_the_severely_adverse_scenario_is_a_recession(model, real_data):
    y = stress_data.stress_panel()
    assert y.shape == (192, 25)
    fit = quick_fit(model, y, draws=100, warmup=200)
    paths = {
        name: fit.forecast(13, stress_data.stress_scenario(name), "recursive").draws
        for name in ("baseline", "severely adverse")
    }
    fed = nm.read_data(real_data / "stress" / stress_data.SCENARIO_FILES["severely adverse"])
    gap = paths["severely adverse"].sel(variable="UNRATE") - fed["Unemployment rate"].to_numpy()
    assert np.abs(gap).max() <= stress_data.HALF_WIDTH + 1e-12

    growth = {name: draws.sel(variable="GDPC1").median("draw") for name, draws in paths.items()}
    assert growth["severely adverse"].min() < -1 < growth["baseline"].min()
    assert fit.posterior.nbytes / 200 * 1000 < 500e6

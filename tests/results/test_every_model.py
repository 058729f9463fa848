"""Every analysis on every model, with and without exogenous inputs, before and after a save."""

import jax
import numpy as np
import pytest
import xarray as xr

import nlmacro as nm
from nlmacro.simulation import draws as engine
from tests.processes import NAMES, linear_data, quick_fit

Y = linear_data()
EXOG = linear_data(130, seed=1)[["rate"]].rename(columns={"rate": "oil/gas"})
SCENARIO = nm.Scenario().fix("rate", [1.0, 2.0]).between("output", -1, [0.0, 0.5, 1.0])

CASES = {
    "bart, outliers, exog": (nm.BARTVAR(lags=2, trees=20), EXOG),
    "bart, constant": (nm.BARTVAR(lags=2, trees=20, volatility="constant"), None),
    "horseshoe, outliers": (nm.BVAR(2), None),
    "minnesota, constant, exog": (nm.BVAR(2, "minnesota", "constant"), EXOG),
}


def analyses(fit):
    return {
        "fitted": fit.fitted(),
        "covariance": fit.covariance(),
        "forecast": fit.forecast(4).draws,
        "in sample": fit.forecast(4, origin="2000Q1").draws,
        "recursive": fit.forecast(4, SCENARIO, "recursive").draws,
        "joint": fit.forecast(4, SCENARIO).draws,
        "girf": fit.girf(nm.Cholesky("prices"), [-2, 1], horizon=3).draws,
    }


@pytest.mark.parametrize("case", CASES)
def test_every_analysis(case, tmp_path, monkeypatch):
    model, exog = CASES[case]
    fit = quick_fit(model, Y, exog)
    checked = without_batched_lapack(engine.compiled(engine._run_chunk))
    monkeypatch.setattr(engine, "compiled", lambda function: checked)
    found = analyses(fit)

    assert {name: result.dims for name, result in found.items()} == {
        "fitted": ("chain", "draw", "time", "variable"),
        "covariance": ("time", "variable", "variable_2"),
        "forecast": ("draw", "time", "variable"),
        "in sample": ("draw", "time", "variable"),
        "recursive": ("draw", "time", "variable"),
        "joint": ("draw", "time", "variable"),
        "girf": ("draw", "size", "horizon", "variable"),
    }
    for result in found.values():
        assert np.isfinite(result).all()
        assert list(result.indexes["variable"]) == NAMES
    assert found["fitted"].indexes["time"].equals(Y.index[2:])
    for paths in (found["recursive"], found["joint"]):
        assert (paths.sel(variable="rate")[:, :2] == [1, 2]).all()
        output = paths.sel(variable="output")
        assert ((output > -1) & (output < [0, 0.5, 1, np.inf])).all()
    assert (found["girf"].sel(horizon=0, variable="output") == 0).all()

    fit.save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    assert loaded.model == model
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    for name, result in analyses(loaded).items():
        xr.testing.assert_identical(result, found[name])


def without_batched_lapack(run_chunk):
    """Batched LAPACK deadlocks now and then when chunks run side by side, so look for it."""
    seen = set()

    def checked(simulate, law, draws, task, *rest):
        if (kind := (simulate, jax.tree.structure(task))) not in seen:
            seen.add(kind)
            text = run_chunk.lower(simulate, law, draws, task, *rest).as_text()
            assert text.count("num_batch_dims") == text.count('num_batch_dims = "0"')
        return run_chunk(simulate, law, draws, task, *rest)

    return checked

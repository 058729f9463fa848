"""For every model: what only relabels the data, or restates a scenario, changes no number."""

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from tests.models.test_every_model import FITTERS
from tests.montecarlo import cases
from tests.processes import linear_data

GROWTH = linear_data()
RAW = GROWTH.assign(output=500 * np.exp(GROWTH["output"].cumsum() / 400))
CODES = {"output": "annualized", "prices": "level", "rate": "level"}
MODELS = [
    "minnesota, constant",
    "horseshoe, stochastic",
    "bart, outlier",
    "bart and minnesota, outlier",
    "gp, stochastic",
    "gp and minnesota, stochastic",
    "st",
    "numpyro, constant",
    "from_draws",
]


def answers(fit, output, rate, path, units):
    scenario = nm.Scenario().fix(output, path, units=units).floor(rate, -0.5)
    forecast = fit.forecast(4, scenario, "recursive", draws=16).in_units({output: "level"})
    response = fit.girf(nm.Cholesky(rate), horizon=3, draws=4).cumulate()
    return forecast.draws.to_numpy(), response.draws.to_numpy()


@pytest.mark.parametrize("name", cases(MODELS, ["minnesota, constant", "from_draws"]))
def test_names_dates_joins_and_units_change_nothing(name):
    rng, y = np.random.default_rng(0), nm.transform(RAW, CODES)
    growth = rng.normal(0, 1, 4)
    expected = answers(FITTERS[name](y, None), "output", "rate", growth, None)
    level = RAW["output"].iloc[-1] * np.exp(growth.cumsum() / 400)
    paths = {
        "level": level,
        "compounded": 100 * np.expm1(growth / 100),
        "yoy_percent": 100 * (level / RAW["output"].to_numpy()[-4:] - 1),
    }
    for units, path in paths.items():
        pieces = [nm.transform(RAW, {column: code}) for column, code in CODES.items()]
        other = pd.concat(pieces, axis=1).dropna().shift(int(rng.integers(-99, 99)), freq="Q")
        # The transition variable keeps its name.
        other = other.rename(columns={"prices": "rate", "rate": 5})
        found = answers(FITTERS[name](other, None), "output", 5, path, units)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-6, 1e-5)


@pytest.mark.parametrize("name", cases(MODELS[:-2], ["minnesota, constant"]))
def test_a_rescaled_column_gives_the_same_levels(name):
    """A user's own mean has the scale that the user gave it, and is left out."""
    y, level = nm.transform(RAW, CODES), RAW["output"].iloc[-1] * np.array([1, 0.99, 0.995, 1])
    expected, found = (
        answers(FITTERS[name](data, None), "output", "rate", level, "level")
        for data in (y, y.assign(output=y["output"] / 37))
    )
    np.testing.assert_allclose(found[0], expected[0], 1e-6, 1e-3)
    np.testing.assert_allclose(found[1] * [37, 1, 1], expected[1], atol=1e-3)


def test_reordered_columns_keep_their_own_units():
    """That the posterior is the same in any order is in `models/test_invariance.py`."""
    y = nm.transform(RAW, CODES)
    fit = FITTERS["minnesota, constant"](y[["rate", "output", "prices"]], None)
    assert fit.transforms == CODES
    scenario = nm.Scenario().fix("output", [RAW["output"].iloc[-1] * np.exp(0.005)], units="level")
    forecast = fit.forecast(4, scenario, "recursive", draws=16)
    growth = forecast.draws.sel(variable="output")[:, 0]
    np.testing.assert_allclose(growth, 2)


@pytest.mark.parametrize(
    "model", [nm.QuantileRegression("output"), nm.ABG("output", conditions="rate")]
)
def test_a_quantile_regression_keeps_its_units_too(model, tmp_path):
    y = nm.transform(RAW, {"output": "annualized"}).join(RAW[["rate"]])
    model.fit(y).save(tmp_path / "fit.nc")
    assert "% change, annual rate" in repr(nm.load(tmp_path / "fit.nc").predict())

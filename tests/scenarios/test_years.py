"""Calendar years, against pandas on the levels."""

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data
from tests.simulation.answers import known_bvar

Y = np.sin(linear_data()[:-2])  # other tests' values must not get these units
RAW = Y.assign(output=50 * np.exp(Y["output"].cumsum() / 400), prices=Y["prices"].cumsum())
CODES = {"output": "annualized", "prices": "diff", "rate": "level"}
FIT = known_bvar(nm.transform(RAW, CODES), INTERCEPT, LAGS, COVARIANCE)


def test_years_join_the_observed_quarters_to_each_path():
    forecast = FIT.forecast(8, draws=5)
    found = forecast.by_year()
    assert list(map(str, found.draws.indexes["time"])) == ["2009", "2010"]
    for path, years in zip(forecast.draws, found.draws, strict=True):
        future, last = path.to_pandas(), RAW.iloc[-1]
        future["output"] = last["output"] * np.exp(future["output"].cumsum() / 400)
        future["prices"] = last["prices"] + future["prices"].cumsum()
        levels = pd.concat([RAW, future])
        means = levels.groupby(levels.index.year).mean()
        means["output"], means["prices"] = (
            100 * means["output"].pct_change(),
            means["prices"].diff(),
        )
        np.testing.assert_allclose(years, means.loc[2009:2010], atol=1e-9)
    np.testing.assert_allclose(forecast.in_units("yoy").by_year().draws, found.draws, atol=1e-9)
    assert found.quantiles().attrs["units"]["output"] == "% change of the year's average"


def test_a_forecast_that_completes_no_year_is_refused():
    with pytest.raises(nm.InputError, match="completes no calendar year"):
        FIT.forecast(1, draws=5).by_year()

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.ar_model import AutoReg

import nlmacro as nm
from tests.processes import linear_data

Y = linear_data()


def test_an_autoregression_has_the_mean_of_statsmodels():
    expected = AutoReg(Y["rate"].to_numpy(), 2).fit().forecast(4)[-1]
    median = nm.Autoregression(2).fit(Y["rate"]).predict(4).quantiles(0.5)
    assert median.loc["2010Q4", 0.5] == pytest.approx(expected)


@pytest.mark.parametrize("model", [nm.Autoregression(3), nm.HistoricalQuantiles()], ids=repr)
def test_a_saved_benchmark_gives_the_forecast_of_a_backtest(model, tmp_path):
    model.fit(Y["rate"][:-1]).save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc")
    assert fit.model == model
    past = nm.backtest({"it": model}, Y, "rate", Y.index[-1], progress=False).forecast("it")
    pd.testing.assert_frame_equal(fit.predict().quantiles(), past.quantiles(), check_names=False)


@pytest.mark.parametrize(("data", "message"), [(Y, "one series"), (np.ones(5), "Too few rows")])
def test_bad_input_is_named(data, message):
    with pytest.raises(nm.InputError, match=message):
        nm.Autoregression().fit(data)

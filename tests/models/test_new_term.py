"""The manual's worked example: one new file gets all that the built-in models have."""

from pathlib import Path

import numpy as np
import pytest

import nlmacro as nm
from docs.examples import threshold
from docs.examples.threshold import ThresholdVAR
from tests.montecarlo import cases, critical
from tests.processes import quick_fit, threshold_data

Y = threshold_data(300)
HIGH = nm.Scenario().fix("stress", [3.0])


def test_it_is_short():
    assert len(Path(threshold.__file__).read_text("utf-8").splitlines()) < 80


@pytest.mark.parametrize("volatility", cases(["constant", "outlier", "stochastic"], ["outlier"]))
def test_it_finds_the_kink_and_has_scenarios_responses_and_a_file(volatility, tmp_path):
    fit = quick_fit(ThresholdVAR(1, volatility), Y, draws=300, warmup=200)
    fit.save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc")
    assert fit.model == ThresholdVAR(1, volatility)
    kink = fit.posterior["kink"].values.reshape(-1, 2)
    assert (np.abs(kink.mean(axis=0) - [0, -0.9]) < critical(2) * kink.std(axis=0)).all()
    assert kink[:, 1].std() < 0.15
    assert abs(fit.posterior["threshold"].median()) < 0.3  # the grid's steps are about 0.15

    # Activity falls by 0.3 for each unit of surprise in stress, and a quarter later by 0.9.
    now = 0.4 * Y["activity"].iloc[-1] - 0.9 * max(stress := Y["stress"].iloc[-1], 0)
    expected = 0.4 * (now - 0.3 * (3 - 0.5 * stress)) - 0.9 * 3
    paths = fit.forecast(2, HIGH, "recursive").draws.sel(variable="activity")[:, 1]
    assert paths.quantile(0.16) < expected < paths.quantile(0.84)
    response = fit.girf(nm.Cholesky("stress"), [-2, 2], 1, draws=64).draws
    down, up = response.sel(horizon=1, variable="activity").values.T
    assert (-up > 1.5 * down).all()


@pytest.mark.filterwarnings("ignore::nlmacro.ConvergenceWarning")
@pytest.mark.long
def test_it_can_be_backtested():
    models = {"threshold": ThresholdVAR(1), "history": nm.HistoricalQuantiles()}
    options = {"threshold": {"draws": 100, "warmup": 100}}
    result = nm.backtest(models, Y[:97], "activity", Y.index[67], options=options, progress=False)
    assert result.compare("history").loc[("threshold", 1), "crps"] < 0.9

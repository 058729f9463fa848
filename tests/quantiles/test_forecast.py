import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import nlmacro as nm
from nlmacro.quantiles.drivers import Drivers
from tests.montecarlo import assert_mean

LEVELS = np.arange(1, 20) / 20
TIME = pd.period_range("2020Q1", periods=2, freq="Q")
LOGISTIC = stats.logistic([[2.0], [-1.0]], [[1.0], [3.0]])


def forecast(quantiles, levels=LEVELS):
    table = pd.DataFrame(quantiles, TIME, pd.Index(levels, name="quantile"))
    return nm.QuantileForecast(table, pd.Series([1.5], TIME[:1], name="growth"), 1)


def test_a_logistic_distribution_is_rebuilt_exactly():
    found, others = forecast(LOGISTIC.ppf(LEVELS)), [0.001, 0.16, 0.99]
    np.testing.assert_allclose(found.quantiles(others), LOGISTIC.ppf(others))
    np.testing.assert_allclose(found.probability(), LOGISTIC.cdf(0)[:, 0])
    for level, ends in [(0.01, (0, 0.01)), (0.3, (0, 0.3)), (0.9, (0.9, 1))]:
        mean = integrate.quad(stats.logistic.ppf, *ends)[0] / np.diff(ends)[0]
        np.testing.assert_allclose(found.at_risk(level)["shortfall"], [2 + mean, 3 * mean - 1])
    density = found.density()
    np.testing.assert_allclose(density.T, LOGISTIC.pdf(density.index), atol=0.012)


def test_draws_of_a_skewed_forecast_agree_with_its_read_outs():
    found = forecast(-stats.gamma([[2], [5]]).isf(LEVELS))
    draws, risk = found.sample(200_000).to_numpy(), found.at_risk(0.1)
    assert_mean(draws[..., None] < found.quantiles().to_numpy(), LEVELS)
    assert_mean(draws < -6, found.probability(-6).to_numpy())
    assert_mean(draws * (draws < risk["at_risk"].to_numpy()) / 0.1, risk["shortfall"].to_numpy())


def test_too_few_quantiles_give_no_distribution():
    found = forecast([[1.0], [2.0]], [0.05])
    assert found.quantiles(0.05).to_numpy().tolist() == [[1.0], [2.0]]
    assert found.plot().axes[0].lines[0].get_label() == "5% quantile"
    with pytest.raises(nm.InputError, match="3 quantiles or more"):
        found.probability()
    with pytest.raises(nm.InputError, match=r"to 0\.75 or above"):
        forecast([[1, 2, 3]] * 2, [0.05, 0.1, 0.25]).quantiles(0.95)


def test_figures_show_the_numbers():
    found = forecast(LOGISTIC.ppf(LEVELS))
    axis = found.plot(bands=[0.9]).axes[0]
    np.testing.assert_allclose(axis.lines[0].get_ydata(), [2, -1], atol=1e-12)
    band = np.unique(axis.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.sort(LOGISTIC.ppf([0.05, 0.95]).ravel()))
    (panel,) = found.plot_densities(["2020Q2"]).axes
    x, density = panel.lines[0].get_data()
    assert x[np.argmax(density)] == pytest.approx(-1, abs=0.2)

    effects = pd.DataFrame([[0, 0], [0.1, 0], [-1, -2]], ["a", "$b$", "c"], [0.1, 0.9])
    axis = Drivers(None, None, effects, "growth").plot().axes[0]
    assert [label.get_text() for label in axis.get_yticklabels()] == ["c", "$b$"]
    assert not Drivers(None, None, 0 * effects, "growth").plot().axes[0].images

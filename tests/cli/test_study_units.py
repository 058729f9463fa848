"""Units, floors and exogenous paths in a study give what they give in Python."""

import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.cli.main import main
from tests.processes import linear_data

STUDY = """
[[data]]
file = "data.csv"
series = { output = "annualized", prices = "level", rate = "level", oil = "level" }

[transforms]
prices = "compounded"

[models.var]
type = "BVAR"
lags = 1
exog = "oil"
exog_lags = 1
prior = "minnesota"
volatility = "constant"
draws = 100
warmup = 50

[scenarios.slump]
horizon = 3
method = "recursive"
change.output = [-1, -2]
fix.prices = [2]
units = { output = "level", prices = "annualized" }
floor.rate = 0
exog.oil = 2
baseline_exog.oil = 0
show_units.output = "yoy_percent"
show = "output"

[responses.oil]
shock = "oil"
horizon = 2
draws = 20
floor.rate = 0
cumulate = true
show = "output"
"""
RAW = linear_data().assign(oil=linear_data(seed=1)["rate"])
RAW["output"] = 500 + RAW["output"].cumsum()


def run(tmp_path, study, *flags):
    RAW.to_csv(tmp_path / "data.csv", index_label="date")
    (tmp_path / "study.toml").write_text(study)
    return main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), *flags])


def test_a_study_gives_the_librarys_results(tmp_path):
    assert run(tmp_path, STUDY) == 0
    fit, limit = nm.load(tmp_path / "out" / "fit.nc"), nm.Scenario().floor("rate", 0)
    assert fit.transforms["prices"] == "compounded"
    assert "oil.l1" in fit.posterior.indexes["regressor"]
    slump = limit.fix("output", RAW["output"].iloc[-1] - pd.array([1, 2]), units="level")
    slump = slump.fix("prices", [2], units="annualized")
    expected = {
        "slump": fit.forecast(3, slump, "recursive", exog=[2] * 3),
        "baseline": fit.forecast(3, limit, exog=[0] * 3),
    }
    found = pd.read_csv(tmp_path / "out" / "forecasts.csv", index_col=0)
    for name, forecast in expected.items():
        table = forecast.in_units({"output": "yoy_percent"}).quantiles()
        assert found.loc[name, "0.05"].to_numpy() == pytest.approx(table[0.05].to_numpy())
    response = fit.girf(nm.Exogenous("oil"), 1, 2, draws=20, paths=2, scenario=limit).cumulate()
    found = pd.read_csv(tmp_path / "out" / "responses.csv")["0.5"].to_numpy()
    assert found == pytest.approx(response.quantiles()[0.5].to_numpy())
    assert "% change on a year earlier" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('prices = "compounded"', 'price = "compounded"', "Did you mean 'prices'"),
        ('output = "level",', 'outptu = "level",', "Did you mean 'output'"),
        ("fix.prices = [2]", "fix.prices = [2]\nfix.rate = [-1]", "below its floor"),
        ("exog.oil = 2\n", "exog.oil = [2]\n", "Missing future exogenous values"),
        ("fix.prices = [2]", "fix.prices = { 2010 = 2 }", "aggregate"),
    ],
)
def test_mistakes_are_found_before_any_fit(old, new, message, tmp_path, capsys):
    assert run(tmp_path, STUDY.replace(old, new, 1), "--check") == 1
    assert message in capsys.readouterr().err

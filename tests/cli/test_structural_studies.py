"""Named shocks, decompositions, gaps and comparisons in study files."""

import re

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.cli.main import main
from tests.cli.pages import readable
from tests.processes import linear_data

Y = linear_data(150).set_axis(pd.period_range("2001-01", periods=150, freq="M"))
STUDY = """
seed = 2

[[data]]
file = "months.csv"

[[data]]
file = "quarters.csv"
in_last_month = true

[models.var]
type = "BVAR"
lags = 2
variables = ["output", "prices", "rate"]
prior = { tightness = 0.3, own_mean = { rate = 0.5 } }
stable = true
missing = "allow"
until_converged = true

[models.short]
type = "BVAR"
lags = 1
variables = ["output", "prices", "rate"]
prior = "flat"
missing = "allow"

[models.mixed]
type = "BVAR"
lags = 3
variables = ["gdp", "prices", "rate"]
prior = "conjugate"
quarterly = { gdp = "mean" }
until_converged = true

[shocks.policy]
signs = { rate = "+", prices = "-" }
horizons = [0, 1]
narrative = [{ period = "2005-06", sign = "+" }]

[shocks.demand]
signs = { prices = "+", rate = "+" }

[shocks.supply]
variable = "output"
long_run = true

[responses.policy]
model = "var"
shock = "policy"
together = "demand"
horizon = 6

[scenarios.hike]
model = "var"
horizon = 3
fix.rate = [3]
driven_by = ["demand", "rate"]

[decompositions.past]
model = "var"
shocks = ["policy", "demand"]
explain = "2010-01"

[variances.errors]
model = "var"
shocks = "supply"
horizon = 5

[counterfactuals.calm]
model = "var"
shocks = "rate"
start = "2010-01"
end = "2010-12"

[comparisons.lags]
models = ["var", "short"]
start = "2012-01"

[nowcasts.gdp]
model = "mixed"
ahead = 1
scenario = "hike"
"""


def run(folder, text):
    Y.mask(np.outer(Y.index == "2003-05", [0, 1, 0]) > 0).to_csv(folder / "months.csv")
    Y["output"].resample("Q").mean()[:-1].rename("gdp").to_csv(folder / "quarters.csv")
    (folder / "study.toml").write_text(text)
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out")])


@pytest.mark.long
def test_a_study_gives_the_librarys_results(tmp_path, capsys):
    assert run(tmp_path, STUDY) == 0
    assert "Warning" not in capsys.readouterr().out
    var, mixed = (nm.load(tmp_path / "out" / name) for name in ("fit.nc", "fit-mixed.nc"))
    assert var.model.prior == nm.Minnesota(0.3, own_mean={"rate": 0.5})
    event, options = nm.Narrative("2005-06", "+"), {"draws": 300, "seed": 2}
    policy = nm.Signs(
        {"rate": "+", "prices": "-"}, name="policy", horizons=(0, 1), narrative=[event]
    )
    demand = nm.Signs({"prices": "+", "rate": "+"}, name="demand")
    hike = nm.Scenario().fix("rate", [3]).driven_by(demand, nm.Cholesky("rate"))
    expected = {
        "responses": var.girf([policy, demand], horizon=6, paths=2, **options).select("policy"),
        "decomposition": var.historical_decomposition([policy, demand], **options),
        "shocks": var.shocks([policy, demand], **options),
        "variances": var.variance_decomposition([nm.LongRun("output")], 5, **options),
        "counterfactual": var.counterfactual(nm.Cholesky("rate"), "2010-01", "2010-12", **options),
        "imputed": var.imputed(),
        "nowcast": mixed.nowcast(1, hike, seed=2),
    }
    for name, result in expected.items():
        found = pd.read_csv(tmp_path / "out" / f"{name}.csv")["0.5"]
        np.testing.assert_allclose(found, result.quantiles()[0.5], atol=1e-10, err_msg=name)
    means = pd.read_csv(tmp_path / "out" / "decomposition.csv").groupby(["variable", "time"])[
        "mean"
    ]
    np.testing.assert_allclose(means.sum()["rate"], Y["rate"][2:])
    page = readable(tmp_path / "out")
    for answer in ("its baseline", "supply shock explains", "would have differed", "log points"):
        assert answer in page


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"2005-06"', '"1995-06"', r"\[shocks.policy\].*1995-06.*outside the sample"),
        ('sign = "+"', 'sing = "+"', "Did you mean 'sign'"),
        ('together = "demand"', 'together = "demnd"', "Did you mean 'demand'"),
        ("long_run = true", "horizons = [0, 1]", "`horizons` does not go with `variable`"),
        ("in_last_month = true", "", "`in_last_month = true`"),
        ("tightness =", "tightnes =", "Did you mean 'tightness'"),
        ('explain = "2010-01"', 'explain = "2030-01"', "`explain` must lie"),
        ('end = "2010-12"', 'end = "2009-12"', "`end` must lie"),
        ('["var", "short"]', '["var", "mixed"]', "quarterly series"),
        ('model = "mixed"', 'model = "var"', "needs a BVAR with `quarterly`"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(tmp_path, capsys, old, new, message):
    assert run(tmp_path, STUDY.replace(old, new)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert not (tmp_path / "out").exists()

"""Reports and reprs print no more digits than the Monte Carlo error supports."""

import html
import io
import re

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.cli.main import main
from nlmacro.cli.report.numbers import Estimates, rounded
from nlmacro.cli.report.section import Section
from nlmacro.cli.report.trust import Trust
from nlmacro.results.digits import significant
from nlmacro.results.tables import QUANTILES
from tests.cli.pages import readable
from tests.processes import linear_data

STUDY = """
[[data]]
file = "series.csv"

[models.var]
type = "BVAR"
lags = 1
volatility = "constant"
draws = 40
warmup = 40

[scenarios.rise]
horizon = 3
fix.rate = [1.23, 2.34]
show = ["rate", "output"]

[responses.output]
shock = "output"
sizes = [-1, 2]
horizon = 3
hold = "rate"
hold_at = "mean"
draws = 80
show = "prices"
"""


@pytest.mark.parametrize(
    ("value", "error", "in_repr", "in_report"),
    [
        (2.3456, 0.1, "2.3", "2.3"),
        (2.3456, 0.04, "2.3", "2.3"),
        (2.3456, 0.02, "2.35", "2.35"),
        (2.3456, 1e-9, "2.35", "2.35"),
        (2.3456, 0.5, "2", "2"),
        (2.001, 0.1, "2.0", "2.0"),
        (-0.04, 0.1, "0.0", "0.0"),
        (12345.6, 800, "12000", "12,000"),
        (1.234e-5, 1e-5, "0.00001", "0.00001"),
        (1.234e-9, 1e-9, "1e-09", "1e-09"),
        (2.3456, 0, "2.35", "2.35"),
        (2.3456, np.nan, "2.35", "2.35"),
    ],
)
def test_the_last_digit_is_the_power_of_ten_nearest_the_error(value, error, in_repr, in_report):
    written = rounded(value, abs(value) / 10, error).replace("\N{MINUS SIGN}", "-")
    assert (significant(value, error), written) == (in_repr, in_report)


def estimates(error):
    table = pd.DataFrame([[-5.0, -4.04, -3, -2.14, -1, -0.26, 1]], columns=QUANTILES)
    return Estimates(table, 0 * table + error)


def test_a_range_keeps_its_order_and_the_digits_that_it_supports():
    (small,), (large,) = (estimates(error).times(-1).rows() for error in (0.11, 0.52))
    assert small.with_range("% a year") == "2.1% a year; 68% range 0.3 to 4.0"
    assert large.with_range() == "2; 68% range 0 to 4"
    assert rounded(-0.0217, 1.5) == "0.0"


@pytest.mark.parametrize(
    ("has_converged", "error", "verdict", "check"),
    [
        (True, 0.11, "Yes", "by 3% of its range"),
        (True, 0.52, "Not yet", "too few simulations"),
        (True, np.nan, "Not yet", "too few simulations"),
        (False, 0.11, "Not yet", "'var' has not converged"),
    ],
)
def test_a_large_or_unknown_error_is_not_trusted(has_converged, error, verdict, check):
    trust = Trust.of({"var": has_converged}, [Section("A", simulated=estimates(error))], [])
    assert trust.verdict.startswith(verdict)
    assert check in " ".join(trust.checks)


def assert_supported(text, value, error):
    unit = 10.0 ** -len(text.partition(".")[2])
    assert unit >= error / 10**0.5
    assert abs(float(text.replace("\N{MINUS SIGN}", "-")) - value) <= unit / 2 + 1e-12


@pytest.mark.long
def test_a_report_and_a_repr_round_to_the_errors_in_their_files(tmp_path):
    linear_data().to_csv(tmp_path / "series.csv")
    (study := tmp_path / "study.toml").write_text(STUDY)
    out = tmp_path / "out"
    assert main(["run", str(study), "--out", str(out)]) == 0
    page, fit = html.unescape(readable(out)), nm.load(out / "fit.nc")
    forecast = fit.forecast(3, nm.Scenario().fix("rate", [1.23, 2.34]))
    irf = fit.girf(nm.Cholesky("output"), [-1, 2], 3, hold="rate", draws=80, hold_at="mean")
    saved = pd.read_csv(out / "forecasts_mc_error.csv", index_col=[0, 1, 2])
    np.testing.assert_allclose(saved.loc["rise"], forecast.mc_error())
    saved = pd.read_csv(out / "responses_mc_error.csv", index_col=[0, 1, 2])
    np.testing.assert_allclose(saved, irf.mc_error())

    medians, errors = (t.loc["output", 0.5] for t in (forecast.quantiles(), forecast.mc_error()))
    row = re.findall(
        "<td>(.*?)</td>", page.split('<th scope="row">output</th>')[1].split("</tr>")[0]
    )
    lines = pd.read_csv(io.StringIO(repr(forecast)), sep=r"\s+", skiprows=5, header=None, dtype=str)
    for written in row, lines[1]:
        for cell in zip(written, medians, errors, strict=True):
            assert_supported(*cell)
    assert "<td>1.23</td>" in page
    when, told = re.search(r"output is \D* (\w+),? at ([^;]+);", page).groups()
    assert_supported(told, medians[when], errors[when])
    verb, after, told = re.search(r"prices (\w+) most (.*?), by ([^;]+);", page).groups()
    at, sign = (2, "prices", int(re.sub(r"\D", "", after) or 0)), 1 if verb == "rises" else -1
    assert_supported(told, sign * irf.quantiles()[0.5][at], irf.mc_error()[0.5][at])
    assert "rate held at the baseline's mean" in page


def test_the_errors_never_replace_an_input(tmp_path, capsys):
    linear_data().to_csv(tmp_path / "forecasts_mc_error.csv")
    (study := tmp_path / "study.toml").write_text(STUDY.replace("series", "forecasts_mc_error"))
    assert main(["run", str(study), "--out", str(tmp_path)]) == 1
    assert "could overwrite" in capsys.readouterr().err

import csv
import hashlib
import html
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.cli.main import main
from nlmacro.cli.outputs import file_name
from tests.cli.pages import readable
from tests.processes import linear_data

ODD = ["=cmd()/x", r"<b>$\frac$</b>"]
STUDY = r"""
title = "<script>alert(1)</script>"
seed = 3
start = "1981Q1"

[[data]]
file = "levels.csv"
series = { level = "diff", prices = "level" }
rename = { level = '=cmd()/x', prices = '<b>$\frac$</b>' }

[[data]]
file = "monthly.xlsx"
freq = "Q"

[labels]
rate = 'The $\rate$'

[models.var]
type = "BVAR"
lags = 1
volatility = "constant"
draws = 100
warmup = 50

[models."../q"]
type = "ABG"
target = '=cmd()/x'
conditions = "rate"

[scenarios."@typed"]
horizon = 4
change.rate = [1, nan, 2]

[scenarios."from/file"]
horizon = 4
file = "scenario.csv"
columns = { "Policy rate" = "rate" }

[responses.policy]
shock = "rate"
sizes = [-1, 2]
horizon = 3
draws = 50

[risks.tail]
level = 0.1

[backtests.past]
target = '=cmd()/x'
start = "2000Q1"
recalibrate = "autoregression"
pool = ["../q", "autoregression, recalibrated"]
models = ["../q"]
"""
Y = linear_data()


@pytest.fixture
def folder(tmp_path):
    levels = Y[["prices"]].assign(level=Y["output"].cumsum())
    levels.to_csv(tmp_path / "levels.csv", sep=";", decimal=",")
    Y[["rate"]].resample("M").ffill().to_timestamp().to_excel(tmp_path / "monthly.xlsx")
    (tmp_path / "scenario.csv").write_text("Date,Policy rate\n2010 Q1,4\n2010 Q2,\n2010 Q3,5\n")
    return tmp_path


def run(folder, text, *flags):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out"), *flags])


def table(path, levels):
    return pd.read_csv(path, index_col=list(range(levels))).sort_index()


def assert_workbook_holds_the_tables(out):
    sheets = pd.read_excel(out / "report.xlsx", sheet_name=None)
    files = sheets.pop("Contents").set_index("Sheet")["Also in"]
    assert set(files) == {path.name for path in out.glob("*.csv")}
    for name, sheet in sheets.items():
        both = sheet, pd.read_csv(out / files[name])
        np.testing.assert_allclose(*(own.select_dtypes("number") for own in both), err_msg=name)
    book = openpyxl.load_workbook(out / "report.xlsx")
    assert ODD[0] in [cell.value for cell in book["data"][1]]
    assert "f" not in {cell.data_type for sheet in book for row in sheet for cell in row}


def test_a_study_gives_the_librarys_results_and_reuses_its_fits(folder, capsys):
    assert run(folder, STUDY) == 0
    out, y = folder / "out", Y.set_axis([*ODD, "rate"], axis=1)["1981Q1":]
    fit = nm.load(out / "fit.nc")
    np.testing.assert_allclose(fit.data, y, atol=1e-12)
    typed = nm.Scenario().fix("rate", y["rate"].iloc[-1] + np.array([1, np.nan, 2]))
    expected = fit.forecast(4, typed, seed=3).quantiles().loc[ODD[1]]
    np.testing.assert_allclose(table(out / "forecasts.csv", 3).loc["'@typed", ODD[1]], expected)
    from_file = table(out / file_name("forecasts", "from/file", 1, "csv"), 3)
    assert from_file.loc[("from/file", "rate", "2010Q3"), "0.05"] == 5
    abg = nm.ABG(ODD[0], conditions="rate")
    at_risk = abg.fit(y).predict().quantiles()[0.1].item()
    assert table(out / "risks.csv", 1)["at_risk"].item() == pytest.approx(at_risk)
    scores = nm.backtest({"q": abg}, y, ODD[0], "2000Q1", progress=False).scores()
    assert table(out / "scores.csv", 2).loc[("../q", 1), "crps"] == pytest.approx(
        scores.crps.item()
    )

    page = readable(out)
    record = json.loads((out / "run.json").read_text())
    assert not re.search("<script>alert|<b>", page)
    assert html.escape(ODD[1]) in page
    assert "This model is linear" in page
    assert "fell below its 5% quantile" in page
    assert ("pool", 1) in table(out / "scores.csv", 2).index
    parts = [page.index(f'id="{part}"') for part in ("answers", "trust", "charts", "methods")]
    assert parts == sorted(parts)
    assert page.count('src="data:image/svg') == page.count("src=")
    assert all((out / link).is_file() for link in re.findall('href="([^#].*?)"', page))
    digest = hashlib.sha256((folder / "levels.csv").read_bytes()).hexdigest()
    assert (record["seed"], record["sha256"]["levels.csv"]) == (3, digest)
    assert digest in page
    assert len(list(folder.iterdir())) == 5  # no name has led out of the folder
    for path in out.glob("*.csv"):
        cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines()) for cell in row]
        assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]
    assert_workbook_holds_the_tables(out)

    only_scenario = STUDY[: STUDY.index('[scenarios."from')].replace("[1, nan, 2]", "[0, nan, 3]")
    capsys.readouterr()
    assert run(folder, only_scenario) == 0
    assert "Fitting" not in capsys.readouterr().out
    medians = table(out / "forecasts.csv", 3)["0.5"]
    assert medians["'@typed", "rate", "2010Q3"] == pytest.approx(y["rate"].iloc[-1] + 3)
    assert json.loads((out / "run.json").read_text())["warnings"] == record["warnings"]
    assert run(folder, only_scenario.replace("warmup = 50", "warmup = 51")) == 0
    assert re.findall("Fitting (.*)", capsys.readouterr().out) == ["'var'"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 3", 'recessions = [["2009", "2008"]]', "`recessions` is"),
        ("rate = 'The $\\rate$'", "rate.nme = 'x'", r"\[labels.rate\].*Did you mean 'name'"),
        ("change.rate", "other_models = 'vra'\nchange.rate", "Did you mean 'var'"),
        ("seed = 3", "sead = 3", "Unknown key 'sead'. Did you mean 'seed'"),
        ("lags = 1", "lag = 1", r"\[models.var\]: Unknown key 'lag'. Did you mean 'lags'"),
        ("shock =", "shok =", r"\[responses.policy\].*Did you mean 'shock'"),
        ('pool = ["../q"', 'pool = ["../p"', "Unknown model to pool"),
        ('start = "2000Q1"', 'strat = "2000Q1"', "Did you mean 'start'"),
        ('freq = "Q"', 'frq = "Q"', r"\[data.2\].*Did you mean 'freq'"),
        ("change.rate = [1, nan, 2]", "between.rate.uper = 1", "Did you mean 'upper'"),
        ("horizon = 3", 'horizon = "3"', "'horizon' should be a whole number, not '3'"),
        ('"1981Q1"', "1981Q1", "not valid TOML.*line 4"),
        ('"BVAR"', '"BVRA"', "Did you mean 'BVAR'"),
        ('type = "BVAR"\n', "", "'type' is required"),
        ("draws = 100", "draws = 100_000_000_000", "GB of memory"),
        ('freq = "Q"', "", "monthly, and the first are quarterly"),
        ("levels.csv", "level.csv", "no file 'level.csv'"),
        ('prices = "level"', 'prices = "log"', "takes its log"),
        ("change.rate", "change.rat", "Did you mean 'rate'"),
        ("[1, nan, 2]", "[1, 1, 1, 1, 1]", "outside the horizon"),
        ('"Policy rate" =', '"Policy" =', "Did you mean 'Policy rate'"),
        ('shock = "rate"', 'shock = "rate"\nhold = "rate"', "`hold` cannot include"),
        ('conditions = "rate"', "", "Unknown column 'NFCI'"),
        ('shock = "rate"', 'shock = "rate"\nunit = "=cmd()/x"', "cannot be its `unit`"),
        ("change.rate", 'driven_by = ["rate", "rate"]\nchange.rate', "repeats the others"),
        ('models = ["../q"]', "window = 5", "Too few rows"),
        ("level = 0.1", 'model = "var"', "Unknown quantile regression 'var'"),
        ('"2000Q1"', '"2050Q1"', r"\[backtests.past\]: `start` must lie"),
    ],
)
def test_a_mistake_anywhere_gets_one_line_before_any_work(folder, capsys, old, new, message):
    assert run(folder, STUDY.replace(old, new)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert not (folder / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_may_be_saved_by_any_editor(folder, encoding):
    text = STUDY.replace("The $", "Thé $").replace("\n", "\r\n")
    (folder / "study.toml").write_bytes(text.encode(encoding))
    assert main(["run", str(folder / "study.toml"), "--check"]) == 0


def test_results_never_replace_an_input(folder, capsys):
    (folder / "levels.csv").rename(folder / "data.csv")
    assert run(folder, STUDY.replace("levels.csv", "data.csv"), "--out", str(folder)) == 1
    assert "could overwrite" in capsys.readouterr().err


def test_init_writes_a_study_whose_comments_also_hold(tmp_path, capsys):
    assert main(["init", str(tmp_path)]) == 0
    assert main(["init", str(tmp_path)]) == 1
    assert "left as it is" in capsys.readouterr().err
    text = (tmp_path / "study.toml").read_text()
    assert run(tmp_path, text, "--check") == 0
    us = nm.datasets.us_macro()
    pd.DataFrame({"NFCI": np.sin(np.arange(len(us)) ** 2)}, us.index).to_csv(
        tmp_path / "conditions.csv"
    )
    assert run(tmp_path, re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text), "--check") == 0


def test_the_manuals_study_has_no_mistake(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "studies.md").read_text("utf-8")
    assert run(tmp_path, manual.split("```toml")[1].split("```")[0], "--check") == 0


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        'type = "BART-VAR"\ntrees = 20',
        'type = "gpvar"\nlags = 1',
        'type = "STVAR"\ntransition = { variable = "rate", average = 2 }',
    ],
)
def test_every_model_runs_in_a_study(folder, keys):
    text = STUDY.replace('type = "BVAR"\nlags = 1\nvolatility = "constant"', keys)
    text = text.replace('"ABG"', '"QuantileRegression"').replace('conditions = "rate"', "")
    assert run(folder, text.replace("level = 0.1", "drivers = true")) == 0
    assert np.isfinite(table(folder / "out" / "responses.csv", 3)).all(axis=None)


@pytest.mark.long
def test_ctrl_c_ends_a_run_with_one_line_and_keeps_its_chains(folder):
    (folder / "study.toml").write_text(STUDY.replace("warmup = 50", "warmup = 1_000_000_000"))
    code = "import sys, nlmacro.cli.main as cli; sys.exit(cli.main())"
    command = [sys.executable, "-c", code, "run", "study.toml"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        while not any(folder.glob("out/.checkpoints/*/chain-*")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=30)[1]
    assert (process.returncode, "Traceback" in said) == (130, False)


def test_a_folder_that_cannot_be_made_gets_one_line(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["demo", "--out", str(tmp_path / "taken")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "taken" in line


def test_inspect_shows_what_was_understood(folder, capsys):
    assert main(["inspect", str(folder / "levels.csv")]) == 0
    said = capsys.readouterr().out
    for fact in ["semicolons", "Decimal mark: comma", "2 quarterly series, 1980Q1 to 2009Q4"]:
        assert fact in said
    assert f"{Y['prices'].max():.7g}" in said
    assert main(["inspect", str(folder / "monthly.xlsx"), "--sheet", "Data"]) == 1
    assert "Unknown sheet 'Data'" in capsys.readouterr().err


def test_help_and_the_import_load_no_numerical_library():
    script = "import sys, nlmacro.cli.main; print({'jax', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert set(nm.__all__) <= set(dir(nm))
    assert all(getattr(nm, name) for name in nm.__all__)


@pytest.mark.long
def test_the_command_keeps_its_compiled_code_and_survives_damage_to_it(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    (study := tmp_path / "study.toml").write_text(
        "[[data]]\ndataset = 'us_macro'\n[risks.growth]\n"
        "[models.q]\ntype = 'QuantileRegression'\ntarget = 'GDPC1'\n"
    )

    def run(out):
        command = [sys.executable, "-c", "from nlmacro.cli.main import main; main()", "run", study]
        settings = os.environ | {"NLMACRO_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        said = subprocess.run(
            [*command, "--out", tmp_path / out], env=settings, capture_output=True
        )
        return said.stderr.decode(), (tmp_path / out / "risks.csv").read_text()

    (cold, first), (warm, second) = run("a"), run("b")
    assert "cache hit" not in cold
    assert "cache hit for 'jit_optimise'" in warm
    for entry in (tmp_path / "compiled").glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    damaged, third = run("c")
    assert "Warning" not in damaged
    assert "cache hit for 'jit_optimise'" in run("d")[0]
    assert first == second == third

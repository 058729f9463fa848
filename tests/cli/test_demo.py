import re

import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.cli import demo
from nlmacro.cli.main import main
from nlmacro.cli.report import Report, Section


def test_a_short_demo_writes_a_self_contained_report(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "MODEL", nm.BARTVAR(lags=1, trees=20))
    monkeypatch.setattr(demo, "SAMPLING", {"draws": 20, "warmup": 20, "thin": 1})
    assert main(["demo", "--out", str(tmp_path / "new")]) == 0

    page = (tmp_path / "new" / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 2
    assert "have not converged" in page
    for link in re.findall('href="(.*?)"', page):
        assert not pd.read_csv(tmp_path / "new" / link).isna().any(axis=None)
    table = pd.read_csv(tmp_path / "new" / "forecasts.csv", index_col=[0, 1, 2]).sort_index()
    start = nm.load(tmp_path / "new" / "fit.nc").data["UNRATE"].iloc[-1]
    assert table.loc[("recession", "UNRATE"), "0.05"].max() == pytest.approx(start + 3.2)
    assert f"bottoms out at {table.loc[('recession', 'GDPC1'), '0.5'].min():.1f}%" in page


def test_a_folder_that_cannot_be_made_gets_one_line(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["demo", "--out", str(tmp_path / "taken")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "taken" in line


def test_names_stay_text_in_the_report(tmp_path):
    name = "<b>S&P</b>"
    section = Section(name, name, table=pd.DataFrame({name: [1.0]}))
    page = Report(name, [name], [name], [section], name).write(tmp_path).read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;S&amp;P" in page

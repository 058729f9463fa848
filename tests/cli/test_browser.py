"""The report in Chromium: offline, on a phone, on paper, and with names that look like code."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import nlmacro as nm
from nlmacro.cli.main import main
from tests.processes import linear_data

ODD = '<img src=x onerror="document.title=1"> %{y} </script>'
STUDY = f"""
title = "A test"
recessions = "US"

[[data]]
file = "levels.csv"
series = {{ output = "annualized", prices = "level", rate = "level" }}

[labels]
output = "Output"
prices = '{ODD}'
rate = {{ name = "The rate", unit = "%" }}

[models.one]
type = "BVAR"
lags = 1
volatility = "constant"
draws = 200
warmup = 50

[models.two]
type = "BVAR"
lags = 1
volatility = "constant"
draws = 3
warmup = 50

[scenarios.'{ODD}']
model = "one"
other_models = "two"
horizon = 8
fix.rate = [3, 3, 3]
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, y = tmp_path_factory.mktemp("study"), linear_data()
    y.assign(output=np.exp(y["output"].cumsum() / 400)).to_csv(folder / "levels.csv")
    (folder / "study.toml").write_text(STUDY)
    assert main(["run", str(folder / "study.toml"), "--out", str(folder / "out")]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        stop = pytest.fail if os.environ.get("NLMACRO_REQUIRE_DATA") else pytest.skip
        stop("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, out, tmp_path):
    """Alone in a folder, and offline. It may ask for nothing, and raise nothing."""
    page, faults = browser.new_page(offline=True, viewport={"width": 1100, "height": 900}), []
    page.on("pageerror", faults.append)
    page.on("console", lambda said: said.type == "error" and faults.append(said.text))
    page.on("request", lambda asked: asked.url.startswith("http") and faults.append(asked.url))
    page.goto((tmp_path / shutil.copy(out / "report.html", tmp_path)).as_uri())
    yield page
    assert (page.title(), faults) == ("A test", [])
    page.close()


def hovered(page):
    """The label of the last period."""
    plot = page.locator(".js-plotly-plot .nsewdrag").first
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    page.mouse.move(box["x"] + box["width"] - 20, box["y"] + 50)
    page.mouse.move(box["x"] + box["width"] - 14, box["y"] + 60)
    return page.locator(".hovertext").text_content().replace("\N{MINUS SIGN}", "-")


def assert_shows(label, forecast):
    told = re.search(r"</script>: (\S+)\s+68% range (\S+) to (-?[\d.]+)", label).groups()
    assert "2011Q4" in label
    for text, value in zip(
        told, forecast.quantiles([0.5, 0.16, 0.84]).loc["output"].iloc[-1], strict=True
    ):
        assert abs(float(text) - value) <= 0.5 * 10 ** -len(text.partition(".")[2])


def test_the_menus_choose_what_the_pointer_reads(page, out):
    scenario = nm.Scenario().fix("rate", [3, 3, 3])
    one, two = (nm.load(out / name).forecast(8, scenario) for name in ("fit.nc", "fit-two.nc"))
    assert page.locator(".panels figcaption").nth(1).text_content().startswith(ODD)
    page.select_option("[name=Series]", "Output")
    assert_shows(label := hovered(page), one)
    assert ODD in label
    page.select_option("[name=Units]", "Levels")
    assert_shows(hovered(page), one.levels())
    page.select_option("[name=Model]", "two")
    assert_shows(hovered(page), two.levels())
    page.select_option("[name=Scenario]", "baseline")
    assert "Scenario" not in hovered(page)
    assert page.locator(".shapelayer path").count() == 1  # that of 2008
    page.select_option("[name=History]", "All")
    assert page.locator(".shapelayer path").count() == 5


def test_it_opens_with_answers_years_and_what_to_mend(page, out):
    yearly = pd.read_csv(out / "forecasts_by_year.csv", index_col=[0, 1, 2])["0.5"]
    cell = page.locator(".summary tbody tr").first.locator("td").last.inner_text()
    assert float(cell.split()[0].replace("\N{MINUS SIGN}", "-")) == pytest.approx(
        yearly[ODD, "output", 2011], abs=0.051
    )
    text = page.inner_text("body")
    assert re.search(r"Output growth .* \d{4}Q\d,? at \S+% a year; 68% range", text)
    assert "The rate is set to 3% from 2010Q1 to 2010Q3." in text
    assert "The estimation of 'two' has not converged" in text
    assert re.search(r"until_converged = true.*see \[models.two\]", text)


def test_it_fits_a_phone_and_prints_its_charts(page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.reload()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert 250 < page.locator(".js-plotly-plot").first.bounding_box()["width"] <= 360
    assert not page.locator("img").is_visible()
    page.emulate_media(media="print")
    assert page.locator("img").evaluate("image => image.naturalWidth") > 0
    assert page.locator("img").is_visible()
    assert not page.locator(".menus").is_visible()

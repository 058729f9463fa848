"""The manual's examples run, its links lead somewhere, and its reference is up to date."""

import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.runtime.runner import Schedule
from tests.montecarlo import cases

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FILES = ["fred/2026-02-QD.csv", "us/NFCI.csv"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


WITH_EXAMPLES = {page.stem: page for page in PAGES if examples(page)}


@pytest.mark.filterwarnings("ignore::nlmacro.NlmacroWarning")
@pytest.mark.parametrize("name", cases(WITH_EXAMPLES, ["README", "data", "quantiles"]))
def test_the_examples_run_with_short_chains(name, request, monkeypatch, tmp_path):
    page = WITH_EXAMPLES[name]
    code = "\n".join(examples(page))
    for file in (file for file in FILES if Path(file).name in code):
        shutil.copy(request.getfixturevalue("real_data") / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    if name == "README":  # its responses take time in proportion to the draws and the rows
        code, whole = re.sub(r"\bdraws=\d+", "draws=4", code), nm.datasets.us_macro
        monkeypatch.setattr(nm.datasets, "us_macro", lambda **given: whole(**given).loc["2008Q1":])
    monkeypatch.setattr(Schedule, "checked", lambda *given: Schedule(16, 30, 1, *given[3:]))
    monkeypatch.setattr(Schedule, "extensible", lambda schedule, *given: schedule)
    exec(compile(code, page.name, "exec"), names := {})
    # An example that plots has drawn something, and what it fitted is finite.
    drawn = [axis for at in plt.get_fignums() for axis in plt.figure(at).axes if axis.has_data()]
    plt.close("all")
    assert bool(drawn) == (".plot" in code)
    fits = [own for own in names.values() if isinstance(own, nm.Fit | nm.QuantileFit)]
    assert all(np.isfinite(fit.quantiles()).all(axis=None) for fit in fits)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_is_that_of_the_docstrings():
    made = runpy.run_path(ROOT / "docs" / "make_reference.py")["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text("utf-8") == made + "\n", "run make reference"

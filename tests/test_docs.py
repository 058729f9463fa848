"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.cli import study
from nlmacro.runtime.runner import Schedule
from tests.interface import public_objects
from tests.montecarlo import cases

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
FIGURES = runpy.run_path(ROOT / "docs" / "make_figures.py")


def examples(page):
    return [code for code, _ in FIGURES["examples"](page)]


WITH_EXAMPLES = {page.stem: page for page in PAGES if examples(page)}


@pytest.mark.filterwarnings("ignore::nlmacro.NlmacroWarning")
@pytest.mark.parametrize("name", cases(WITH_EXAMPLES, ["README", "data", "tail-risk"]))
def test_the_examples_run_with_short_chains(name, request, monkeypatch, tmp_path):
    page = WITH_EXAMPLES[name]
    code = "\n".join(examples(page))
    if "read_data(" in code or "from_table(" in code:
        FIGURES["copy_data"](code, request.getfixturevalue("real_data"), tmp_path)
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
    assert bool(drawn) == bool(re.search(r"\.plot|subplots\(", code))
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


def test_the_reference_lists_every_export():
    exported = {*nm.__all__, *(f"datasets.{name}" for name in nm.datasets.__all__)}
    assert exported - set(public_objects()) == {"datasets"}


def test_every_picture_is_drawn_by_an_example():
    drawn = {picture for page in PAGES for _, picture in FIGURES["examples"](page) if picture}
    assert drawn == set((ROOT / "docs" / "figures").iterdir())


def test_every_study_key_is_in_the_manual():
    text = (ROOT / "docs" / "study-keys.md").read_text("utf-8")
    kinds = [own for own in vars(study).values() if isinstance(own, type(study.Keys))]
    keys = {key for kind in kinds for key in kind.model_fields}
    assert {key for key in keys if not re.search(rf"`[^` ]*\b{key}\b", text)} == set()

"""The notebooks run, at a size that takes seconds, and are stored as a reader should find them."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Put after each notebook's own parameters.
SMALL = """
SAMPLING = PAPER_SAMPLING = {"draws": 16, "warmup": 30, "progress": False}
LAGS, TREES, SIZES, HORIZON = 1, 10, [16], 24
DRAWS, RESPONSE_DRAWS, PATHS = 4, 4, 8
REFITS = {"draws": 200, "warmup": 30}
FIRST_ORIGIN, START, END = "1990Q3", "1990Q4", "1991Q2"
"""


@pytest.mark.long
@pytest.mark.parametrize("name", [path.stem for path in NOTEBOOKS])
def test_a_notebook_runs(name, request, monkeypatch, tmp_path):
    path = ROOT / "notebooks" / f"{name}.ipynb"
    notebook = nbformat.read(path, 4)
    if "NLMACRO_DATA" in path.read_text("utf-8"):
        monkeypatch.setenv("NLMACRO_DATA", str(request.getfixturevalue("real_data").resolve()))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = figures(notebook)
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", ()))
    parameters.source += SMALL
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_whole_and_uses_only_public_names(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        assert not re.search(r"\._[a-z]|from (nlmacro|benchmarks)|import nlmacro\.", cell.source)
        for output in cell.outputs:
            assert output.output_type != "error"
            assert not re.search(r"\.py:\d|site-packages", output.get("text", "")), "a local path"


def figures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return sum("image/png" in output.get("data", {}) for output in outputs)

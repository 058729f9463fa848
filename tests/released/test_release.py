"""What was written against release 4021280 keeps working. Its fits are in `tests/fit`."""

import ast
import inspect
import json
import os
import subprocess
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

import pytest

import nlmacro as nm
from nlmacro.cli import study
from tests.interface import NEVER_MADE, public_objects

HERE = Path(__file__).parent
RELEASE = json.loads((HERE / "4021280.json").read_text())
CALLS = {name: text.split() for name, text in RELEASE["names"].items() if text is not None}


def test_every_name_is_there_with_its_arguments_in_their_places():
    public = public_objects()
    assert set(RELEASE["names"]) - set(public) == set()
    for name, released in CALLS.items():
        signature = inspect.signature(public[name])
        now = [p for p in signature.parameters.values() if p.name != "self"]
        named = [text for text in released if not text.startswith("*")]
        in_order = released[: ([text[0] for text in released] + ["*"]).index("*")]
        positional = [p.name for p in now if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(in_order)] == in_order, name
        assert set(named) <= {p.name for p in now}, name
        if not any(text.startswith("*") and len(text) > 1 for text in released):
            required = [p.name for p in now if p.default is p.empty]
            assert set(required) <= set(named), name


def test_the_program_names_every_one_of_them():
    keywords = defaultdict(set)
    for node in ast.walk(ast.parse((HERE / "program.py").read_text())):
        if isinstance(node, ast.Attribute):
            keywords[node.attr]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            keywords[node.func.attr] |= {keyword.arg for keyword in node.keywords}
    returned = NEVER_MADE - set(nm.__all__)
    assert {name.split(".")[-1] for name in RELEASE["names"]} - returned - set(keywords) == set()
    for name, released in CALLS.items():
        assert {text for text in released if text[0] != "*"} <= keywords[name.split(".")[-1]], name


def test_its_study_has_every_key_and_is_still_valid():
    parsed = study.parse_study(text := (HERE / "study.toml").read_text())
    assert parsed.models.keys() == tomllib.loads(text)["models"].keys()
    tables = [parsed, *parsed.data, *parsed.scenarios["typed"].between.values()]
    for group in (
        parsed.models,
        parsed.scenarios,
        parsed.responses,
        parsed.risks,
        parsed.backtests,
    ):
        tables += group.values()
    for kind, keys in RELEASE["study keys"].items():
        used = [table.model_fields_set for table in tables if type(table).__name__ == kind]
        assert set(keys.split()) <= set().union(*used), kind


@pytest.mark.long
def test_the_program_runs(tmp_path):
    environment = os.environ | {"MPLBACKEND": "agg"}
    subprocess.run([sys.executable, HERE / "program.py"], cwd=tmp_path, env=environment, check=True)
    assert "Every key" in (tmp_path / "results" / "report.html").read_text("utf-8")

"""Someone who wrote a study is told of its keys, and not of Python's arguments."""

import ast
import re
from pathlib import Path

import pytest

import nlmacro as nm
from nlmacro.cli.report.remedies import in_study_terms
from nlmacro.data.units import how_to_state
from nlmacro.models.var import RUN_LONGER

PYTHON = re.compile(r"\b(nm|fit|bt)\.[a-zA-Z]|\b[a-z_]+=|\bfit\(")
# No study reaches what these say.
PYTHON_ONLY = "custom/|external|loading|usercode|midas|risk.py|qr/fit|columns|validation|st/problem"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (RUN_LONGER, "set `until_converged = true`. The model's table of convergence has the"),
        (how_to_state("RDI"), 'as in `"RDI" = "annualized"` under [transforms].'),
        ("If they are levels, pass units='level'.", 'set `units.SERIES = "level"`.'),
        ("Pass missing=['-'] to confirm that.", 'Set `missing = ["-"]` to confirm that.'),
        ("Unknown series 'a=b'.", "Unknown series 'a=b'."),
    ],
)
def test_a_remedy_is_spelt_as_in_a_study(message, expected):
    assert expected in in_study_terms(message)


def sentences(tree):
    """Every text outside docstrings and `raise`, with "1" for what is filled in."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.JoinedStr):
            yield "".join(
                part.value
                if isinstance(part, ast.Constant)
                else "'x'"
                if part.conversion > 0
                else "1"
                for part in node.values
            )
        elif isinstance(node, ast.Constant) and not isinstance(tree, ast.Expr):
            yield str(node.value)
        elif not isinstance(node, ast.Raise):
            yield from sentences(node)


def test_no_warning_of_the_library_is_left_in_pythons_terms():
    package, found = Path(nm.__file__).parent, []
    for path in package.rglob("*.py"):
        if not re.search(f"{PYTHON_ONLY}|cli/", path.relative_to(package).as_posix()):
            texts = sentences(ast.parse(path.read_text("utf-8")))
            found += [text for text in texts if text.count(" ") > 2 and PYTHON.search(text)]
    assert len(found) > 20
    assert [text for text in map(in_study_terms, found) if PYTHON.search(text)] == []

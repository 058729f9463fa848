"""Every public docstring says what is returned, and holds an example that runs."""

import doctest
import inspect
import re
import shutil

import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import nlmacro as nm
from nlmacro.sampling.linalg import normal_log_kernel
from tests.interface import NEVER_MADE, public_objects
from tests.montecarlo import cases

BY_TEXT = {
    inspect.getdoc(own): (name, own)
    for name, own in reversed(public_objects().items())
    if callable(own) and name not in NEVER_MADE
}
DOCS = {name: text for text, (name, _) in reversed(BY_TEXT.items())}
# Those that fit another model compile for long.
QUICK = [
    name
    for name, text in DOCS.items()
    if not re.search('until_converged=True\\)|mcmc"\\)|cross_validate\\(', text)
]


def run(text, names):
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    doctest.DebugRunner().run(example, clear_globs=False)
    plt.close("all")
    return example.globs


@pytest.fixture(scope="module")
def start():
    return run(nm.__doc__, {})


def test_each_has_an_example_and_says_what_it_returns():
    for text, (name, own) in BY_TEXT.items():
        assert ">>>" in text, name
        returned = None if inspect.isclass(own) else inspect.signature(own).return_annotation
        is_table = returned is not None and re.search("DataFrame|DataArray", str(returned))
        # The first line of a method that gives a table describes that table.
        assert returned is None or is_table or "Returns:" in text, name


@pytest.mark.parametrize("name", cases(DOCS, QUICK))
def test_the_example_runs(name, start, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if vintage := re.search(r"fred_(.d)\(\"(.*?)\"", DOCS[name]):
        kind, month = vintage.groups()
        source = request.getfixturevalue("real_data") / "fred" / f"{month}-{kind.upper()}.csv"
        shutil.copy(source, tmp_path / f"{month}-{kind}.csv")
        monkeypatch.setenv("NLMACRO_CACHE", str(tmp_path))
    run(DOCS[name], start)


def test_a_shape_that_contradicts_its_annotation_is_caught():
    with pytest.raises(AssertionError, match="the shape of"):
        normal_log_kernel(jnp.eye(2), jnp.ones((2, 2)))

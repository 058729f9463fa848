"""The accelerator's path, on a CPU. tests/models/test_gibbs.py has its joint distributions."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import jaxprs_in_params

import nlmacro as nm
from nlmacro.models import gibbs
from nlmacro.models.standardised import Standardised, dispersal
from nlmacro.runtime import compiling, runner
from nlmacro.runtime.checkpoint import Checkpoint
from nlmacro.runtime.random import seed_key
from nlmacro.runtime.runner import Schedule
from tests.models.test_every_model import FITTERS, PATH, POLICY, Y
from tests.montecarlo import cases
from tests.processes import quick_fit
from tests.runtime.test_runner import EXTENDERS


@pytest.mark.parametrize("kind", EXTENDERS)
def test_a_batch_of_chains_gives_the_draws_of_single_ones(kind, monkeypatch, tmp_path):
    schedule = Schedule(7, 5, 3, 3, 0, doublings=1)
    expected = list(EXTENDERS[kind](schedule))
    monkeypatch.setenv("NLMACRO_BATCHED", "1")
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0.0)
    for _ in ("written", "read"):
        found = EXTENDERS[kind](schedule._replace(checkpoint=Checkpoint(tmp_path, {})))
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own["x"], other["x"], 1e-12)
    assert any("to" in path.stem.removeprefix("chain") for path in tmp_path.glob("chain-*"))


def test_another_value_of_the_switch_is_refused(monkeypatch):
    monkeypatch.setenv("NLMACRO_BATCHED", "yes")
    with pytest.raises(nm.InputError, match="NLMACRO_BATCHED"):
        nm.BVAR(1).fit(Y)


def steps_in_turn(jaxpr):
    """The iterations of all loops of a known length. Other loops count as one."""
    return sum(
        equation.params.get("length", 1) * max(steps_in_turn(inner), "length" in equation.params)
        for equation in jaxpr.eqns
        for inner in jaxprs_in_params(equation.params)
    )


@pytest.mark.usefixtures("x64")
def test_the_depth_of_a_sweep_does_not_grow_with_the_variables(monkeypatch):
    def depth(n, batched):
        monkeypatch.setenv("NLMACRO_BATCHED", batched)
        y = pd.DataFrame(np.random.default_rng(0).standard_normal((60, n))).rename(columns=str)
        model = nm.BARTVAR(1, 250)
        parts = model.parts(Standardised(model.check(y)))
        given = seed_key(0), parts.start(dispersal(0, 0)), parts
        return steps_in_turn(jax.make_jaxpr(lambda *given: gibbs.sweep(*given))(*given).jaxpr)

    assert depth(25, "0") >= 25 * 250
    assert depth(25, "1") == depth(3, "1") < 2 * 250


MODELS = ["bart and minnesota, outlier", "gp and minnesota, stochastic", "gp, stochastic"]
MODELS += ["bart and horseshoe, stochastic", "st", "numpyro, outlier"]


@pytest.mark.parametrize("name", cases(MODELS, []))
def test_a_batched_fit_lowers_for_cuda_and_simulates_as_usual(name, monkeypatch):
    build, names = compiling.Compiled._program, set()

    def lowered_too(self, kind, static, arguments):
        text = self.lower(static, *arguments, platform="cuda").as_text()
        assert "callback" not in text
        assert "lapack" not in text
        names.add(self.function.__name__)
        return build(self, kind, static, arguments)

    def results():
        found = fit.forecast(3, PATH, draws=8), fit.girf(POLICY, horizon=3, draws=8)
        return np.hstack([result.draws.to_numpy().ravel() for result in found])

    with monkeypatch.context() as batched:
        batched.setenv("NLMACRO_BATCHED", "1")
        batched.setattr(compiling.Compiled, "_program", lowered_too)
        fit = FITTERS[name](Y, None)
        found = results()
    assert {"_run_batch", "_run_chunk"} <= names
    np.testing.assert_allclose(found, results(), atol=1e-3)


def on_all_devices(path):
    devices, call = set(), compiling.Compiled.__call__

    def watched(self, *arguments):
        result = call(self, *arguments)
        if self.function.__name__ == "_run_batch":
            devices.update(jax.tree.leaves(result)[0].devices())
        return result

    compiling.Compiled.__call__ = watched
    fit = quick_fit(nm.BVAR(1, "minnesota", "constant"), Y, chains=6)
    np.savez(path, draws=fit.posterior["covariance"], used=len(devices))


@pytest.mark.long
def test_a_batch_is_split_over_virtual_devices(tmp_path):
    found, path = [], str(tmp_path / "out.npz")
    for count in (1, 3):
        script = f"from tests.runtime.test_batched import *; on_all_devices({path!r})"
        settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "NLMACRO_BATCHED": "1"}
        root = Path(__file__).parents[2]
        subprocess.run([sys.executable, "-c", script], cwd=root, env=settings, check=True)
        found.append(dict(np.load(path)))
        assert found[-1]["used"] == count
    np.testing.assert_allclose(found[0]["draws"], found[1]["draws"], 1e-6)

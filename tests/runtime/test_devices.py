"""What can be known about GPUs without one."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlmacro as nm
from nlmacro.runtime import compiling, memory
from nlmacro.runtime.parallel import in_parallel
from tests.models.qr import answers
from tests.models.test_every_model import FITTERS, Y, analyses
from tests.montecarlo import cases
from tests.processes import linear_data, quick_fit


@pytest.fixture
def lowered(monkeypatch):
    """Each entry point is also lowered for CUDA, when it first meets arguments of a kind."""
    names, build = [], compiling.Compiled._program

    def checked(self, kind, static, arguments):
        text = self.lower(static, *arguments, platform="cuda").as_text()
        assert "callback" not in text
        assert "lapack" not in text
        assert all(
            "HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line
        )
        names.append(self.function.__name__)
        return build(self, kind, static, arguments)

    compiling.compiled.cache_clear()
    monkeypatch.setattr(compiling.Compiled, "_program", checked)
    return names


VARS = [
    "bart, outlier",
    "horseshoe, outlier",
    "minnesota, stochastic",
    "gp, stochastic",
    "numpyro, outlier",
    "st, one variance",
    "bart and minnesota, outlier",
    "bart and horseshoe, stochastic",
    "gp and minnesota, stochastic",
    "gp and horseshoe, constant",
]


@pytest.mark.parametrize("name", cases(VARS, []))
def test_each_var_and_its_simulators_lower_for_cuda(name, lowered):
    fit = FITTERS[name](Y, None)
    if name == VARS[1]:  # the engine is the same for all
        analyses(fit)
    fit.forecast(2, nm.Scenario().fix("rate", [None, 1.0]), draws=2, particles=400)
    assert lowered.count("_run_chunk") >= 2


@pytest.mark.parametrize("prior", cases([*answers.PRIORS, "numpyro"], ["ridge"]))
def test_each_quantile_regression_lowers_for_cuda(prior, lowered):
    data, named = answers.panel(20, 30), prior != "numpyro"
    answers.unconverged(data, prior if named else dist.Laplace(0, 0.1), max_iterations=2)
    if named:
        answers.unconverged(data, prior, method="mcmc", draws=2, warmup=0)
        answers.unconverged(data, prior, method="ep", max_iterations=2)
    assert lowered == ["optimise", "_run_chunk", "propagate"][: 1 + 2 * named]


def on_all_devices(path):
    """Results, and how many devices the chains, the equations and the draws each used."""
    devices, found, call = [], {}, compiling.Compiled.__call__

    def watched(self, *arguments):
        result = call(self, *arguments)
        if self.function.__name__ == "_run_chunk":
            devices[-1] |= jax.tree.leaves(result)[0].devices()
        return result

    compiling.Compiled.__call__ = watched
    devices.append(set())
    fit = quick_fit(nm.BVAR(1, "minnesota", "constant"), linear_data(), chains=3)
    devices.append(set())
    found["paths"] = fit.forecast(2, draws=1500).draws
    devices.append(set())
    blocks = answers.unconverged(answers.panel(30), "minnesota", method="mcmc", draws=5, warmup=5)
    devices.append(set())
    with jax.default_device(chosen := jax.devices()[-1]):
        found["chosen"] = fit.forecast(2, draws=1500).draws
    assert devices.pop() == {chosen}
    np.savez(path, **found, blocks=blocks.quantiles(), used=list(map(len, devices)))


@pytest.mark.long
def test_work_spreads_over_virtual_devices_and_gives_the_same_results(tmp_path):
    found = []
    for count in (1, 3):
        script = (
            f"from tests.runtime.test_devices import *; on_all_devices({str(tmp_path / 'out')!r})"
        )
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}
        subprocess.run(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parents[2],
            env=environment,
            check=True,
        )
        found.append(dict(np.load(tmp_path / "out.npz")))
        assert list(found[-1].pop("used")) == [count] * 3
    np.testing.assert_equal(*found)


def test_workers_keep_the_users_precision():
    def precision(_):
        return str(jax.make_jaxpr(jax.numpy.dot)(*np.ones((2, 3, 3), np.float32)))

    with jax.default_matmul_precision("highest"):
        assert all("HIGHEST" in text for text in in_parallel(precision, range(3)))
    assert "HIGHEST" not in in_parallel(precision, [0])[0]


def test_draws_are_not_counted_against_a_small_accelerator(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**8})
    monkeypatch.setattr(memory, "current_device", lambda: card)
    model = nm.BVAR(2)
    assert 10**8 < 2 * 50_000 * model.bytes_needed(118, 3, 7)[0] < memory.host_memory()
    model.check(linear_data(), draws=50_000)
    with pytest.raises(nm.InputError, match="memory"):
        model.check(linear_data(), draws=1, chains=200)

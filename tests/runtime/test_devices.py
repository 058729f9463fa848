"""What can be known about GPUs without one."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlmacro as nm
from nlmacro.runtime import compiling
from tests.models.qr import answers
from tests.models.test_every_model import FITTERS, Y, analyses
from tests.montecarlo import cases
from tests.processes import linear_data, quick_fit


@pytest.fixture
def lowered(monkeypatch):
    """Each entry point is also lowered for CUDA, when it first meets arguments of a kind."""
    names, seen, jit = [], set(), jax.jit

    def checking_jit(function, **options):
        if "compiler_options" not in options or "static_argnums" not in options:
            return jit(function, **options)
        on_cpu, portable = jit(function, **options), jit(function, static_argnums=0)

        def call(first, *rest):
            if (kind := (function, first, jax.tree.structure(rest))) not in seen:
                seen.add(kind)
                text = jax.export.export(portable, platforms=["cuda"])(first, *rest).mlir_module()
                assert "callback" not in text
                assert "lapack" not in text
                names.append(function.__name__)
            return on_cpu(first, *rest)

        return call

    compiling.compiled.cache_clear()
    monkeypatch.setattr(jax, "jit", checking_jit)
    yield names
    compiling.compiled.cache_clear()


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
    devices, jit = [], jax.jit

    def watching_jit(function, **options):
        if function.__name__ != "_run_chunk":
            return jit(function, **options)
        compiled = jit(function, **options)

        def call(*arguments):
            result = compiled(*arguments)
            devices[-1] |= jax.tree.leaves(result)[0].devices()
            return result

        return call

    jax.jit, found = watching_jit, {}
    devices.append(set())
    fit = quick_fit(nm.BVAR(1, "minnesota", "constant"), linear_data(), chains=3)
    devices.append(set())
    found["paths"] = fit.forecast(2, draws=1500).draws
    devices.append(set())
    blocks = answers.unconverged(answers.panel(30), "minnesota", method="mcmc", draws=5, warmup=5)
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

"""Compiled code is kept on disk, and is never taken for that of other code."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.runtime import code_cache
from nlmacro.runtime.compiling import Compiled, Workload, while_compiling
from nlmacro.runtime.padding import entry
from tests.processes import linear_data

GAIN = {"now": 2.0}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Without JAX's own cache, which the other tests use."""
    monkeypatch.setenv("NLMACRO_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    usual = jax.config.values["jax_compilation_cache_dir"]
    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)  # it may be open already
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", usual)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def scaled(power, x):
    return {"scaled": GAIN["now"] * x**power}


def anew(power=1, size=3):
    """As in a new process."""
    program = Compiled(scaled, Workload.SWEEPS)
    return np.asarray(program(power, np.arange(size, dtype=np.float32))["scaled"])


def test_a_users_function_is_loaded_only_while_it_computes_the_same(
    folder, compilations, monkeypatch
):
    first = anew()
    compilations.clear()
    np.testing.assert_array_equal(anew(), first)
    assert not compilations
    monkeypatch.setitem(GAIN, "now", 3.0)
    assert (list(anew()), list(anew(2))) == ([0, 3, 6], [0, 3, 12])


def test_only_our_own_code_is_known_by_its_name(monkeypatch):
    ours = code_cache.name_of((entry, 1))
    assert ours == code_cache.name_of((entry, 1)) != code_cache.name_of((entry, 2))
    assert code_cache.name_of((entry, scaled)) is None
    assert code_cache.name_of(lambda: 1) is None
    monkeypatch.setattr(code_cache, "SOURCE", "edited")
    monkeypatch.setattr(code_cache, "_environment", code_cache._environment.__wrapped__)
    assert code_cache.name_of((entry, 1)) != ours


def test_a_half_written_entry_is_replaced_and_blocks_no_other(folder, compilations):
    expected = anew()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:100])
    np.testing.assert_array_equal(anew(), expected)
    anew(2)
    compilations.clear()
    anew(), anew(2)
    assert not compilations


def test_the_entry_that_was_used_longest_ago_makes_room(folder, compilations, monkeypatch):
    anew(size=1), anew(size=2)
    room = int(1.3 * sum(path.stat().st_size for path in folder.iterdir()))
    monkeypatch.setattr(code_cache, "most_bytes", lambda: room)
    anew(size=1), anew(size=3)
    compilations.clear()
    anew(size=1), anew(size=3)
    assert (len(list(folder.iterdir())), compilations) == (2, [])


def test_an_option_that_xla_has_withdrawn_is_left_out():
    workload = SimpleNamespace(name="LATER", value=(("xla_withdrawn", 1), *Workload.SWEEPS.value))
    assert Compiled(scaled, workload)(2, np.float32(3))["scaled"] == 18


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("NLMACRO_COMPILED_MB", "0")
    anew()
    assert not folder.exists()
    monkeypatch.setenv("NLMACRO_COMPILED_MB", "off")
    with pytest.raises(nm.InputError, match="NLMACRO_COMPILED_MB must be a whole number"):
        anew()


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    anew()
    assert not list(folder.iterdir())


PROGRAM = """
import jax
from tests import processes as known
from tests.simulation.answers import known_bvar
settings, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
fit = known_bvar(known.linear_data(), known.INTERCEPT, known.LAGS, known.COVARIANCE)
print(fit.forecast(3).draws.values.tolist(), sum("backend_compile" in event for event in events))
assert jax.config.values == settings
"""


def test_a_new_process_compiles_nothing_and_keeps_its_settings(folder):
    command, root = [sys.executable, "-c", PROGRAM], Path(__file__).parents[2]
    first, second = (
        subprocess.check_output(command, cwd=root, env=os.environ).rsplit(maxsplit=1) for _ in "12"
    )
    assert first[0] == second[0]
    assert int(first[1]) > int(second[1]) == 0


def test_functions_that_read_different_parameters_are_told_apart(folder):
    draws, y = {"a": np.full(4, 0.9), "b": np.full(4, 0.1)}, linear_data(20)
    for name, gain in draws.items():
        mean = partial(lambda name, params, lags: params[name] * lags[0], name)
        fit = nm.from_draws(mean, draws, np.tile(np.eye(3), (4, 1, 1)), y, 1)
        np.testing.assert_allclose(fit.fitted()[0, 0], gain[0] * y[:-1])


def test_nothing_is_kept_or_loaded_once_the_source_has_changed(folder, monkeypatch):
    monkeypatch.setattr(code_cache, "source_digest", lambda: "edited")
    anew()
    assert not folder.exists()


def test_work_for_later_is_done_once_while_a_program_compiles(folder):
    done, program = [], Compiled(scaled, Workload.SWEEPS)
    program(1, 1.0)
    while_compiling(lambda: done.append("job"))
    program(1, 2.0)
    assert not done
    assert [program(power, 2.0)["scaled"] for power in (2, 3)] == [8, 16]
    assert done == ["job"]

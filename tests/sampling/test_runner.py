import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlmacro.sampling import linalg, parallel, runner
from nlmacro.sampling.runner import Sampler, Schedule, run_chains


def walk(key, state, step):
    return {"sweeps": state["sweeps"] + 1, "x": state["x"] + step * jax.random.normal(key)}


def whole(state, step):
    return state


WALK = Sampler(walk, whole)


def run(sampler=WALK, progress=False, **schedule):
    settings = {"draws": 70, "warmup": 11, "thin": 3, "chains": 3, "seed": 0} | schedule
    start = {"sweeps": np.array(0), "x": np.array(0.0)}
    return run_chains(sampler, start, np.array(1.0), Schedule(**settings), progress)


def test_it_keeps_the_right_sweeps_in_float64():
    draws = run()
    np.testing.assert_array_equal(draws["sweeps"], np.tile(11 + 3 * np.arange(1, 71), (3, 1)))
    assert draws["x"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_chains_and_seeds_differ():
    assert len(np.unique([run()["x"], run(seed=1)["x"], run(seed=2**40)["x"]])) == 3 * 3 * 70


def test_draws_depend_neither_on_chunks_nor_cores_nor_thinning(monkeypatch):
    expected = run()["x"]
    np.testing.assert_array_equal(run(draws=221, warmup=0, thin=1)["x"][:, 13::3], expected)
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0.0)
    monkeypatch.setattr(parallel, "core_count", lambda: 1)
    np.testing.assert_array_equal(run(chains=2)["x"], expected[:2])


def test_another_schedule_does_not_compile_again():
    traces = []

    def counting(key, state, step):
        traces.append(1)
        return walk(key, state, step)

    sampler = Sampler(counting, whole)
    run(sampler, draws=1, warmup=0, thin=1, chains=1)
    first = len(traces)
    run(sampler, seed=5)
    assert len(traces) == first


def test_chunks_of_unequal_width_are_padded_with_zeros():
    def pack(records, data):
        return {"ones": np.ones((len(records["x"]), records["sweeps"][0]))}

    ones = run(Sampler(walk, whole, pack))["ones"]
    assert ones[0, 0].sum() == 14 < ones.shape[-1] == ones.sum(axis=-1).max()


def test_progress_shows_the_time_left(capsys):
    run(progress=True)
    assert "663/663 [00:00<00:00" in capsys.readouterr().err


def test_a_failed_job_stops_the_others_and_raises():
    stop = threading.Event()

    def work(job):
        if job == 0:
            time.sleep(0.05)
            raise ZeroDivisionError
        seen.append(stop.wait(timeout=20))

    seen = []
    with pytest.raises(ZeroDivisionError):
        parallel.in_parallel(work, range(2), stop, cores=2)
    assert seen == [True]


def test_batches_never_reach_lapack_whole():
    """jaxlib's batched kernels deadlock when every core calls one."""
    matrices = jnp.tile(jnp.eye(3), (5, 1, 1))
    assert 'num_batch_dims = "1"' in jax.jit(jnp.linalg.cholesky).lower(matrices).as_text()
    for function in (linalg.cholesky, lambda matrix: linalg.solve_positive(matrix, matrix)):
        assert 'num_batch_dims = "1"' not in jax.jit(jax.vmap(function)).lower(matrices).as_text()

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlmacro.runtime import checkpoint, parallel, runner
from nlmacro.runtime.checkpoint import Checkpoint
from nlmacro.runtime.runner import Schedule, run_blocks, run_chains
from nlmacro.runtime.stepping import Sampler
from nlmacro.sampling import linalg


def walk(key, state, step):
    return {"sweeps": state["sweeps"] + 1, "x": state["x"] + step * jax.random.normal(key)}


def whole(state, step):
    return state


WALK = Sampler(walk, whole)


def run(sampler=WALK, progress=False, **schedule):
    settings = {"draws": 70, "warmup": 11, "thin": 3, "chains": 3, "seed": 0} | schedule
    return next(run_chains(sampler, START, np.array(1.0), Schedule(**settings), progress))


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


START = {"sweeps": np.array(0), "x": np.array(0.0)}
EXTENDERS = {
    "chains": lambda schedule: run_chains(WALK, START, np.array(1.0), schedule),
    "blocks": lambda schedule: run_blocks(
        WALK, lambda block: ([START], np.array(1.0 + block)), 2, schedule, False, 2
    ),
}


@pytest.mark.parametrize("draws", [1, 6, 7])
@pytest.mark.parametrize("kind", EXTENDERS)
def test_each_extension_is_a_run_with_twice_the_thinning(kind, draws):
    rounds = list(EXTENDERS[kind](Schedule(draws, 5, 3, 2, 0, doublings=3)))
    for found, thin in zip(rounds, [3, 6, 12, 24], strict=True):
        np.testing.assert_equal(found, next(EXTENDERS[kind](Schedule(draws, 5, thin, 2, 0))))


@pytest.mark.parametrize("kind", EXTENDERS)
def test_extensions_resume_from_any_moment(kind, tmp_path, monkeypatch):
    """Each run is stopped a few chunks later than the last, and goes on from its checkpoint."""
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "SECONDS", (0, 0))
    schedule, next_chunk, stops = Schedule(3, 2, 1, 1, 0, doublings=2), Schedule.next_chunk, 0
    *_, expected = EXTENDERS[kind](schedule)
    found = None
    while found is None:
        left = iter(range(3))
        monkeypatch.setattr(Schedule, "next_chunk", lambda *a, n=left: spend(n) or next_chunk(*a))
        try:
            *_, found = EXTENDERS[kind](schedule._replace(checkpoint=Checkpoint(tmp_path, {})))
        except InterruptedError:
            stops += 1
    np.testing.assert_equal(found, expected)
    assert stops >= 4


def spend(chunks):
    if next(chunks, None) is None:
        raise InterruptedError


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


@pytest.mark.parametrize("batched", "01")
def test_batches_never_reach_lapack_whole(batched, monkeypatch):
    """jaxlib's batched kernels deadlock when every core calls one. A GPU's are safe."""
    monkeypatch.setenv("NLMACRO_BATCHED", batched)
    matrices = jnp.tile(jnp.eye(3), (5, 1, 1))
    assert 'num_batch_dims = "1"' in jax.jit(jnp.linalg.cholesky).lower(matrices).as_text()
    for function in (
        linalg.cholesky,
        lambda matrix: linalg.solve_positive(matrix, matrix),
        lambda matrix: linalg.solve_lower(matrix, matrix, "T"),
    ):
        traced = jax.jit(jax.vmap(function)).trace(matrices)
        assert 'num_batch_dims = "1"' not in traced.lower().as_text()
        on_a_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert ("stablehlo.while" in on_a_gpu) == (batched == "0")

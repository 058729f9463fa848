"""The one chain runner: warm-up, thinning, chunks, progress, checkpoints and cores."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from nlmacro.errors import NlmacroWarning, check_count, check_seed, warn
from nlmacro.progress import progress_bar
from nlmacro.sampling.checkpoint import Checkpoint, Log, joined
from nlmacro.sampling.compiling import compiled
from nlmacro.sampling.parallel import core_count, in_parallel

Draws = dict[str, np.ndarray]

# A chunk has room for about so many bytes of draws, within these counts.
CHUNK_BYTES, CHUNK_DRAWS = 2**20, (32, 512)
# A chunk lasts about this long, so that the bar moves and Ctrl-C is answered.
CHUNK_SECONDS = 0.5


def _as_recorded(records: Draws, data: PyTree) -> Draws:
    return records


class Sampler(NamedTuple):
    """What a model gives the runner. Module-level functions, so that compiled code is reused."""

    sweep: Callable[[PRNGKeyArray, Any, Any], Any]
    """`(key, state, data) -> state`, pure."""
    record: Callable[[Any], dict[str, Array]]
    """`state -> what is kept of it`, pure."""
    pack: Callable[[Draws, Any], Draws] = _as_recorded
    """`(a chunk of records, data) -> their stored form`, on the host. Chunks may differ in the
    length of their last axis, and are then padded with zeros."""
    concurrent: bool = True
    """Whether chains may run side by side: see `sampling.linalg`."""


class Schedule(NamedTuple):
    """How long to run. `draws` are kept per chain, one after every `thin` sweeps."""

    draws: int
    warmup: int
    thin: int
    chains: int
    seed: int
    checkpoint: Checkpoint | None = None

    @classmethod
    def checked(cls, draws: int, warmup: int, thin: int, chains: int, seed: int) -> Self:
        return cls(
            draws=check_count("draws", draws),
            warmup=check_count("warmup", warmup, 0),
            thin=check_count("thin", thin),
            chains=check_count("chains", chains),
            seed=check_seed(seed),
        )

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def next_chunk(self, done: int, pace: int, room: int) -> tuple[int, int, bool]:
        """About `pace` sweeps: how many draws, how far apart, and whether they are kept."""
        kept = max(done - self.warmup, 0) // self.thin
        ahead = self.warmup + (kept + 1) * self.thin - done
        if ahead == self.thin <= pace:
            return min(pace // self.thin, room, self.draws - kept), self.thin, True
        return 1, min(pace, ahead), ahead <= pace

    @property
    def settings(self) -> dict[str, int]:
        return {"draws": self.draws, "chains": self.chains, **self.attrs}

    @property
    def attrs(self) -> dict[str, int]:
        """What the draws themselves do not show."""
        return {"warmup": self.warmup, "thin": self.thin, "seed": self.seed}


def run_chains(
    sampler: Sampler, start: PyTree, data: PyTree, schedule: Schedule, progress: bool = False
) -> Draws:
    """Run from one state, or from a list of one per chain. Arrays are (chain, draw, ...)."""
    with jax.enable_x64(True):
        starts, on_device = jax.device_put((start if isinstance(start, list) else [start], data))
        root_key = jax.random.key(schedule.seed)
    # Compile before the clock starts, so that the time left is right from the first chunk, and on
    # a thread, so that Ctrl-C is heard.
    in_parallel(
        lambda at: compiled(_run_chunk)(sampler, on_device, root_key, at, 0, 0, 1), starts[:1]
    )

    def run_chain(chain: int) -> list[Draws]:
        key = jax.random.fold_in(root_key, chain)
        return run.chain(str(chain), key, starts[chain % len(starts)], jax.device_put(data))

    with _Run(sampler, schedule, 1, progress) as run:
        cores = None if sampler.concurrent else 1
        chains = in_parallel(run_chain, range(schedule.chains), run.stop, cores)
    return _assemble(chains, schedule)


def run_blocks(
    sampler: Sampler,
    build: Callable[[int], tuple[list[PyTree], PyTree]],
    blocks: int,
    schedule: Schedule,
    progress: bool,
    at_once: int,
) -> Draws:
    """Run the independent blocks of one posterior. Arrays are (chain, draw, block, ...).

    `build(block)` gives the chains' first states and the data, which live only while that block
    runs. At most `at_once` blocks run side by side, on all cores and devices.
    """
    lock = threading.Lock()
    whole: Draws = {}

    def run_block(block: int) -> None:
        starts, data = jax.device_put(build(block))
        keys = jax.random.split(jax.random.key(schedule.seed), schedule.chains)
        chains = [
            run.chain(
                f"{at}.{block}", jax.random.fold_in(key, block), starts[at % len(starts)], data
            )
            for at, key in enumerate(keys)
        ]
        if run.stop.is_set():
            return
        for name, values in _assemble(chains, schedule).items():
            with lock:
                if name not in whole:
                    shape = *values.shape[:2], blocks, *values.shape[2:]
                    whole[name] = np.empty(shape, values.dtype)
            whole[name][:, :, block] = values

    with _Run(sampler, schedule, blocks, progress) as run:
        workers = min(max(core_count(), jax.local_device_count()), at_once)
        in_parallel(run_block, range(blocks), run.stop, workers)
    return whole


class _Run:
    """What the chains of one fit share: a progress bar, and the signal to stop."""

    def __init__(self, sampler: Sampler, schedule: Schedule, blocks: int, progress: bool) -> None:
        self.sampler, self.schedule, self.blocks = sampler, schedule, blocks
        self.stop, self.lock, self.sweeps = threading.Event(), threading.Lock(), 0
        total = schedule.chains * schedule.sweeps
        self.bar = progress_bar("Sampling", total, "sweep", progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.bar.close()
        for trouble in self.schedule.checkpoint.troubles if self.schedule.checkpoint else ():
            warn(trouble, NlmacroWarning)

    def chain(self, name: str, key: PRNGKeyArray, state: PyTree, data: PyTree) -> list[Draws]:
        """One chain's kept draws, in chunks."""
        schedule, run_chunk = self.schedule, partial(compiled(_run_chunk), self.sampler, data, key)
        chunks, done, pace, room, log = list[Draws](), 0, 1, 1, None
        if schedule.checkpoint and not self.stop.is_set():
            log = Log(schedule.checkpoint, name, run_chunk(state, 0, 1, 1)[0])
            state, done, chunks = log.resume(state)
            self._count(done)
        while done < schedule.sweeps and not self.stop.is_set():
            (count, gap, kept), began = schedule.next_chunk(done, pace, room), time.perf_counter()
            state, records = jax.block_until_ready(run_chunk(state, done, count, gap))
            pace = int(count * gap * CHUNK_SECONDS / (time.perf_counter() - began)) + 1
            done, room = done + count * gap, len(next(iter(records.values())))
            if kept:
                filled = {name: np.asarray(array)[:count].copy() for name, array in records.items()}
                chunks.append(self.sampler.pack(filled, data))
            if log and (log.is_due or done == schedule.sweeps or self.stop.is_set()):
                log.save(state, done, chunks)
            self._count(count * gap)
        return chunks

    def _count(self, sweeps: int) -> None:
        with self.lock:
            self.sweeps += sweeps
            self.bar.update(self.sweeps // self.blocks - self.bar.n)


def _run_chunk(
    sampler: Sampler,
    data: PyTree,
    key: PRNGKeyArray,
    state: PyTree,
    done: int,
    count: int,
    gap: int,
) -> tuple[PyTree, dict[str, Array]]:
    """Record `count` draws, `gap` sweeps apart. A sweep's key depends on its number alone."""

    def sweep(number: Array, state: PyTree) -> PyTree:
        return sampler.sweep(jax.random.fold_in(key, number), state, data)

    def draw(slot: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, records = carry
        first = done + slot * gap
        state = jax.lax.fori_loop(first, first + gap, sweep, state)
        keep = sampler.record(state)
        return state, {name: records[name].at[slot].set(keep[name]) for name in records}

    one = sampler.record(state)
    room = np.clip(
        CHUNK_BYTES // sum(a.size * a.dtype.itemsize for a in one.values()), *CHUNK_DRAWS
    )
    empty = {name: jnp.zeros((room, *array.shape), array.dtype) for name, array in one.items()}
    return jax.lax.fori_loop(0, count, draw, (state, empty))


def _assemble(chains: list[list[Draws]], schedule: Schedule) -> Draws:
    whole = joined([chunk for chain in chains for chunk in chain])
    shape = schedule.chains, schedule.draws
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in whole.items()}

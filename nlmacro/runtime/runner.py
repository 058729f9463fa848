"""The one chain runner: warm-up, thinning, chunks, progress, checkpoints and cores."""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from nlmacro.errors import InputError, NlmacroWarning, check_count, check_flag, check_seed, warn
from nlmacro.runtime.checkpoint import ChainFiles, Checkpoint, joined
from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.limits import core_count
from nlmacro.runtime.parallel import in_parallel, usable_devices
from nlmacro.runtime.progress import progress_bar

Draws = dict[str, np.ndarray]
Build = Callable[[int], tuple[list[PyTree], PyTree]]

# A chunk has room for about so many bytes of draws, within these counts.
CHUNK_BYTES, CHUNK_DRAWS = 2**20, (32, 512)
# A chunk lasts about this long, so that the bar moves and Ctrl-C is answered.
CHUNK_SECONDS = 0.5
# Unless the user sets a cap, chains that have not converged double in length at most so often.
DOUBLINGS = 6


def _as_recorded(records: Draws, data: PyTree) -> Draws:
    return records


class Sampler(NamedTuple):
    """What a model gives the runner. Module-level functions, so that compiled code is reused."""

    sweep: Callable[[PRNGKeyArray, Any, Any], Any]
    """`(key, state, data) -> state`, pure."""
    record: Callable[[Any, Any], dict[str, Array]]
    """`(state, data) -> what is kept of it`, pure."""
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
    until_converged: bool = False
    doublings: int = 0
    """How often the chains may be extended."""

    @classmethod
    def checked(cls, draws: int, warmup: int, thin: int, chains: int, seed: int) -> Self:
        return cls(
            draws=check_count("draws", draws),
            warmup=check_count("warmup", warmup, 0),
            thin=check_count("thin", thin),
            chains=check_count("chains", chains),
            seed=check_seed(seed),
        )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """From the arguments of a model's `fit`."""
        schedule = cls.checked(*(options[name] for name in cls._fields[:5]))
        return schedule.extensible(options.get("until_converged", False), options.get("max_sweeps"))

    def extensible(self, until_converged: object, max_sweeps: object) -> Self:
        """With as many doublings as stay within the cap."""
        if not check_flag("until_converged", until_converged):
            if max_sweeps is not None:
                raise InputError("`max_sweeps` is the cap of `until_converged=True`. Set that too.")
            return self
        if max_sweeps is None:
            return self._replace(until_converged=True, doublings=DOUBLINGS)
        spare = check_count("max_sweeps", max_sweeps, self.sweeps) - self.warmup
        doublings = (spare // (self.draws * self.thin)).bit_length() - 1
        return self._replace(until_converged=True, doublings=doublings)

    def rounds(self) -> Iterator[Self]:
        """This, and then each extension: as many sweeps again, with every second draw dropped."""
        for at in range(self.doublings + 1):
            yield self._replace(thin=self.thin << at, doublings=self.doublings - at)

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
) -> Iterator[Draws]:
    """The draws of each of `schedule.rounds()`, which is run only when it is asked for.

    Chains start from one state, or from a list of one each. Arrays are (chain, draw, ...).
    """
    with jax.enable_x64(True):
        starts, on_device = jax.device_put((start if isinstance(start, list) else [start], data))
        root_key = jax.random.key(schedule.seed)
    # Compile before the clock starts, so that the time left is right from the first chunk, and on
    # a thread, so that Ctrl-C is heard.
    in_parallel(
        lambda at: compiled(_run_chunk)(sampler, on_device, root_key, at, 0, 0, 1), starts[:1]
    )
    chains = [_Chain(str(at), starts[at % len(starts)]) for at in range(schedule.chains)]

    def run_chain(run: _Run, at: int) -> list[Draws]:
        return run.advance(chains[at], jax.random.fold_in(root_key, at), jax.device_put(data))

    for now in schedule.rounds():
        with _Run(sampler, now, 1, chains[0].done, progress) as run:
            cores = None if sampler.concurrent else 1
            chunks = in_parallel(partial(run_chain, run), range(len(chains)), run.stop, cores)
        yield _assemble(chunks, chains, now)


def run_blocks(
    sampler: Sampler, build: Build, blocks: int, schedule: Schedule, progress: bool, at_once: int
) -> Iterator[Draws]:
    """The same for the independent blocks of one posterior. Arrays are (chain, draw, block, ...).

    `build(block)` gives the chains' first states and the data, which live only while that block
    runs. At most `at_once` blocks run side by side, on all cores and devices.
    """
    lock, chains, done = threading.Lock(), dict[int, list[_Chain]](), 0

    def run_block(run: _Run, whole: Draws, block: int) -> None:
        starts, data = jax.device_put(build(block))
        keys = jax.random.split(jax.random.key(schedule.seed), schedule.chains)
        fresh = [_Chain(f"{at}.{block}", starts[at % len(starts)]) for at in range(len(keys))]
        chunks = [
            run.advance(chain, jax.random.fold_in(key, block), data)
            for chain, key in zip(chains.setdefault(block, fresh), keys, strict=True)
        ]
        if run.stop.is_set():
            return
        for name, values in _assemble(chunks, chains[block], run.schedule).items():
            with lock:
                if name not in whole:
                    shape = *values.shape[:2], blocks, *values.shape[2:]
                    whole[name] = np.empty(shape, values.dtype)
            whole[name][:, :, block] = values

    for now in schedule.rounds():
        whole: Draws = {}
        with _Run(sampler, now, blocks, done, progress) as run:
            workers = min(max(core_count(), len(usable_devices())), at_once)
            in_parallel(partial(run_block, run, whole), range(blocks), run.stop, workers)
        done = now.sweeps
        yield whole


@dataclasses.dataclass
class _Chain:
    name: str
    state: PyTree
    done: int = 0
    """The sweeps behind the state."""
    thinned: list[Draws] = dataclasses.field(default_factory=list)
    """What the next round keeps of the draws so far."""


class _Run:
    """What the chains of one fit share: a progress bar, and the signal to stop."""

    def __init__(
        self, sampler: Sampler, schedule: Schedule, blocks: int, done: int, progress: bool
    ) -> None:
        self.sampler, self.schedule, self.blocks = sampler, schedule, blocks
        self.stop, self.lock, self.sweeps = threading.Event(), threading.Lock(), 0
        total = schedule.chains * (schedule.sweeps - done)
        self.bar = progress_bar("Extending" if done else "Sampling", total, "sweep", progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.bar.close()
        if checkpoint := self.schedule.checkpoint:
            for failure in checkpoint.unreported():
                warn(failure, NlmacroWarning)

    def advance(self, chain: _Chain, key: PRNGKeyArray, data: PyTree) -> list[Draws]:
        """Take a chain to the end of the schedule. Returns its new draws, in chunks."""
        schedule, run_chunk = self.schedule, partial(compiled(_run_chunk), self.sampler, data, key)
        state, done, chunks, pace, room, files = chain.state, chain.done, list[Draws](), 1, 1, None
        if schedule.checkpoint and not self.stop.is_set():
            name = f"{chain.name}+{done}" if done else chain.name
            files = ChainFiles(schedule.checkpoint, name, run_chunk(state, 0, 1, 1)[0])
            state, done, chunks = files.resume() or (state, done, chunks)
            self._count(done - chain.done)
        while done < schedule.sweeps and not self.stop.is_set():
            (count, gap, kept), began = schedule.next_chunk(done, pace, room), time.perf_counter()
            state, records = jax.block_until_ready(run_chunk(state, done, count, gap))
            pace = int(count * gap * CHUNK_SECONDS / (time.perf_counter() - began)) + 1
            done, room = done + count * gap, len(next(iter(records.values())))
            if kept:
                filled = {name: np.asarray(array)[:count].copy() for name, array in records.items()}
                chunks.append(self.sampler.pack(filled, data))
            if files and (files.is_due or done == schedule.sweeps or self.stop.is_set()):
                files.save(state, done, chunks)
            self._count(count * gap)
        chain.state, chain.done = state, done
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
        keep = sampler.record(state, data)
        return state, {name: records[name].at[slot].set(keep[name]) for name in records}

    one = sampler.record(state, data)
    room = np.clip(
        CHUNK_BYTES // sum(a.size * a.dtype.itemsize for a in one.values()), *CHUNK_DRAWS
    )
    empty = {name: jnp.zeros((room, *array.shape), array.dtype) for name, array in one.items()}
    return jax.lax.fori_loop(0, count, draw, (state, empty))


def _assemble(chunks: list[list[Draws]], chains: list[_Chain], schedule: Schedule) -> Draws:
    pairs = zip(chains, chunks, strict=True)
    whole = joined([chunk for chain, new in pairs for chunk in (*chain.thinned, *new)])
    shape = schedule.chains, schedule.draws
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in whole.items()}
    for at, chain in enumerate(chains if schedule.doublings else ()):
        chain.thinned = [{name: values[at, 1::2].copy() for name, values in draws.items()}]
    return draws

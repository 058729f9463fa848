"""The one chain runner: warm-up, thinning, chunks, progress, checkpoints and cores."""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from nlmacro.errors import InputError, NlmacroWarning, check_count, check_flag, check_seed, warn
from nlmacro.runtime.checkpoint import ChainFiles, Checkpoint, joined
from nlmacro.runtime.devices import is_batched, usable_devices
from nlmacro.runtime.memory import return_freed_memory
from nlmacro.runtime.parallel import in_parallel
from nlmacro.runtime.progress import progress_bar
from nlmacro.runtime.stepping import Draws, Sampler, Stepper, Stream, of_member, stacked

Build = Callable[[int], tuple[list[PyTree], PyTree]]

# A chunk lasts about this long, so that the bar moves and Ctrl-C is answered.
CHUNK_SECONDS = 0.5
# Unless the user sets a cap, chains that have not converged double in length at most so often.
DOUBLINGS = 6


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
    if not is_batched():
        # Compile before the clock starts, so that the time left is right from the first chunk, and
        # on a thread, so that Ctrl-C is heard.
        run_chunk = Stepper.of_chain(sampler, (schedule.seed, 0, 0), on_device).run
        in_parallel(lambda state: run_chunk(state, 0, 0, 1), starts[:1])
    chains = _new_chains(schedule, starts)

    def run_group(run: _Run, group: list[int]) -> list[list[Draws]]:
        return run.advance([chains[at] for at in group], [jax.device_put(data)] * len(group))

    for now in schedule.rounds():
        with _Run(sampler, now, 1, chains[0].done, progress) as run:
            cores, groups = None if sampler.concurrent else 1, _groups(len(chains), len(chains))
            found = in_parallel(partial(run_group, run), groups, run.stop, cores)
        yield _assemble([chunks for group in found for chunks in group], chains, now)


def run_blocks(
    sampler: Sampler, build: Build, blocks: int, schedule: Schedule, progress: bool, at_once: int
) -> Iterator[Draws]:
    """The same for the independent blocks of one posterior. Arrays are (chain, draw, block, ...).

    `build(block)` gives the chains' first states and the data, which live only while that block
    runs. At most `at_once` blocks run side by side, on all cores and devices.
    """
    lock, chains, done = threading.Lock(), dict[int, list[_Chain]](), 0

    def run_group(run: _Run, whole: Draws, group: list[int]) -> None:
        numbers, data = range(schedule.chains), []
        for block in group:
            starts, own = jax.device_put(build(block))
            chains.setdefault(block, _new_chains(schedule, starts, block))
            data += [own] * len(numbers)
        found = iter(run.advance([one for block in group for one in chains[block]], data))
        for block in () if run.stop.is_set() else group:
            chunks = [next(found) for _ in numbers]
            for name, values in _assemble(chunks, chains[block], run.schedule).items():
                with lock:
                    if name not in whole:
                        shape = *values.shape[:2], blocks, *values.shape[2:]
                        whole[name] = np.empty(shape, values.dtype)
                whole[name][:, :, block] = values

    # In a batch, each chain has a copy of its block's data.
    groups = _groups(blocks, max(at_once // (schedule.chains + 1), 1))
    for now in schedule.rounds():
        whole: Draws = {}
        with _Run(sampler, now, blocks, done, progress) as run:
            in_parallel(partial(run_group, run, whole), groups, run.stop, at_once)
        done = now.sweeps
        yield whole


def _groups(count: int, largest: int) -> list[list[int]]:
    """What runs together: each alone, or as few batches as use every device."""
    groups = max(len(usable_devices()), -(-count // largest)) if is_batched() else count
    return [group.tolist() for group in np.array_split(np.arange(count), min(groups, count))]


@dataclasses.dataclass
class _Chain:
    name: str
    stream: Stream
    state: PyTree
    done: int = 0
    """The sweeps behind the state."""
    thinned: list[Draws] = dataclasses.field(default_factory=list)
    """What the next round keeps of the draws so far."""


def _new_chains(schedule: Schedule, starts: list[PyTree], block: int | None = None) -> list[_Chain]:
    suffix = "" if block is None else f".{block}"
    return [
        _Chain(f"{at}{suffix}", (schedule.seed, at, block or 0), starts[at % len(starts)])
        for at in range(schedule.chains)
    ]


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

    def advance(self, chains: list[_Chain], data: list[PyTree]) -> list[list[Draws]]:
        """Take chains to the end of the schedule. Returns each one's new draws, in chunks."""
        streams = [chain.stream for chain in chains]
        if not is_batched():
            steppers = map(partial(Stepper.of_chain, self.sampler), streams, data)
            return list(map(self._advance, chains, steppers))
        name, states = f"{chains[0].name}to{chains[-1].name}", [chain.state for chain in chains]
        batch = _Chain(name, streams[0], stacked(states), chains[0].done)
        chunks = self._advance(batch, Stepper.of_batch(self.sampler, streams, data))
        for at, chain in enumerate(chains):
            chain.state, chain.done = jax.tree.map(itemgetter(at), batch.state), batch.done
        return [[of_member(chunk, at) for chunk in chunks] for at in range(len(chains))]

    def _advance(self, chain: _Chain, stepper: Stepper) -> list[Draws]:
        schedule, run_chunk = self.schedule, stepper.run
        state, done, chunks, pace, room, files = chain.state, chain.done, list[Draws](), 1, 1, None
        if schedule.checkpoint and not self.stop.is_set():
            name = f"{chain.name}+{done}" if done else chain.name
            files = ChainFiles(schedule.checkpoint, name, run_chunk(state, 0, 1, 1)[0])
            state, done, chunks = files.resume() or (state, done, chunks)
            self._count(stepper.chains * (done - chain.done))
        while done < schedule.sweeps and not self.stop.is_set():
            (count, gap, kept), began = schedule.next_chunk(done, pace, room), time.perf_counter()
            state, records = jax.block_until_ready(run_chunk(state, done, count, gap))
            pace = int(count * gap * CHUNK_SECONDS / (time.perf_counter() - began)) + 1
            done, room = done + count * gap, len(next(iter(records.values())))
            if kept:
                filled = {name: np.asarray(array)[:count].copy() for name, array in records.items()}
                chunks.append(stepper.pack(filled))
            if files and (files.is_due or done == schedule.sweeps or self.stop.is_set()):
                files.save(state, done, chunks)
            self._count(stepper.chains * count * gap)
        chain.state, chain.done = state, done
        return chunks

    def _count(self, sweeps: int) -> None:
        with self.lock:
            self.sweeps += sweeps
            self.bar.update(self.sweeps // self.blocks - self.bar.n)


def _assemble(chunks: list[list[Draws]], chains: list[_Chain], schedule: Schedule) -> Draws:
    pairs = zip(chains, chunks, strict=True)
    whole = joined([chunk for chain, new in pairs for chunk in (*chain.thinned, *new)])
    return_freed_memory()
    shape = schedule.chains, schedule.draws
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in whole.items()}
    for at, chain in enumerate(chains if schedule.doublings else ()):
        chain.thinned = [{name: values[at, 1::2].copy() for name, values in draws.items()}]
    return draws

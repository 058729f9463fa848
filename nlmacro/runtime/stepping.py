"""The compiled loop over sweeps: for one chain, or for several as a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.random import seed_key

Draws = dict[str, np.ndarray]
Stream = tuple[int, int, int]
"""The seed, the chain and the block, which decide a chain's random numbers."""

# A chunk has room for about so many bytes of a chain's draws, within these counts.
CHUNK_BYTES, CHUNK_DRAWS = 2**20, (32, 512)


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


class Stepper(NamedTuple):
    run: Callable[[PyTree, int, int, int], tuple[PyTree, dict[str, Array]]]
    """The last four arguments of `_run_chunk`."""
    pack: Callable[[Draws], Draws]
    chains: int

    @classmethod
    def of_chain(cls, sampler: Sampler, stream: Stream, data: PyTree) -> Self:
        run = partial(compiled(_run_chunk), sampler, data, stream)
        return cls(run, lambda records: sampler.pack(records, data), 1)

    @classmethod
    def of_batch(cls, sampler: Sampler, streams: Sequence[Stream], data: Sequence[PyTree]) -> Self:
        """Its state is the chains' `stacked`. `of_member` takes its draws apart."""

        def pack(records: Draws) -> Draws:
            each = (
                {name: all_[:, at] for name, all_ in records.items()} for at in range(len(streams))
            )
            return {
                f"{at} {name}": values
                for at, own in enumerate(each)
                for name, values in sampler.pack(own, data[at]).items()
            }

        # A branch on data that all share stays a branch, where a batch would compute both sides.
        is_shared = all(own is data[0] for own in data)
        leaves, how = list(map(jax.tree.leaves, data)), (sampler, jax.tree.structure(data[0]))
        given = (*how, is_shared), leaves[0] if is_shared else stacked(leaves), stacked(streams)
        return cls(partial(compiled(_run_batch), *given), pack, len(streams))


def stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def of_member(chunk: Draws, at: int) -> Draws:
    named = ((name.split(" ", 1), values) for name, values in chunk.items())
    return {name: values for (member, name), values in named if int(member) == at}


def _run_chunk(
    sampler: Sampler,
    data: PyTree,
    stream: Stream,
    state: PyTree,
    done: int,
    count: int,
    gap: int,
) -> tuple[PyTree, dict[str, Array]]:
    """Record `count` draws, `gap` sweeps apart. A sweep's key depends on its number alone."""

    def sweep(number: Array, state: PyTree) -> PyTree:
        return sampler.sweep(seed_key(*stream, number), state, data)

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


def _run_batch(
    how: tuple[Sampler, Any, bool],
    leaves: list[Array],
    streams: Stream,
    states: PyTree,
    *sweeps: int,
) -> tuple[PyTree, dict[str, Array]]:
    """Records are (draw, chain, ...)."""
    sampler, structure, is_shared = how

    def run(leaves: list[Array], stream: Stream, state: PyTree) -> tuple[PyTree, dict[str, Array]]:
        return _run_chunk(sampler, jax.tree.unflatten(structure, leaves), stream, state, *sweeps)

    return jax.vmap(run, (None if is_shared else 0, 0, 0), (0, 1))(leaves, streams, states)

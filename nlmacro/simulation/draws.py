"""Working through posterior draws in chunks, on all cores."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from nlmacro.runtime.compiling import Workload, compiled
from nlmacro.runtime.devices import is_batched
from nlmacro.runtime.limits import core_count
from nlmacro.runtime.padding import scan_first
from nlmacro.runtime.parallel import in_parallel
from nlmacro.runtime.random import simulation_keys
from nlmacro.simulation.contract import PosteriorLaw
from nlmacro.simulation.paths import Observed

# The parameters of a chunk of draws take at most this much.
CHUNK_BYTES = 2**22
LARGEST_CHUNK = 512
# Taken in turn, so many make up for the cost of a call. They still end soon after Ctrl-C.
CHUNK_IN_TURN, QUICK_CHUNK = 8, 128
# An accelerator vectorises them all, in chunks that are so many times as large.
BATCHED_FACTOR = 8


class Sources(NamedTuple):
    """What each simulation came from, and so which of them depend on each other."""

    chain: Int[np.ndarray, " simulation"]
    draw: Int[np.ndarray, " simulation"]
    """The posterior draw, counted through one chain after another."""
    run: Int[np.ndarray, " simulation"]
    """Simulations share one only if they are particles of the same filter."""
    variance_removed: float = 0.0
    """From each chain, by a balanced choice among particles: see `sampling/balanced.py`."""

    def of(self, simulations: Int[np.ndarray, " chosen"]) -> "Sources":
        chain, draw, run, removed = self
        return Sources(chain[simulations], draw[simulations], run[simulations], removed)


class Imputed(NamedTuple):
    """Cells of the data whose values differ by draw. Every task's `Observed` gets them."""

    rows: Int[ArrayLike, " cell"]
    columns: Int[ArrayLike, " cell"]
    values: Float[ArrayLike, "*draw cell"]

    def fill(self, task: PyTree) -> PyTree:
        """For one draw."""

        def filled(node: PyTree) -> PyTree:
            if not isinstance(node, Observed):
                return node
            return node._replace(y=jnp.asarray(node.y).at[self.rows, self.columns].set(self.values))

        return jax.tree.map(filled, task, is_leaf=lambda node: isinstance(node, Observed))


class Resampled(NamedTuple):
    """Simulations that are copies of some in a pool, with their draws and random numbers."""

    pool: int
    origins: Int[np.ndarray, " simulation"]


class Posterior(NamedTuple):
    """A law, and its draws along the first axis of each array, one chain after another."""

    law: PosteriorLaw
    draws: dict[str, np.ndarray]
    chains: int = 1
    imputed: Imputed | None = None
    resampled: Resampled | None = None
    block: tuple[int, ...] = ()
    """The series that feel only each other's lags."""

    @property
    def size(self) -> int:
        return len(next(iter(self.draws.values())))

    @property
    def has_outliers(self) -> bool:
        return self.random_errors[0] > 1

    @property
    def random_errors(self) -> tuple[int, int]:
        """The number of outlier scales, and of the innovations that move a period's volatility."""
        draw = {name: values[0] for name, values in self.draws.items()}
        with jax.enable_x64(True):
            scales, innovations = compiled(_random_errors)(None, self.law, draw)
        return len(scales), len(innovations)

    def select(self, count: int | None) -> Int[np.ndarray, " count"]:
        """Which draw serves each of `count` simulations: spread evenly, cycling if too few."""
        if self.resampled is None:
            return _spread(self.size, count)
        return _spread(self.size, self.resampled.pool)[self.numbers(count)]

    def numbers(self, count: int | None) -> Int[np.ndarray, " count"]:
        """What each simulation's random numbers depend on, besides the seed."""
        if self.resampled is None:
            return np.arange(self.size if count is None else count)
        return self.resampled.origins[_spread(len(self.resampled.origins), count)]

    def sources(self, count: int | None) -> Sources:
        """Of so many simulations, each with its own random numbers."""
        selected = self.select(count)
        return Sources(selected * self.chains // self.size, selected, np.arange(len(selected)))


def _spread(size: int, count: int | None) -> Int[np.ndarray, " count"]:
    cycles, rest = divmod(size if count is None else count, size)
    return np.concatenate(
        [np.tile(np.arange(size), cycles), np.arange(rest) * size // max(rest, 1)]
    )


def _random_errors(_: None, law: PosteriorLaw, draw: dict[str, Array]) -> tuple[Array, Array]:
    params = law.prepare(jax.random.key(0), draw)
    return jnp.zeros_like(law.outliers(params).scales), jnp.zeros(law.innovation_count(params))


def map_draws(
    simulate: Callable[..., PyTree],
    posterior: Posterior,
    task: PyTree,
    *,
    each: np.ndarray | None = None,
    count: int | None = None,
    every: int = 1,
    seed: int = 0,
    in_turn: bool = False,
    is_quick: bool = False,
    workload: Workload = Workload.LARGE_BATCHES,
    trim: Callable[[PyTree], PyTree] = lambda results: results,
) -> PyTree:
    """`simulate(law, params, key, task)` for `count` draws, or `every` so many of them, stacked.

    The draws of a chunk are vectorised, or taken `in_turn` if one is already a large batch or if
    they take unequal times: more of them, if each `is_quick`. `trim` cuts the padding off a
    chunk's results.
    The key of a simulation depends on the seed and its number alone. If `each` is given, every
    simulation gets its own entry as a fifth argument.
    """
    selected = posterior.select(count)[::every]
    keys = simulation_keys(seed, posterior.numbers(count)[::every])
    draw_bytes = sum(values[0].nbytes for values in posterior.draws.values())
    room = CHUNK_BYTES // (draw_bytes + posterior.law.workspace)
    fits = min(room, (QUICK_CHUNK if is_quick else CHUNK_IN_TURN) if in_turn else LARGEST_CHUNK)
    if is_batched():
        fits, in_turn = BATCHED_FACTOR * max(fits, 1), False
    fits = fits if in_turn else min(fits, 2 * len(selected) - 1)
    chunk = 1 << max(fits, 1).bit_length() - 1  # powers of two, so that few sizes compile
    # Taken in turn, a chunk's unused places cost nothing, and so all cores can have some draws.
    cores = None if posterior.law.concurrent else 1
    used = min(chunk, math.ceil(len(selected) / (cores or core_count()))) if in_turn else chunk
    with jax.enable_x64(True):
        law, task = jax.device_put((posterior.law, task))

    def run(first: int) -> PyTree:
        # The last chunk is filled up by repeating its last draw.
        numbers = np.minimum(np.arange(first, first + chunk), len(selected) - 1)
        draws = {name: values[selected[numbers]] for name, values in posterior.draws.items()}
        cells = posterior.imputed
        cells = cells and cells._replace(values=np.asarray(cells.values)[selected[numbers]])
        own = () if each is None else (each[every * numbers],)
        run_chunk, wanted = compiled(_run_chunk, workload), min(len(selected) - first, used)
        results = run_chunk(
            (simulate, in_turn), law, draws, task, cells, wanted, keys[numbers], *own
        )
        return jax.tree.map(
            np.copy, trim(jax.tree.map(lambda all_: np.asarray(all_)[:wanted], results))
        )

    chunks = in_parallel(run, range(0, len(selected), used), cores=cores)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def _run_chunk(
    how: tuple[Callable[..., PyTree], bool],
    law: PosteriorLaw,
    draws: dict[str, Array],
    task: PyTree,
    cells: Imputed | None,
    wanted: int,
    keys: Array,
    *own: Array,
) -> PyTree:
    simulate, in_turn = how

    def one(draw: dict[str, Array], keys: Array, values: Array, *own: Array) -> PyTree:
        prepare_key, key = jax.random.wrap_key_data(keys, impl="threefry2x32")
        filled = cells._replace(values=values).fill(task) if cells else task
        return simulate(law, law.prepare(prepare_key, draw), key, filled, *own)

    by_draw: PyTree = draws, keys, cells and cells.values, *own
    if in_turn or len(keys) == 1:
        return scan_first(wanted, lambda _, given: (None, one(*given)), None, by_draw)[1]
    return jax.vmap(one)(*by_draw)

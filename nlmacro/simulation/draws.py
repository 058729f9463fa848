"""Working through posterior draws in chunks, on all cores."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.parallel import in_parallel
from nlmacro.simulation.contract import Outliers, PosteriorLaw
from nlmacro.simulation.paths import Observed

# The parameters of a chunk of draws take at most this much.
CHUNK_BYTES = 2**22
LARGEST_CHUNK = 512


class Sources(NamedTuple):
    """What each simulation came from, and so which of them depend on each other."""

    chain: Int[np.ndarray, " simulation"]
    draw: Int[np.ndarray, " simulation"]
    """The posterior draw, counted through one chain after another."""
    run: Int[np.ndarray, " simulation"]
    """Simulations share one only if they are particles of the same filter."""

    def of(self, simulations: Int[np.ndarray, " chosen"]) -> "Sources":
        return Sources(*(numbers[simulations] for numbers in self))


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


class Posterior(NamedTuple):
    """A law, and its draws along the first axis of each array, one chain after another."""

    law: PosteriorLaw
    draws: dict[str, np.ndarray]
    chains: int = 1
    imputed: Imputed | None = None

    @property
    def size(self) -> int:
        return len(next(iter(self.draws.values())))

    @property
    def has_outliers(self) -> bool:
        law, draw = self.law, {name: values[0] for name, values in self.draws.items()}
        with jax.enable_x64(True):
            shapes = jax.eval_shape(_outliers, law, draw)
        return shapes.scales.shape != (1,)

    def select(self, count: int | None) -> Int[np.ndarray, " count"]:
        """Which draw serves each of `count` simulations: spread evenly, cycling if too few."""
        cycles, rest = divmod(self.size if count is None else count, self.size)
        spread = np.arange(rest) * self.size // max(rest, 1)
        return np.concatenate([np.tile(np.arange(self.size), cycles), spread])

    def sources(self, count: int | None) -> Sources:
        """Of so many simulations, each with its own random numbers."""
        selected = self.select(count)
        return Sources(selected * self.chains // self.size, selected, np.arange(len(selected)))


def _outliers(law: PosteriorLaw, draw: dict[str, Array]) -> Outliers:
    return law.outliers(law.prepare(jax.random.key(0), draw))


def map_draws(
    simulate: Callable[..., PyTree],
    posterior: Posterior,
    task: PyTree,
    *,
    each: np.ndarray | None = None,
    count: int | None = None,
    seed: int = 0,
    chunk: int | None = None,
) -> PyTree:
    """`simulate(law, params, key, task)` for `count` draws, stacked.

    The draws of a chunk are vectorised; ask for `chunk=1` if one draw is already a large batch.
    The key of a simulation depends on the seed and its number alone. If `each` is given, every
    simulation gets its own entry as a fifth argument.
    """
    selected = posterior.select(count)
    if chunk is None:
        draw_bytes = sum(values[0].nbytes for values in posterior.draws.values())
        fits = min(
            CHUNK_BYTES // (draw_bytes + posterior.law.workspace),
            LARGEST_CHUNK,
            2 * len(selected) - 1,
        )
        chunk = 1 << max(fits, 1).bit_length() - 1  # powers of two, so that few sizes compile
    with jax.enable_x64(True):
        law, task = jax.device_put((posterior.law, task))

    def run(first: int) -> PyTree:
        # The last chunk is filled up by repeating its last draw.
        numbers = np.minimum(np.arange(first, first + chunk), len(selected) - 1)
        draws = {name: values[selected[numbers]] for name, values in posterior.draws.items()}
        cells = posterior.imputed
        cells = cells and cells._replace(values=np.asarray(cells.values)[selected[numbers]])
        own = () if each is None else (each[numbers],)
        run_chunk = compiled(_run_chunk, wide=True)
        results = run_chunk(simulate, law, draws, task, cells, seed, numbers, *own)
        return jax.tree.map(lambda array: np.asarray(array)[: len(selected) - first], results)

    chunks = in_parallel(run, range(0, len(selected), chunk), cores=None if law.concurrent else 1)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def _run_chunk(
    simulate: Callable[..., PyTree],
    law: PosteriorLaw,
    draws: dict[str, Array],
    task: PyTree,
    cells: Imputed | None,
    seed: int,
    numbers: Array,
    *own: Array,
) -> PyTree:
    def one(draw: dict[str, Array], number: Array, values: Array, *own: Array) -> PyTree:
        prepare_key, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
        filled = cells._replace(values=values).fill(task) if cells else task
        return simulate(law, law.prepare(prepare_key, draw), key, filled, *own)

    by_draw: PyTree = draws, numbers, cells and cells.values, *own
    if len(numbers) == 1:
        result = one(*jax.tree.map(lambda array: array[0], by_draw))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
    return jax.vmap(one)(*by_draw)

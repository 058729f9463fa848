"""Choosing each path among the importance sampler's candidates, such that quantiles vary less."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nlmacro.runtime.parallel import in_parallel
from nlmacro.sampling import balanced

CANDIDATES = 4
# Where the paths hold more values, their candidates would take much memory.
MOST_VALUES = 2**22


class Chosen(NamedTuple):
    paths: Float[np.ndarray, "path step n"]
    variance_removed: float


def candidates_for(values: int) -> int:
    """For each path, where all paths together hold so many values."""
    return CANDIDATES if values <= MOST_VALUES else 1


def choose_paths(
    candidates: Float[np.ndarray, "option path step n"],
    is_free: Bool[np.ndarray, "step n"],
    chain: Int[np.ndarray, " path"],
    seed: int,
) -> Chosen:
    """Each chain is balanced apart, so that their differences still show the Monte Carlo error."""
    (options, count, _, n), free = candidates.shape, np.flatnonzero(is_free)
    later, by_cell = free[np.isin(free - n, free)], candidates.reshape(options, count, -1)

    def of_chain(number: int) -> balanced.Balanced:
        own = by_cell.compress(chain == number, axis=1)
        # With changes balanced too, a forecast gains about as much in any other units.
        with np.errstate(invalid="ignore", over="ignore"):
            changes = own.take(later, axis=2) - own.take(later - n, axis=2)
        both = np.concatenate([own.take(free, axis=2), changes], axis=2)
        return balanced.choose(np.random.default_rng([seed, number]), both)

    numbers, picks, removed = np.unique(chain).tolist(), np.zeros(count, int), 0.0
    for number, own in zip(numbers, in_parallel(of_chain, numbers), strict=True):
        picks[chain == number] = own.picks
        removed += own.variance_removed * len(own.picks) / count
    return Chosen(candidates[picks, np.arange(count)], removed)

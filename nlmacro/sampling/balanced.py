"""Choosing one of several candidates in each group, such that the quantiles stay those of all.

The candidates are halved until one is left (Dwivedi and Mackey, 2024). Pair after pair, the one is
taken that brings the counts below a grid of quantiles closer to those of the other half. Then a
coin decides between the two halves, and so every candidate has exactly the same chance.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

LEVELS = np.array([1, 2.5, 5, 10, 16, 25, 37, 50, 63, 75, 84, 90, 95, 97.5, 99]) / 100
# Tails count as much as the centre. With whole numbers, no choice depends on the order of a sum.
WEIGHTS = np.round(1 / (LEVELS * (1 - LEVELS))).astype(np.float32)
# The gain is measured where it is least: between the levels of the grid.
OTHER_LEVELS = np.array([7.5, 43.5, 79.5]) / 100


class Balanced(NamedTuple):
    picks: Int[np.ndarray, " group"]
    variance_removed: float
    """From the count below a quantile, as a share of that for independent draws."""


def choose(
    rng: np.random.Generator, candidates: Float[np.ndarray, "option group cell"]
) -> Balanced:
    """The number of options is a power of two."""
    options, groups, cells = candidates.shape
    values = candidates.reshape(options * groups, cells)
    ordered, bins = np.sort(values, axis=0), np.zeros(values.shape, np.uint8)
    for quantile in ordered[(LEVELS * len(values)).astype(int)]:
        bins += (values > quantile).view(np.uint8)
    left = np.arange(len(values))
    while len(left) > groups:
        # In a random order, or stretches of a chain would look more alike than they are.
        (first, second), order = np.split(left, 2), rng.permutation(len(left) // 2)
        takes_second = np.empty(len(order), bool)
        takes_second[order] = _halve(bins[first[order]], bins[second[order]])
        left = np.where(takes_second ^ (rng.random() < 0.5), second, first)
    others = ordered[(OTHER_LEVELS * len(values)).astype(int), None, None]
    return Balanced(picks := left // groups, _variance_removed(candidates > others, picks))


def _halve(
    first: Int[np.ndarray, "pair cell"], second: Int[np.ndarray, "pair cell"]
) -> Bool[np.ndarray, " pair"]:
    """From the number of the grid's quantiles that each value exceeds."""
    exceeds = np.tri(len(LEVELS) + 1, len(LEVELS), -1, np.float32)
    differences = (exceeds[:, None] - exceeds).reshape(-1, len(LEVELS))
    weights, takes_second = np.tile(WEIGHTS, first.shape[1]), []
    imbalance, pairs = np.zeros_like(weights), first * np.uint16(len(exceeds)) + second
    # So few pairs can be decided at once without overshooting much.
    size = math.isqrt(len(pairs)) // 2 + 1
    for some in (pairs[start : start + size] for start in range(0, len(pairs), size)):
        changes = differences.take(some, axis=0).reshape(len(some), len(weights))
        takes_second.append(worsens := changes @ imbalance > 0)
        imbalance += weights * ((1 - np.float32(2) * worsens) @ changes)
    return np.concatenate(takes_second)


def _variance_removed(
    exceeds: Bool[np.ndarray, "level option group cell"], picks: Int[np.ndarray, " group"]
) -> float:
    """What picks at random would add to the error of all candidates, less what these add."""
    (_, options, groups, _), counts = exceeds.shape, exceeds.sum(axis=1, dtype=np.uint8)
    expected = counts.sum(axis=1, dtype=np.int32) / options
    independent = np.sum(expected * (1 - expected / groups))
    at_random = np.sum(counts * (options - counts), dtype=int) / options**2
    chosen = exceeds[:, picks, np.arange(groups)].sum(axis=1, dtype=np.int32)
    removed = at_random - np.sum((chosen - expected) ** 2)
    return float(removed / independent) if removed > 0 else 0.0

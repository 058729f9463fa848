"""The Monte Carlo standard error of a quantile of dependent draws.

Draws are dealt into batches at several scales: particle runs, posterior draws, ever longer
stretches of a chain, and whole chains. At each scale, the spread of the batches' shares below the
quantile gives an effective sample size (Flegal, Haran and Jones, 2008). Short batches miss
dependence and long ones are few. So the estimate starts at the shortest, and moves towards each
longer scale by as much as its excess is beyond chance: the largest of several noisy variances would
overstate it. The error is then the standard deviation of that quantile in so many independent
draws (Maritz and Jarrett, 1978).

A balanced choice of paths removes variance from each chain's total, but not from its parts. So the
estimate starts without it, and batches within chains must exceed it too.

A sum of autocorrelations would not do for forecasts. Future shocks hide a slow chain's correlation
in noise at every single lag, so the sum is cut off long before it is complete.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.special import betaincinv, chdtr, gammaln, ndtri

from nlmacro.sampling import balanced
from nlmacro.simulation.draws import Sources

# A longer scale's weight is its chi-squared probability to a power: a high one while draws seem
# independent, and a low one once shorter stretches have shown that they are not. Lower powers
# overstate the error of independent draws, and higher ones miss chains that differ a little.
POWER_IF_INDEPENDENT, POWER_IF_DEPENDENT = 10, 1.25
# Equally likely points of an order statistic's law. They stop short of explosive paths.
NODES = (np.arange(16) + 0.5) / 16
BLOCK_VALUES = 2**20


class Batches(NamedTuple):
    """Consecutive draws, taken to be independent of all others."""

    edges: Int[np.ndarray, " batch+1"]
    freedom: float
    """The degrees of freedom of their variance: fewer if their sizes differ."""
    joins_draws: bool
    """Whether a batch holds more than one posterior draw."""
    cancelling: float
    """What they show but what cancels within chains, as a share of independent draws' variance."""

    @classmethod
    def by(cls, label: np.ndarray, draws: int, chains: int, removed: float) -> Self:
        edges = np.r_[0, np.flatnonzero(np.diff(label)) + 1, len(label)]
        freedom = max(len(label) ** 2 / np.sum(np.diff(edges) ** 2.0) - 1, 1)
        within_chains = (len(edges) - 1 - chains) / max(len(edges) - 2, 1)
        return cls(edges, freedom, len(edges) <= draws, removed * within_chains)

    def variance(self, sums: Float[np.ndarray, "draw+1 cell"]) -> Float[np.ndarray, " cell"]:
        """Of the total of centred values, from their running sums."""
        share = np.diff(self.edges) / self.edges[-1]
        return 1 / (1 - share) @ np.diff(sums[self.edges], axis=0) ** 2


def quantile_errors(
    values: Float[np.ndarray, "draw cell"], levels: Float[np.ndarray, " level"], sources: Sources
) -> Float[np.ndarray, "level cell"]:
    """NaN if all draws come from one run, which leaves nothing to compare."""
    order = np.lexsort((sources.run, sources.draw))
    sources = sources.of(order)
    if not (scales := _scales(sources)):
        return np.full((len(levels), values.shape[1]), np.nan)
    width = max(BLOCK_VALUES // len(values), 1)
    blocks = (values[order, first : first + width] for first in range(0, values.shape[1], width))
    return np.hstack([_errors(block, levels, scales) for block in blocks])


def _scales(sources: Sources) -> list[Batches]:
    """From the shortest batches to the longest, for sources in order."""
    _, first, number = np.unique(sources.draw, return_index=True, return_inverse=True)
    _, start, chain, length = np.unique(
        sources.chain[first], return_index=True, return_inverse=True, return_counts=True
    )
    position, labels = np.arange(len(first)) - start[chain], [sources.run]
    for halvings in reversed(range(int(length.max() - 1).bit_length() + 1)):
        parts = 2**halvings
        labels.append((chain * parts + position * parts // length[chain])[number])
    found = (
        Batches.by(label, len(first), len(length), sources.variance_removed) for label in labels
    )
    by_count = {len(batches.edges) - 1: batches for batches in found}
    return [batches for count, batches in by_count.items() if count > 1]


def _errors(
    values: Float[np.ndarray, "draw cell"],
    levels: Float[np.ndarray, " level"],
    scales: list[Batches],
) -> Float[np.ndarray, "level cell"]:
    ordered, errors = np.sort(values, axis=0), []
    central, freedom = _effective_size(np.sign(values - _quantile(ordered, 0.5)), scales)
    # The median shows dependence best: a tail may lie in one batch, and not see the others. So a
    # tail's size is limited to about what it would be if the batches differed in location.
    within = (1 - (freedom + 1) / central).clip(min=0)
    for level in levels:
        # Beyond the outermost quantile that was balanced, the gain fades.
        share = min(min(level, 1 - level) / balanced.LEVELS[0], 1)
        faded = [scale._replace(cancelling=share * scale.cancelling) for scale in scales]
        own, own_freedom = _effective_size(np.sign(values - _quantile(ordered, level)), faded)
        size = np.minimum(own, central * _tail_gain(level, len(values)) ** within)
        error = _order_statistic_sd(ordered, level, size)
        errors.append(error / _sd_bias(own_freedom))
    return np.array(errors)


def _effective_size(
    side: Float[np.ndarray, "draw cell"], scales: list[Batches]
) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
    """Of the side of a quantile on which each draw lies, and the degrees of freedom behind it."""
    count, centred = len(side), side - side.mean(axis=0)
    sums = np.pad(centred.cumsum(axis=0), ((1, 0), (0, 0)))
    independent, shortest = np.sum(centred**2, axis=0), scales[0].variance(sums)
    cancelling = scales[0].cancelling * np.minimum(independent, shortest)
    variance = of_draws = np.maximum(shortest - cancelling, 1e-12)
    freedom = np.full(len(variance), scales[0].freedom)
    for batches in scales[1:]:
        expected = variance + batches.cancelling * independent
        excess = np.maximum(batches.variance(sums) / expected, 1)
        independence = batches.joins_draws * (of_draws / variance) ** 3
        power = POWER_IF_DEPENDENT + POWER_IF_INDEPENDENT * independence
        weight = (excess > 1) * chdtr(batches.freedom, batches.freedom * excess) ** power
        variance = variance * excess**weight
        freedom = freedom * (batches.freedom / freedom) ** weight
        of_draws = of_draws if batches.joins_draws else variance
    # Centring took one effective draw out of the total.
    size = np.where(independent > 0, 1 + count * independent / variance, count)
    return size.clip(max=count / (1 - scales[0].cancelling)), freedom


def _tail_gain(level: float, count: int) -> float:
    """A quantile's effective size over the median's, for normal batches that differ a little."""
    level = np.clip(level, 0.5 / count, 1 - 0.5 / count)
    return 4 * level * (1 - level) * np.exp(ndtri(level) ** 2)


def _sd_bias(freedom: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
    """The mean of a standard deviation with these degrees of freedom, over the true one."""
    half = freedom / 2
    return np.exp(gammaln(half + 0.5) - gammaln(half)) / np.sqrt(half)


def _order_statistic_sd(
    ordered: Float[np.ndarray, "draw cell"], level: float, effective: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, " cell"]:
    # Sizes are rounded to 2%, so that the slow inverse is needed for few of them.
    steps, at = np.unique(np.round(50 * np.log(effective)), return_inverse=True)
    size = np.exp(steps / 50)
    rank = np.clip(level * (size + 1), 1, size)
    points = _quantile(ordered, betaincinv(rank, size + 1 - rank, NODES[:, None])[:, at])
    return (points - points[0]).std(axis=0) / ndtri(NODES).std()


def _quantile(
    ordered: Float[np.ndarray, "draw cell"], levels: float | Float[np.ndarray, "..."]
) -> Float[np.ndarray, "node cell"]:
    """As `np.quantile`, but each cell may have its own levels."""
    position = np.atleast_2d(levels) * (len(ordered) - 1)
    low, high = (
        np.take_along_axis(ordered, whole(position).astype(int), axis=0)
        for whole in (np.floor, np.ceil)
    )
    return low + position % 1 * (high - low)

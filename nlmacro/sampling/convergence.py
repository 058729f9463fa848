"""The bulk effective sample size and rank-normalised R-hat of Vehtari and others (2021).

They are ArviZ's, which takes one quantity at a time: too slow for thousands of coefficients.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from nlmacro.runtime.parallel import in_parallel

# The values that are worked on at once.
CHUNK = 2**19


def ess_and_r_hat(
    values: Float[np.ndarray, "chain draw quantity"],
) -> tuple[np.ndarray, np.ndarray]:
    """A quantity that never moves has an R-hat of one, and all its draws count."""
    parts = np.array_split(values, min(values.size // CHUNK + 1, values.shape[-1]), axis=-1)
    ess, r_hat = np.hstack(in_parallel(_ess_and_r_hat, parts))
    return ess, r_hat


def _ess_and_r_hat(values: Float[np.ndarray, "chain draw quantity"]) -> np.ndarray:
    half, by_quantity = values.shape[1] // 2, np.moveaxis(values, -1, 0)
    halves = np.concatenate([by_quantity[..., :half], by_quantity[..., -half:]], axis=1)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    bulk, tails = _normal_scores(halves), _normal_scores(folded)
    moves = np.ptp(halves, axis=(1, 2)) > 0
    with np.errstate(invalid="ignore", divide="ignore"):
        found = _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tails))
    return np.where(moves, found, [[halves[0].size], [1.0]])


def _normal_scores(values: Float[np.ndarray, "quantity chain draw"]) -> np.ndarray:
    count = values[0].size
    ranks = _ranks(values.reshape(len(values), -1))
    # Ties make ranks of whole and half numbers.
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    return np.asarray(scores[(2 * ranks).astype(int) - 2].reshape(values.shape))


def _ranks(values: Float[np.ndarray, "quantity value"]) -> np.ndarray:
    """Ties get their average. SciPy's `rankdata` is in a module that takes a second to import."""
    order, places = np.argsort(values, axis=1), np.arange(1, values.shape[1] + 1)
    rises = np.diff(np.take_along_axis(values, order, 1), prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 1), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, places[-1])[:, ::-1], axis=1)
    np.put_along_axis(ranks := np.empty(values.shape), order, (first + last[:, ::-1]) / 2, 1)
    return ranks


def _variances(values: Float[np.ndarray, "quantity chain draw"]) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and of all draws."""
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / values.shape[2]) + values.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(values: Float[np.ndarray, "quantity chain draw"]) -> np.ndarray:
    within, total = _variances(values)
    return np.asarray(np.sqrt(total / within))


def _ess(values: Float[np.ndarray, "quantity chain draw"]) -> np.ndarray:
    """By Geyer's initial monotone sequence of sums of two autocorrelations."""
    (_, chains, draws), (within, total) = values.shape, _variances(values)
    size = 1 << (2 * draws - 1).bit_length()
    power = np.abs(np.fft.rfft(values - values.mean(axis=2, keepdims=True), size)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=1), size)[:, :draws] / draws
    correlation = 1 - (within[:, None] - autocovariance) / total[:, None]
    correlation[:, 0] = 1
    even, odd = (correlation[:, at : max(draws - 2 + at, 2) : 2] for at in (0, 1))
    counted = np.logical_and.accumulate(even + odd > 0, axis=1)
    counted[:, -1] = False
    following = np.take_along_axis(even, counted.sum(axis=1, keepdims=True), 1)[:, 0]
    pairs = np.sum(np.minimum.accumulate(even + odd, axis=1), axis=1, where=counted)
    time = np.maximum(2 * pairs - 1 + following.clip(0), 1 / np.log10(chains * draws))
    return np.asarray(chains * draws / time)

"""A whole distribution from a few of its quantiles.

The quantile function is piecewise linear in the logit of the level. So it passes through the given
quantiles, and has exponential tails, as the model's errors have.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr, expit, log_expit, logit

from nlmacro.errors import InputError, list_some

# The quantiles that regressions fit by default, and that backtests score.
LEVELS = np.arange(1, 20) / 20
# A tail goes on with the slope over so many of the outermost intervals. One alone is too erratic.
TAIL_INTERVALS = 3
# The logit at which the tails end. Beyond it lies a probability of 1e-304.
FARTHEST = 700.0


def spans_the_bulk(levels: np.ndarray) -> bool:
    return len(levels) >= 3 and levels[0] <= 0.25 and levels[-1] >= 0.75


class Distribution(NamedTuple):
    logits: np.ndarray
    values: np.ndarray
    """(period, knot), sorted."""

    @classmethod
    def through(cls, levels: np.ndarray, quantiles: np.ndarray) -> Self:
        if not spans_the_bulk(levels):
            raise InputError(
                "A distribution needs 3 quantiles or more, from 0.25 or below to 0.75 or above. "
                f"The fit has {list_some(levels)}."
            )
        logits, inner = logit(levels), min(TAIL_INTERVALS, len(levels) // 2)
        ends = []
        for outer, other, far in [(0, inner, -FARTHEST), (-1, -1 - inner, FARTHEST)]:
            slope = (quantiles[:, outer] - quantiles[:, other]) / (logits[outer] - logits[other])
            ends.append(quantiles[:, outer] + slope * (far - logits[outer]))
        return cls(
            np.r_[-FARTHEST, logits, FARTHEST], np.column_stack([ends[0], quantiles, ends[1]])
        )

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """(period, level), for the same levels in each period or for its own."""
        logits = np.broadcast_to(logit(levels), (len(self.values), levels.shape[-1]))
        pairs = zip(logits, self.values, strict=True)
        return np.array([np.interp(at, self.logits, values) for at, values in pairs])

    def cdf(self, value: float) -> np.ndarray:
        return expit(self.rank(np.full(len(self.values), value)))

    def mean_below(self, level: float) -> np.ndarray:
        """Of the values under the quantile at this level."""
        logits = np.minimum(self.logits, logit(level))
        share, rest = expit(logits), expit(-logits)
        slopes = np.diff(self.values) / np.diff(self.logits)
        intercepts = self.values[:, 1:] - slopes * self.logits[1:]
        return (intercepts @ np.diff(share) - slopes @ np.diff(entr(share) + entr(rest))) / level

    def rank(self, values: np.ndarray) -> np.ndarray:
        """The logit of the distribution function, at a value for each period."""
        pairs = zip(values, self.values, strict=True)
        return np.array([np.interp(value, knots, self.logits) for value, knots in pairs])

    def log_density(self, values: np.ndarray) -> np.ndarray:
        logits = self.rank(values)
        piece = np.searchsorted(self.logits[1:-1], logits)
        slopes = (np.diff(self.values) / np.diff(self.logits))[np.arange(len(values)), piece]
        with np.errstate(divide="ignore"):
            return np.where(
                slopes > 0, log_expit(logits) + log_expit(-logits) - np.log(slopes), -np.inf
            )

    def mirrored(self) -> "Distribution":
        return Distribution(-self.logits[::-1], -self.values[:, ::-1])

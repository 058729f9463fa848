"""Scores of predicted quantiles, and the test of equal accuracy. All scores are losses.

The weighted scores are those of Gneiting and Ranjan (2011), and the test is that of Diebold and
Mariano (1995).
"""

import numpy as np
from scipy.special import expit, stdtr

from nlmacro.quantiles.distribution import LEVELS, Distribution

WEIGHTS = {
    "crps": np.ones_like(LEVELS),
    "crps_tails": (2 * LEVELS - 1) ** 2,
    "crps_left": (1 - LEVELS) ** 2,
    "crps_right": LEVELS**2,
}
# The gaps between all 19 quantiles are too erratic for a density.
DENSITY_LEVELS = np.isin(LEVELS, [0.05, 0.25, 0.5, 0.75, 0.95])


def quantile_scores(
    quantiles: np.ndarray, outcomes: np.ndarray, levels: np.ndarray = LEVELS
) -> np.ndarray:
    errors = outcomes[:, None] - quantiles
    return errors * (levels - (errors <= 0))


def by_period(quantiles: np.ndarray, outcomes: np.ndarray) -> dict[str, np.ndarray]:
    """Of (period, level) quantiles."""
    whole = Distribution.through(LEVELS, quantiles)
    coarse = Distribution.through(LEVELS[DENSITY_LEVELS], quantiles[:, DENSITY_LEVELS])
    mean = (whole.mean_below(0.5) - whole.mirrored().mean_below(0.5)) / 2
    losses = quantile_scores(quantiles, outcomes)
    at = dict(zip(LEVELS, quantiles.T, strict=True))
    return {
        **{name: 2 * np.mean(losses * weights, axis=1) for name, weights in WEIGHTS.items()},
        "log_score": -coarse.log_density(outcomes),
        "squared_error": (outcomes - mean) ** 2,
        "coverage_90": (at[0.05] <= outcomes) & (outcomes <= at[0.95]),
        "coverage_50": (at[0.25] <= outcomes) & (outcomes <= at[0.75]),
        "pit": expit(whole.rank(outcomes)),
    }


def coverage_test(hits: np.ndarray, level: float, steps: int) -> float:
    """The two-sided p-value for outcomes falling below a quantile as often as they should.

    It is exact and binomial. Forecasts that overlap are dealt into `steps` sets that do not, and
    the smallest p-value is multiplied by their number (Diebold, Gunther and Tay, 1998).
    """
    from scipy.stats import binomtest

    sets = [hits[first::steps] for first in range(min(steps, len(hits)))]
    return min(len(sets) * min(binomtest(own.sum(), len(own), level).pvalue for own in sets), 1.0)


def diebold_mariano(gaps: np.ndarray, steps: int, effective: bool = True) -> float:
    """The two-sided p-value for a mean of zero, with the correction of Harvey and others (1997).

    Gaps that are `steps` or more apart count as uncorrelated. The variance is then a sum of
    `2 steps - 1` noisy terms, which leaves it as many times fewer `effective` degrees of freedom.
    """
    count, centred = len(gaps), gaps - gaps.mean()
    if count <= 2 * steps or not np.isfinite(gaps).all() or not centred.any():
        return np.nan
    moments = np.array([centred[lag:] @ centred[: count - lag] for lag in range(steps)]) / count
    variance = 2 * moments.sum() - moments[0]
    if variance <= 0:  # Bartlett's weights cannot give that
        variance = 2 * moments @ (1 - np.arange(steps) / steps) - moments[0]
    correction = (count + 1 - 2 * steps + steps * (steps - 1) / count) / count
    freedom = (count - 1) / (2 * steps - 1 if effective else 1)
    return float(2 * stdtr(freedom, -abs(gaps.mean()) * np.sqrt(correction * count / variance)))

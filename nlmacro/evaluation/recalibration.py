"""Better forecasts from past ones. Period t uses outcomes through t - horizon alone.

Arrays run over consecutive periods, with NaN where there is no forecast or no outcome.

Recalibration is conformal (Romano, Patterson and Candes, 2019), and a pool averages quantiles
(Lichtendahl, Grushka-Cockayne and Winkler, 2013).
"""

import numpy as np

from nlmacro.evaluation.scores import quantile_scores

# With fewer past outcomes, a forecast is left as it is, and a pool has equal weights.
FEWEST_OUTCOMES = 20


def recalibrated(
    quantiles: np.ndarray,
    outcomes: np.ndarray,
    horizon: int,
    window: int | None,
    levels: np.ndarray,
) -> np.ndarray:
    """Each (period, level) quantile, shifted by the same quantile of its own past errors."""
    errors, shifted = outcomes[:, None] - quantiles, quantiles.copy()
    for period in range(len(quantiles)):
        if len(past := _known(errors, period, horizon, window)) >= FEWEST_OUTCOMES:
            # These plotting positions give a new error exactly that chance of falling below.
            shifts = np.diag(np.quantile(past, levels, axis=0, method="weibull"))
            # A level that so few errors cannot reach moves with the last one that they can.
            reached = np.minimum(levels, 1 - levels) * (len(past) + 1) >= 1
            shifted[period] += np.interp(levels, levels[reached], shifts[reached])
    return np.sort(shifted, axis=1)


def pooled(
    quantiles: np.ndarray, outcomes: np.ndarray, horizon: int, by_score: bool, levels: np.ndarray
) -> np.ndarray:
    """The mean of (model, period, level) quantiles: plain, or weighed by inverse past CRPS."""
    losses = np.transpose([quantile_scores(own, outcomes, levels).sum(axis=1) for own in quantiles])
    weights = np.ones_like(losses)
    for period in range(len(losses) * by_score):
        if len(past := _known(losses, period, horizon, None)) >= FEWEST_OUTCOMES:
            weights[period] = 1 / past.mean(axis=0).clip(1e-300)
    return np.einsum("tm,mtq->tq", weights / weights.sum(axis=1, keepdims=True), quantiles)


def _known(values: np.ndarray, period: int, horizon: int, window: int | None) -> np.ndarray:
    past = values[: max(period - horizon + 1, 0)]
    return past[np.isfinite(past).all(axis=1)][-(window or 0) :]

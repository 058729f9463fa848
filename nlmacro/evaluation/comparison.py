"""Which VAR predicts better: leave-future-out scores, as in Buerkner, Gabry and Vehtari (2020).

A model is fitted on the rows before the first scored period. Later rows then enter as importance
weights on its draws, until those fail and it is fitted again.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from nlmacro.data.gaps import ends_complete_run
from nlmacro.data.sample import FEWEST_ROWS, Sample
from nlmacro.errors import (
    ConvergenceWarning,
    InputError,
    SimulationWarning,
    brief,
    check_choice,
    check_seed,
    collected_warnings,
    warn,
    within,
)
from nlmacro.fit.fit import Fit, sample_of
from nlmacro.fit.model import simulator_of
from nlmacro.models.var import VAR
from nlmacro.results.arguments import in_sample
from nlmacro.runtime.padding import padded_to
from nlmacro.runtime.progress import progress_bar
from nlmacro.runtime.runner import Schedule
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.predictive import Ahead, densities_ahead

# Weights fail beyond this shape of their Pareto tail, or below this share of effective draws.
LARGEST_SHAPE, LEAST_SHARE = 0.7, 0.05
FIRST_STRETCH, BATCHES = 24, 20
# Between two models' log-densities in one period.
WILD_GAP = 10


class Scored(NamedTuple):
    scores: np.ndarray
    mc_variance: float
    converged: list[bool]
    """Of each refit."""


def compare(
    fits: Mapping[str, Fit],
    start: object = None,
    end: object = None,
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank fitted VARs by how well they predict each period from the periods before it.

    The score, `elpd`, is the sum of the log predictive densities of all series, one period ahead.
    It takes several more fits of each model.

    Args:
        fits: By name. They must be of the same series.
        start: The first period scored. By default, the middle of those that the fits share.
        end: The last one.
        options: For the refits, other `draws`, `warmup`, `thin`, `chains` or `until_converged`.
        seed: Of the refits.
        progress: Whether to show a progress bar.

    Returns:
        A row per model, the best first: `elpd` and its standard error `se`, the `difference` to the
        best and its `difference_se`, the `mc_error` of `elpd`, the `periods` and the `refits`. A
        difference within two of its standard errors may be chance.

    Examples:
        >>> short = nm.BVAR(1, "conjugate").fit(y, until_converged=True)
        >>> table = nm.compare({"two lags": fit, "one lag": short}, start="2018Q1")
    """
    _check_fits(fits)
    samples = {name: sample_of(fit) for name, fit in fits.items()}
    periods, seed, found = shared_periods(samples, start, end), check_seed(seed), {}
    schedules = {name: _schedule(fit, options, seed) for name, fit in fits.items()}
    with progress_bar("Comparing", len(fits) * len(periods), "period", progress) as bar:
        for name, fit in fits.items():
            rows = samples[name].data.index.get_indexer(periods)
            with within(f"{name!r}, refitted on the rows before {periods[0]} or later"):
                found[name] = _scored(fit.model, samples[name], rows, schedules[name], bar)
    for name, own in found.items():
        if failed := own.converged.count(False):
            warn(
                f"{failed} of the {len(own.converged)} refits of {name!r} have not converged. Pass "
                "options={'until_converged': True}.",
                ConvergenceWarning,
            )
    return _table(found, periods)


def _check_fits(fits: object) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("`fits` must be a dict of two or more, like {'linear': a, 'forest': b}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} must be a fitted VAR, not {brief(fit)}. `nm.backtest` compares others."
            )
        if not isinstance(fit.model, VAR):
            raise InputError(f"{name!r} was estimated elsewhere, and so cannot be fitted again.")


def shared_periods(samples: Mapping[str, Sample], start: object, end: object) -> pd.Index:
    """Those that every model can score: it has their values and their lags."""
    (first_name, first), *_ = samples.items()
    rows = first.periods
    for name, sample in samples.items():
        if sample.quarterly:
            raise InputError(f"{name!r} has quarterly series, whose months cannot be scored.")
        if (
            set(sample.variables) != set(first.variables)
            or sample.data.index.dtype != first.data.index.dtype
        ):
            raise InputError(f"{name!r} and {first_name!r} must be fits of the same series.")
        whole = sample.data.index[ends_complete_run(sample.data, sample.memory + 1)]
        rows = rows[first.data.index[rows].isin(whole)]
        periods = first.data.index[rows]
        ours, theirs = sample.data.loc[periods, first.variables], first.data.loc[periods]
        if (differs := ~np.isclose(ours, theirs, 1e-6, 0)).any():
            row, column = np.argwhere(differs)[0]
            raise InputError(
                f"{name!r} and {first_name!r} have other values of {first.variables[column]!r} in "
                f"{periods[row]}, so their densities do not compare."
            )
    if len(rows) < 2 * FEWEST_ROWS:
        raise InputError(f"The fits share {len(rows)} periods, and {2 * FEWEST_ROWS} are needed.")
    rows = np.intersect1d(rows, first.timeline.select(slice(start, end), first.periods, "start"))
    if len(rows := rows[len(rows) // 2 :] if start is None else rows) < 2:
        raise InputError("Fewer than two of the fits' shared periods lie from `start` to `end`.")
    return first.data.index[rows]


def _schedule(fit: Fit, options: Mapping[str, Any] | None, seed: int) -> Schedule:
    sizes, attrs = fit.posterior.sizes, fit.posterior.attrs
    usual = {"draws": sizes["draw"], "chains": sizes["chain"], "until_converged": False}
    usual |= {"warmup": int(attrs.get("warmup", 1000)), "thin": int(attrs.get("thin", 1))}
    if not isinstance(options, Mapping | None):
        raise InputError(f"`options` must be a dict, like {{'draws': 500}}, not {options!r}.")
    for name in options or ():
        check_choice("key in `options`", name, usual)
    return Schedule.of({**usual, **(options or {}), "seed": seed})


def _scored(model: Any, sample: Sample, rows: np.ndarray, schedule: Schedule, bar: Any) -> Scored:
    scores, variance, converged = list[float](), 0.0, []
    while len(left := rows[len(scores) :]):
        # Padded to the whole sample's length, so that no refit compiles.
        known = dataclasses.replace(sample.before(left[0]), round_to=len(sample.used))
        with collected_warnings():
            fit = model.refit(known, schedule)
        converged.append(fit.converged)
        posterior = simulator_of(model, known, fit.posterior)._replace(imputed=None)
        # Volatility is filtered from row to row, so a gap needs a refit.
        unbroken = left[left - left[0] == np.arange(len(left))]
        weights, densities = _while_weights_hold(posterior, sample, unbroken)
        found = logsumexp(densities, axis=0, b=weights)
        scores += found.tolist()
        influence = np.sum(weights * (np.exp(densities - found) - 1), axis=1)
        variance += sum(batch.sum() ** 2 for batch in np.array_split(influence, BATCHES))
        bar.update(len(found))
    return Scored(np.array(scores), variance, converged)


def _while_weights_hold(
    posterior: Posterior, sample: Sample, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and log-densities, (draw, period), of as many of these rows as they serve."""
    periods, count = in_sample(sample, padded_to(rows, (len(sample.used),))), FIRST_STRETCH
    while True:
        task = Ahead(periods, count := min(count, len(rows)), rows[0] - 1)
        densities = map_draws(densities_ahead, posterior, task, seed=int(rows[0]))[:, :count]
        densities = np.nan_to_num(densities, nan=-1e300, neginf=-1e300)
        weights = softmax(np.pad(densities.cumsum(axis=1), ((0, 0), (1, 0)))[:, :-1], axis=0)
        served = next((at for at in range(1, count) if _fail(weights[:, at])), count)
        if served < count or count == len(rows):
            return weights[:, :served], densities[:, :served]
        count *= 2


def _fail(weights: np.ndarray) -> bool:
    share = 1 / (len(weights) * weights @ weights)
    return bool(share < LEAST_SHARE or (share < 0.5 and _tail_shape(weights) > LARGEST_SHAPE))


def _tail_shape(weights: np.ndarray) -> float:
    """Of a generalised Pareto law on the largest weights (Vehtari and others, 2024)."""
    from scipy.stats import genpareto

    tail = np.sort(weights)[-int(min(len(weights) / 5, 3 * len(weights) ** 0.5)) - 2 :]
    return float(genpareto.fit((tail[1:] - tail[0]) / (tail[-1] - tail[0] + 1e-300), floc=0)[0])


def _table(found: dict[str, Scored], periods: pd.Index) -> pd.DataFrame:
    scores = pd.DataFrame({name: own.scores for name, own in found.items()}, periods)
    gaps, root = scores.sub(scores[scores.sum().idxmax()], axis=0), len(scores) ** 0.5
    table = pd.DataFrame(
        {
            "elpd": scores.sum(),
            "se": root * scores.std(),
            "difference": gaps.sum(),
            "difference_se": root * gaps.std(),
            "mc_error": {name: own.mc_variance**0.5 for name, own in found.items()},
            "periods": len(scores),
            "refits": {name: len(own.converged) for name, own in found.items()},
        }
    )
    squares = np.square(gaps).sum(axis=1)
    if (
        len(scores) >= 2 * FEWEST_ROWS
        and squares.max() > squares.sum() / 2
        and np.abs(gaps.values).max() > WILD_GAP
    ):
        warn(
            f"The ranking rests largely on {squares.idxmax()}, far in a tail, where densities are "
            "mostly simulation noise. Check it with an `end` before then.",
            SimulationWarning,
        )
    return table.sort_values("elpd", ascending=False).rename_axis("model")

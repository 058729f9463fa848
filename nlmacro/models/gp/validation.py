"""Choosing the tightness of the kernels' priors by forecasts out of sample."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.data.sample import Sample, estimation_sample
from nlmacro.errors import InputError, ModelWarning, check_count, warn, within
from nlmacro.fit.model import simulator_of
from nlmacro.models.errors.triangular import TriangularParams
from nlmacro.models.gp.law import GPLaw, structural_errors
from nlmacro.models.var import VAR
from nlmacro.results.tables import as_numbers
from nlmacro.runtime.progress import progress_bar
from nlmacro.runtime.runner import Schedule
from nlmacro.simulation.draws import map_draws
from nlmacro.simulation.paths import advance_all

PARTICLES = 32
DOMINANT_SHARE, LARGE_GAP = 0.5, 5.0


class CrossValidation(NamedTuple):
    """The result of `GPVAR.cross_validate`."""

    best: Any
    """The model with the highest score, ready to fit."""
    scores: pd.DataFrame
    """By candidate, best first: the mean `log_score` of a period, and the standard error of its
    gap to the best, `gap_se`."""

    def __repr__(self) -> str:
        return f"Best: {self.best!r}\n{self.scores.to_string(float_format='{:.3f}'.format)}"


def cross_validate(
    model: VAR,
    sample: Sample,
    candidates: Mapping[str, object],
    folds: int,
    schedule: Schedule,
    progress: bool,
) -> CrossValidation:
    grids = {name: np.unique(as_numbers(values)).tolist() for name, values in candidates.items()}
    pairs = list(itertools.product(*grids.values()))
    models = [dataclasses.replace(model, **dict(zip(grids, pair, strict=True))) for pair in pairs]
    periods = len(sample.y)
    block = periods // 3 // check_count("folds", folds, 1, periods // 3)
    # Windows of one length share their compiled code.
    window, starts = periods - folds * block, range(0, folds * block, block)
    scores = np.empty((len(models), folds, block))
    jobs = list(itertools.product(enumerate(models), enumerate(starts)))
    with progress_bar("Validating", len(jobs), "fit", progress) as bar:
        for (row, candidate), (fold, start) in jobs:
            scores[row, fold] = _log_scores(candidate, sample, start, window, block, schedule)
            bar.update()
    by_period = scores.reshape(len(models), -1)
    periods_scored = sample.data.index[-folds * block :]
    if (impossible := ~np.isfinite(by_period.sum(axis=0))).any():
        period = periods_scored[impossible.argmax()]
        raise InputError(f"No forecast gives any chance to {period}. End the sample before it.")
    best = by_period.mean(axis=1).argmax()
    _warn_if_one_period_decides(by_period - by_period[best], periods_scored)
    gap_se = (by_period - by_period[best]).std(axis=1) / np.sqrt(folds * block)
    index = pd.MultiIndex.from_tuples(pairs, names=list(grids))
    table = pd.DataFrame({"log_score": by_period.mean(axis=1), "gap_se": gap_se}, index)
    return CrossValidation(models[best], table.sort_values("log_score", ascending=False))


def _log_scores(
    model: VAR, sample: Sample, start: int, window: int, block: int, schedule: Schedule
) -> Float[np.ndarray, " block"]:
    """Of the periods after a window that begins at the row `start`."""
    data = sample.data.iloc[start : start + sample.memory + window]
    with within(f"Fold {start // block + 1} is fitted up to {data.index[-1]}"):
        known = estimation_sample(data, sample.exog if sample.exog.size else None, model.lags)
    fit = next(model.estimates(known, schedule, progress=False)).fit
    posterior = simulator_of(model, known, fit.posterior)
    held_out = slice(start + window, start + window + block)
    task = sample.x[held_out], sample.y[held_out]
    densities = map_draws(_log_densities, posterior, task, seed=schedule.seed)
    # Equations are independent in the posterior, so each takes its own mean over draws.
    return np.sum(np.logaddexp.reduce(densities) - np.log(len(densities)), axis=1)


def _warn_if_one_period_decides(gaps: Float[np.ndarray, "model time"], periods: pd.Index) -> None:
    """Scores far in a tail are large, and mostly simulation noise."""
    squares = np.sum(gaps**2, axis=0)
    if squares.max() > DOMINANT_SHARE * squares.sum() and np.abs(gaps).max() > LARGE_GAP:
        warn(
            f"The ranking rests largely on {periods[squares.argmax()]}. Check it on a sample that "
            "ends before then.",
            ModelWarning,
        )


def _log_densities(
    law: GPLaw, params: TriangularParams, key: PRNGKeyArray, task: tuple[Array, Array]
) -> Float[Array, "time n"]:
    """Of each equation in the periods after the sample, with its volatility filtered on the way."""
    x, y = task

    def step(latent: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, errors, values = now
        move_key, pick_key = jax.random.split(key)
        latent = advance_all(law, params, move_key, latent)
        sd = jnp.exp(latent / 2)
        log_density = norm.logpdf(errors, law.amplitude(sd) * values, sd)
        picks = jax.random.categorical(pick_key, log_density.T, shape=latent.shape)
        mean = jax.nn.logsumexp(log_density, axis=0) - jnp.log(PARTICLES)
        return jnp.take_along_axis(latent, picks, axis=0), mean

    last = law.latent_at(params, jnp.array(law.memory + jnp.shape(law.y)[0] - 1))
    inputs = structural_errors(params.draw, x, y), law.values(params.mean, x)
    return jax.lax.scan(
        step, jnp.tile(last, (PARTICLES, 1)), (jax.random.split(key, len(y)), *inputs)
    )[1]

"""Fitting all quantiles, one to a core, by each method. Results are for standardised data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from nlmacro.errors import InputError
from nlmacro.models.qr import gibbs, stochastic, variational
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.regression import Part, with_kernels
from nlmacro.models.qr.relay import Relay, padded
from nlmacro.models.qr.variational import Problem, Progress
from nlmacro.models.usercode import first_line
from nlmacro.sampling.acceleration import ANDERSON
from nlmacro.sampling.compiling import compiled
from nlmacro.sampling.memory import check_memory
from nlmacro.sampling.parallel import in_parallel
from nlmacro.sampling.runner import Draws, Schedule, run_blocks


class Search(NamedTuple):
    """The user's settings for variational Bayes. None is the method's default."""

    optimiser: Any
    tolerance: float | None
    most: int | None
    seed: int
    progress: bool

    def or_else(self, optimiser: Any, tolerance: float, most: int) -> tuple[Any, float, int]:
        return self.optimiser or optimiser, self.tolerance or tolerance, self.most or most


def closed_form(
    y: np.ndarray,
    parts: list[Part],
    levels: Sequence[float],
    search: Search,
    relay: Relay | None = None,
) -> Draws:
    optimiser, tolerance, most = search.or_else(ANDERSON, variational.TOLERANCE, variational.MOST)
    whole_y, whole_parts, used = padded(y, parts, relay is not None)
    scales = [part.start(len(y)) for part in whole_parts]
    real = np.concatenate([part.used for part in whole_parts]) > 0
    with jax.enable_x64(True):
        on_device = jax.device_put(with_kernels(whole_parts))

    def fit(level: float) -> tuple[dict[str, Any], Progress]:
        errors = Laplace(level, used=used)
        latent = errors.start(y)
        start = variational.Params(
            latent._replace(rows=np.resize(latent.rows, len(used)) * used), scales
        )
        start = relay.take(level, start) if relay else start
        problem = Problem(whole_y, on_device, errors)
        found = compiled(variational.optimise)(optimiser, problem, start, tolerance, most)
        params, gaussian, progress = jax.device_get(found)
        if relay and progress.change <= tolerance:
            relay.leave(level, params)
        pairs = zip(whole_parts, params.scales, strict=True)
        return {
            "coefficients": np.concatenate(gaussian.means)[real],
            "sd": np.sqrt(np.concatenate(gaussian.variances))[real],
            "scale": np.exp(-params.latent.precision),
            "log_variance": [
                np.average(p.by_feature(s.variance), weights=p.used) for p, s in pairs
            ],
            "degrees_of_freedom": np.concatenate(gaussian.learnt).sum(),
        }, progress

    return _each_level(fit, levels, tolerance, search)


def by_gradients(features: Features, prior: Any, levels: Sequence[float], search: Search) -> Draws:
    optimiser, tolerance, most = search.or_else(stochastic.OPTIMISER, 0.1, 10_000)
    with jax.enable_x64(True):
        problem, start = stochastic.Problem.of(features.y, features.training, prior)

    def fit(level: float) -> tuple[dict[str, Any], Progress]:
        key = jax.random.fold_in(jax.random.key(search.seed), round(1e6 * level))
        given = problem._replace(errors=Laplace(level))
        return compiled(stochastic.optimise)(optimiser, given, start, key, tolerance, most)

    # A prior of many numbers may factorise in batches, which is not safe on several threads.
    return _each_level(fit, levels, tolerance, search, 1 if prior.event_shape else None)


def _each_level(
    fit: Callable[[float], tuple[dict[str, Any], Progress]],
    levels: Sequence[float],
    tolerance: float,
    search: Search,
    cores: int | None = None,
) -> Draws:
    def counted(level: float) -> dict[str, Any]:
        found, (elbo, iterations, change) = jax.device_get(fit(level))
        bar.update()
        return found | {"elbo": elbo, "iterations": iterations, "converged": change <= tolerance}

    with tqdm(
        total=len(levels), desc="Fitting", unit="quantile", disable=not search.progress
    ) as bar:
        try:
            found = in_parallel(counted, levels, cores=cores)
        except TypeError as error:
            if search.optimiser is None:
                raise
            raise InputError(
                "`optimiser` must work from gradients alone, without a line search. "
                + first_line(error)
            ) from error
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def check_draws(coefficients: int, schedule: Schedule) -> None:
    advice = "Keep fewer `draws` with a larger `thin`, or use method='vb'."
    check_memory(16 * coefficients * schedule.chains * schedule.draws, "These draws", advice)


def by_sampling(
    y: np.ndarray, parts: list[Part], levels: Sequence[float], schedule: Schedule, progress: bool
) -> Draws:
    check_draws(sum(np.shape(part.features)[0] for part in parts) * len(levels), schedule)
    parts = with_kernels(parts)

    def build(at: int) -> tuple[list[gibbs.State], Problem]:
        problem = Problem(y, parts, Laplace(levels[at]))
        offsets = np.linspace(-1.5, 1.5, schedule.chains) * (schedule.chains > 1)
        return [gibbs.first_state(problem, offset) for offset in offsets], problem

    return run_blocks(gibbs.SAMPLER, build, len(levels), schedule, progress, len(levels))

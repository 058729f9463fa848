"""Fitting all quantiles, one to a core, by each method. Results are for standardised data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from nlmacro.data.sample import ROUND_ROWS
from nlmacro.errors import InputError, check_choice, check_count, check_positive
from nlmacro.models.qr import gibbs, propagation, stochastic, variational
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.padding import ROUND_FEATURES, Padded
from nlmacro.models.qr.variational import Problem
from nlmacro.models.qr.warm_start import WarmStart
from nlmacro.models.usercode import first_line
from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.memory import check_memory
from nlmacro.runtime.parallel import in_parallel
from nlmacro.runtime.progress import progress_bar
from nlmacro.runtime.runner import Schedule, run_blocks
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.anderson import ANDERSON

METHODS = ["vb", "ep", "mcmc"]


class Iterations(NamedTuple):
    """The user's settings for the methods that iterate. None is the method's default."""

    optimiser: Any
    tolerance: float | None
    most: int | None
    seed: int
    progress: bool

    def or_else(self, optimiser: Any, tolerance: float, most: int) -> tuple[Any, float, int]:
        return self.optimiser or optimiser, self.tolerance or tolerance, self.most or most


class Options(NamedTuple):
    """The arguments of `QuantileRegression.fit`, checked."""

    method: str
    schedule: Schedule
    iterations: Iterations

    @classmethod
    def of(cls, given: Mapping[str, Any], named_prior: bool) -> Self:
        method, optimiser, tolerance, most = (
            given[name] for name in ("method", "optimiser", "tolerance", "max_iterations")
        )
        check_choice("method", method, METHODS)
        schedule = Schedule.of(given)
        most = None if most is None else check_count("max_iterations", most)
        if tolerance is not None:
            tolerance = check_positive("tolerance", tolerance, " or None")
        if optimiser is not None and not callable(getattr(optimiser, "update", None)):
            raise InputError(f"`optimiser` must be like optax.sgd(1.0), not {optimiser!r}.")
        if method != "vb" and not named_prior:
            raise InputError(f"method={method!r} needs a named prior. A NumPyro one takes 'vb'.")
        if method == "ep" and optimiser is not None:
            raise InputError("`optimiser` climbs the ELBO, and only method='vb' has one.")
        if method != "mcmc" and given["checkpoint"] is not None:
            raise InputError("`checkpoint` keeps chains, and only method='mcmc' has any.")
        iterations = Iterations(optimiser, tolerance, most, schedule.seed, given["progress"])
        return cls(method, schedule, iterations)


def closed_form(
    padded: Padded,
    levels: Sequence[float],
    iterations: Iterations,
    warm_start: WarmStart | None = None,
) -> Draws:
    optimiser, tolerance, most = iterations.or_else(
        ANDERSON, variational.TOLERANCE, variational.MOST
    )
    on_device = padded.on_device()

    def fit(level: float) -> dict[str, Any]:
        start = warm_start.take(level, padded.start(level)) if warm_start else padded.start(level)
        problem = on_device.problem(level)
        found = compiled(variational.optimise)(optimiser, problem, start, tolerance, most)
        params, gaussian, progress = jax.device_get(found)
        if warm_start and progress.change <= tolerance:
            warm_start.leave(level, params)
        pairs = zip(padded.parts, params.scales, strict=True)
        return {
            "coefficients": np.concatenate(gaussian.means)[padded.is_real],
            "sd": np.sqrt(np.concatenate(gaussian.variances))[padded.is_real],
            "scale": np.exp(-params.latent.precision),
            "log_variance": [part.average(scales.variance) for part, scales in pairs],
            "degrees_of_freedom": np.concatenate(gaussian.learnt).sum(),
            **progress.report(tolerance),
        }

    return _each_level(fit, levels, iterations)


def by_propagation(padded: Padded, levels: Sequence[float], iterations: Iterations) -> Draws:
    damped, *limits = iterations.or_else(
        propagation.DAMPED, propagation.TOLERANCE, propagation.MOST
    )
    on_device = padded.on_device()

    def fit(level: float) -> dict[str, Any]:
        run = compiled(propagation.propagate)
        found = jax.device_get(run(damped, on_device.problem(level), padded.start(level), *limits))
        return found | {"coefficients": found["coefficients"][padded.is_real]}

    return _each_level(fit, levels, iterations)


def by_gradients(
    features: Features, prior: Any, levels: Sequence[float], iterations: Iterations, to_round: bool
) -> Draws:
    optimiser, tolerance, most = iterations.or_else(stochastic.OPTIMISER, 0.1, 10_000)
    with jax.enable_x64(True):
        problem, start = stochastic.Problem.of(features.y, features.training, prior)
    count = len(problem.features)
    if to_round:  # a prior for all coefficients fixes their number
        more = 0 if prior.shape() else -count % ROUND_FEATURES
        problem, start = problem.padded(start, -len(features.y) % ROUND_ROWS, more)

    def fit(level: float) -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.key(iterations.seed), round(1e6 * level))
        given = problem._replace(errors=problem.errors._replace(level=level))
        run = compiled(stochastic.optimise)
        found, progress = jax.device_get(run(optimiser, given, start, key, tolerance, most))
        real = {name: found[name][:count] for name in ("coefficients", "sd")}
        return found | real | progress.report(tolerance)

    # A prior of many numbers may factorise in batches, which is not safe on several threads.
    return _each_level(fit, levels, iterations, 1 if prior.event_shape else None)


def _each_level(
    fit: Callable[[float], dict[str, Any]],
    levels: Sequence[float],
    iterations: Iterations,
    cores: int | None = None,
) -> Draws:
    def counted(level: float) -> dict[str, Any]:
        found = fit(level)
        bar.update()
        return found

    with progress_bar("Fitting", len(levels), "quantile", iterations.progress) as bar:
        try:
            found = in_parallel(counted, levels, cores=cores)
        except TypeError as error:
            if iterations.optimiser is None:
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
    padded: Padded, levels: Sequence[float], schedule: Schedule, progress: bool
) -> Draws:
    check_draws(len(padded.is_real) * len(levels), schedule)

    def build(at: int) -> tuple[list[gibbs.State], Problem]:
        start = padded.start(levels[at])
        offsets = np.linspace(-1.5, 1.5, schedule.chains) * (schedule.chains > 1)
        states = [gibbs.first_state(padded.parts, start, offset) for offset in offsets]
        return states, padded.problem(levels[at])

    found = next(run_blocks(gibbs.SAMPLER, build, len(levels), schedule, progress, len(levels)))
    if not padded.is_real.all():
        found["coefficients"] = found["coefficients"][..., padded.is_real]
    return found

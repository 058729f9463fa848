"""Mean-field variational Bayes, with an optax optimiser at the wheel.

The parameters are the logs of the expectations that each factor passes to the others. Their
"gradient" is the way back from one round of closed-form updates, which are natural-gradient steps
of length one. So `optax.sgd(1.0)` is the paper's iteration.

The updates are those of Prüser and Huber (2024), whose sections this package cites.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from nlmacro.models.qr import regression
from nlmacro.models.qr.likelihood import Laplace, Latent, Normal
from nlmacro.models.qr.priors import Evidence, Scales, Squares
from nlmacro.models.qr.regression import Gaussian, Part
from nlmacro.sampling.mixtures import LOG_2PI

TOLERANCE, MOST = 1e-5, 2000


class Params(NamedTuple):
    latent: Latent
    scales: list[Scales]


class Problem(NamedTuple):
    y: Float[Any, " time"]
    parts: list[Part]
    errors: Laplace | Normal

    def start(self) -> Params:
        return Params(
            self.errors.start(np.asarray(self.y)), [p.start(len(self.y)) for p in self.parts]
        )

    def coefficients(self, params: Params) -> Gaussian:
        variances = [jnp.exp(scales.variance) for scales in params.scales]
        given = self.errors.as_gaussian(params.latent, jnp.asarray(self.y))
        return regression.posterior(self.parts, variances, *given)


class Update(NamedTuple):
    params: Params
    elbo: Float[Array, ""]
    hastened: Params


def update(params: Params, problem: Problem) -> Update:
    """The coefficients, then the errors' latent variables, then each prior's scales."""
    gaussian = problem.coefficients(params)
    errors = problem.y - gaussian.fitted
    latent, elbo = problem.errors.improve(params.latent, errors, gaussian.fitted_variance)
    scales, hastened = [], []
    for part, old, squares, learnt in zip(
        problem.parts, params.scales, gaussian.squares, gaussian.learnt, strict=True
    ):
        count = jnp.asarray(part.sizes)
        learnt = jnp.clip(learnt, 0, (1 - 1e-13) * count)
        idle = (count == 0) & (part.groups is None)
        total = squares + jnp.exp(old.variance) * (count - learnt) + idle
        new, bound = part.prior.improve(old, Squares(total, count))
        elbo += bound + count @ (old.variance + 1 + LOG_2PI) / 2
        far = part.prior.extrapolate(
            old, new, Evidence(squares / jnp.exp(old.variance), learnt, count)
        )
        scales.append(new._replace(variance=jnp.where(idle, old.variance, new.variance)))
        hastened.append(far._replace(variance=jnp.where(idle, old.variance, far.variance)))
    return Update(Params(latent, scales), elbo - gaussian.log_ratio / 2, Params(latent, hastened))


class Progress(NamedTuple):
    elbo: Float[Array, ""]
    iterations: Array
    change: Float[Array, ""]
    """What one more iteration would do, to be held against the tolerance."""

    def report(self, tolerance: float) -> dict[str, Any]:
        done = self.change <= tolerance
        return {"elbo": self.elbo, "iterations": self.iterations, "converged": done}


def optimise(
    optimiser: Any, problem: Problem, start: Params, tolerance: float, most: int
) -> tuple[Params, Gaussian, Progress]:
    """Until an update changes no parameter by more than `tolerance`."""
    optimiser = optax.with_extra_args_support(optimiser)

    def unfinished(carry: tuple) -> Array:
        elbo, iterations, change = carry[-1]
        never_finite = jnp.isnan(elbo) & (iterations > 0)
        return (iterations < most) & (change > tolerance) & ~never_finite

    def step(carry: tuple) -> tuple:
        params, state, last, progress = carry
        new, elbo, hastened = update(params, problem)
        gradient = optax.tree.sub(params, new)
        change = jnp.abs(ravel_pytree(gradient)[0]).max()
        moves, state = optimiser.update(gradient, state, params, value=-elbo, hint=hastened)
        last, elbo, change = optax.tree.where(
            jnp.isfinite(elbo + change), (params, elbo, change), (last, progress.elbo, jnp.inf)
        )
        progress = Progress(elbo, progress.iterations + 1, change)
        return optax.apply_updates(params, moves), state, last, progress

    nothing = Progress(jnp.array(jnp.nan), jnp.array(0), jnp.array(jnp.inf))
    *_, last, progress = jax.lax.while_loop(
        unfinished, step, (start, optimiser.init(start), start, nothing)
    )
    return last, problem.coefficients(last), progress

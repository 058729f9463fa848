"""Variational Bayes under any prior on the coefficients, by stochastic gradients.

The coefficients are a Gaussian, mapped to the prior's support. It has a scale for each coefficient
and one for each principal direction of the features, since independent factors fit correlated
predictors badly. The errors' scale and latent variables are integrated out exactly.

The gradients are reparametrised, as in Kucukelbir and others (2017).
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.errors import InputError
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.regression import INTERCEPT_VARIANCE
from nlmacro.models.qr.variational import Progress

OPTIMISER = optax.adam(lambda step: 0.06 / (1 + step / 400))
# Parameters are averaged over a round of steps, and the ELBO is judged there on fixed draws.
ROUND, PAIRS, JUDGING_PAIRS = 200, 4, 256
# At rest, no mean is further than about this from its best value, in standard deviations.
STEEPEST = 0.5


class Family(NamedTuple):
    mean: Float[Any, " coefficient"]
    log_scale: Float[Any, " coefficient"]
    log_squeeze: Float[Any, " direction"]


class Problem(NamedTuple):
    y: Float[Any, " time"]
    features: Float[Any, "coefficient time"]
    """The first is the constant."""
    directions: Float[Any, "coefficient direction"]
    prior: Any
    errors: Laplace
    used: Float[Any, "#coefficient"] = 1.0
    """Zero for coefficients that only pad a fit. Their directions are zero too."""

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray, prior: Any) -> tuple[Self, Family]:
        """For the median, and a start: the prior's bulk, squeezed as the data would."""
        onto, count = _bijection(prior), x.shape[1]
        if prior.shape() not in [(), (count,)] or onto.inverse_shape((count,)) != (count,):
            raise InputError(
                f"`prior` has shape {prior.shape()}, and there are {count} coefficients. It must "
                "be of one number, or have a density for all of them."
            )
        try:
            free = onto.inv(prior.sample(jax.random.key(0), (400,))).reshape(400, -1)
            low, centre, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0) * np.ones(count)
        except NotImplementedError:
            low, centre, high = np.outer([-1.0, 0, 1], np.ones(count))
        spread, features = np.minimum((high - low) / 2, 1), np.vstack([np.ones(len(y)), x.T])
        reach = np.append(1, np.abs(jax.jvp(onto, (centre,), (spread,))[1]))
        directions, sizes, _ = np.linalg.svd(reach[:, None] * features, full_matrices=False)
        start = Family(np.append(0, centre), np.log(np.append(1, spread)), -np.log1p(sizes**2) / 2)
        return cls(y, features, directions, prior, Laplace(0.5)), start

    def padded(self, start: Family, rows: int, coefficients: int) -> tuple[Self, Family]:
        """With so many more of each, which carry no weight."""
        y = np.pad(self.y, (0, rows))
        features = np.pad(self.features, [(0, coefficients), (0, rows)])
        more = min(features.shape) - len(start.log_squeeze)
        directions = np.pad(self.directions, [(0, coefficients), (0, more)])
        errors = self.errors._replace(used=np.pad(np.ones(len(self.y)), (0, rows)))
        used = np.pad(np.ones(len(self.features)), (0, coefficients))
        each = [np.pad(values, (0, coefficients), "edge") for values in start[:2]]
        start = Family(each[0], each[1], np.pad(start.log_squeeze, (0, more)))
        return type(self)(y, features, directions, self.prior, errors, used), start

    def spread(self, family: Family, normal: Array) -> Array:
        squeeze = (normal @ self.directions * jnp.expm1(family.log_squeeze)) @ self.directions.T
        return jnp.exp(family.log_scale) * (normal + squeeze)

    def coefficients(self, free: Array) -> tuple[Array, Array]:
        """Also their log-prior, in free coordinates."""
        onto = _bijection(self.prior)
        slopes = onto(free[1:])
        terms = self.prior.log_prob(slopes), onto.log_abs_det_jacobian(free[1:], slopes)
        used = 1 if self.prior.shape() else (self.used * jnp.ones_like(free))[1:]
        log_prior = sum(jnp.sum(used * term) for term in terms)
        log_prior += norm.logpdf(free[0], 0, INTERCEPT_VARIANCE**0.5)
        return jnp.append(free[0], slopes), jnp.asarray(log_prior)

    def elbo(self, family: Family, normal: Float[Array, "draw coefficient"]) -> Array:
        drawn, log_prior = jax.vmap(self.coefficients)(family.mean + self.spread(family, normal))
        log_likelihood = jax.vmap(self.errors.log_evidence)(self.y - drawn @ self.features)
        entropy = jnp.sum(self.used * (family.log_scale + np.log(2 * np.pi) / 2 + 1 / 2))
        entropy += family.log_squeeze @ jnp.sum(self.directions**2, axis=0)
        return jnp.mean(log_likelihood + log_prior) + entropy


def optimise(
    optimiser: Any, problem: Problem, start: Family, key: PRNGKeyArray, tolerance: float, most: int
) -> tuple[dict[str, Array], Progress]:
    """Until a round of steps changes the ELBO by no more than `tolerance`."""

    def normals(number: Array | int, pairs: int) -> Array:
        shape = pairs, len(problem.features)
        half = jax.random.normal(jax.random.fold_in(key, number), shape, jnp.float32)
        return jnp.vstack([half, -half]).astype(float)

    def slope(family: Family, normal: Array) -> tuple[Array, Family]:
        """The mean moves in units of the family's own spread, which undoes collinearity."""

        def loss(at: Family) -> Array:
            return -problem.elbo(at._replace(mean=family.mean), normal + at.mean)

        return jax.value_and_grad(loss)(family._replace(mean=0 * family.mean))

    def step(carry: tuple, number: Array) -> tuple[tuple, None]:
        family, state, total = carry
        here = family._replace(mean=0 * family.mean)
        _, gradient = slope(family, normals(number, PAIRS))
        moves, state = optimiser.update(gradient, state, here)
        moves = moves._replace(mean=problem.spread(family, moves.mean))
        family = optax.apply_updates(family, moves)
        return (family, state, optax.tree.add(total, family)), None

    def unfinished(carry: tuple) -> Array:
        return (carry[-1].iterations < most) & (carry[-1].change > tolerance)

    def round_(carry: tuple) -> tuple:
        family, state, _, progress = carry
        numbers, zero = progress.iterations + 1 + jnp.arange(ROUND), optax.tree.zeros_like(family)
        family, state, total = jax.lax.scan(step, (family, state, zero), numbers)[0]
        loss, gradient = slope(average := optax.tree.scale(1 / ROUND, total), judging)
        # Tiny steps leave the ELBO unchanged too, however far it is from the top.
        near = jnp.abs(gradient.mean).max() < STEEPEST
        change = jnp.where(near, jnp.abs(loss + progress.elbo), jnp.inf)
        return family, state, average, Progress(-loss, numbers[-1], change)

    judging = normals(0, JUDGING_PAIRS)
    nothing = Progress(jnp.array(-jnp.inf), jnp.array(0), jnp.array(jnp.inf))
    first = start, optimiser.init(start), start, nothing
    *_, family, progress = jax.lax.while_loop(unfinished, round_, first)
    drawn = jax.vmap(problem.coefficients)(family.mean + problem.spread(family, judging))[0]
    shape, rate = jax.vmap(problem.errors.precision_given)(problem.y - drawn @ problem.features)
    found = {
        "coefficients": drawn.mean(axis=0),
        "sd": drawn.std(axis=0),
        "scale": jnp.mean(rate / shape),
    }
    return found, progress


def _bijection(prior: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(prior.support)

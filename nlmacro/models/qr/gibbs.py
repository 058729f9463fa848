"""The Gibbs sampler of one quantile.

The asymmetric Laplace is a mixture of normals, as in Kozumi and Kobayashi (2011).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.models.qr import regression
from nlmacro.models.qr.likelihood import Laplace, Latent
from nlmacro.models.qr.local import DirichletLaplace
from nlmacro.models.qr.priors import Fixed, Scales, Squares
from nlmacro.models.qr.regression import Part
from nlmacro.models.qr.variational import Params, Problem
from nlmacro.runtime.stepping import Sampler

# Of the random-walk steps in the log of a part's variances.
STRETCHES = np.array([0.15, 0.5, 1.5, 0.5])


class Block(NamedTuple):
    """A part's coefficients, and their prior's scales."""

    coefficients: Float[Any, " feature"]
    scales: Scales


class State(NamedTuple):
    latent: Latent
    blocks: list[Block]
    log_variance: Float[Any, " part"]
    """The mean over each part's coefficients."""


def first_state(parts: list[Part], start: Params, offset: float) -> State:
    """Chains start with their log-variances apart by `offset`."""
    latent, scales = start
    blocks = [
        Block(
            np.zeros(np.shape(part.features)[0]),
            part.prior.shift_log_scale(own, jnp.array(offset))[0],
        )
        for part, own in zip(parts, scales, strict=True)
    ]
    return State(latent, blocks, np.zeros(len(blocks)))


def sweep(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    """All coefficients at once, then each part's scales, then sigma and v."""
    y, parts, laplace = problem
    coefficient_key, latent_key, *keys = jax.random.split(key, 2 + len(parts))
    assert isinstance(laplace, Laplace)
    weights, target = laplace.as_gaussian(state.latent, jnp.asarray(y))
    variances = [jnp.exp(block.scales.variance) for block in state.blocks]
    drawn = regression.draw(coefficient_key, parts, variances, weights, target)
    blocks = [old._replace(coefficients=new) for old, new in zip(state.blocks, drawn, strict=True)]
    for at, part in enumerate(parts):
        if not isinstance(part.prior, Fixed):
            residuals = target - fitted(parts, blocks)
            blocks[at] = _update_scales(keys[at], blocks[at], part, weights, residuals)
    logs = [p.average(b.scales.variance) for p, b in zip(parts, blocks, strict=True)]
    latent = laplace.draw(latent_key, y - fitted(parts, blocks))
    return State(latent, blocks, jnp.stack(logs))


def fitted(parts: list[Part], blocks: list[Block]) -> Array:
    pairs = zip(parts, blocks, strict=True)
    return jnp.asarray(sum(jnp.matmul(block.coefficients, part.features) for part, block in pairs))


def _update_scales(
    key: PRNGKeyArray, block: Block, part: Part, weights: Array, residuals: Array
) -> Block:
    draw_key, renew_key, stretch_key = jax.random.split(key, 3)
    coefficients = jnp.asarray(block.coefficients)
    squares = Squares(part.by_group(coefficients**2), jnp.asarray(part.sizes))
    block = block._replace(scales=part.prior.draw(draw_key, block.scales, squares))
    if isinstance(part.prior, DirichletLaplace):
        block, residuals = _propose_from_prior(renew_key, block, part, weights, residuals)
    return _update_joint_scale(stretch_key, block, part, weights, residuals)


def _update_joint_scale(
    key: PRNGKeyArray, block: Block, part: Part, weights: Array, residuals: Array
) -> Block:
    """Scale the coefficients together with their prior. Given many, it could hardly move alone."""
    from blackjax.mcmc import random_walk

    own = jnp.matmul(block.coefficients, part.features)
    score, curvature = (weights * own) @ residuals, (weights * own) @ own

    def log_density(by: Array) -> Array:
        growth = jnp.expm1(by / 2)
        return part.prior.shift_log_scale(block.scales, by)[1] + growth * (
            score - growth * curvature / 2
        )

    def step(state: random_walk.RWState, now: tuple[Array, Array]) -> tuple:
        key, jump = now
        return random_walk.build_rmh()(key, state, log_density, lambda _, by: by + jump)[0], None

    jump_key, *keys = jax.random.split(key, 1 + len(STRETCHES))
    steps = jnp.stack(keys), STRETCHES * jax.random.normal(jump_key, STRETCHES.shape)
    by = jax.lax.scan(step, random_walk.init(jnp.zeros(()), log_density), steps)[0].position
    return Block(
        block.coefficients * jnp.exp(by / 2), part.prior.shift_log_scale(block.scales, by)[0]
    )


def _propose_from_prior(
    key: PRNGKeyArray, block: Block, part: Part, weights: Array, residuals: Array
) -> tuple[Block, Array]:
    """Offer each coefficient new scales from the prior, with that coefficient integrated out.

    Dirichlet-Laplace scales span hundreds of powers of ten, which Gibbs steps would never cross.
    """
    assert isinstance(part.prior, DirichletLaplace)
    (count,) = np.shape(block.coefficients)
    fresh_key, normal_key, accept_key = jax.random.split(key, 3)

    def visit(residuals: Array, one: tuple) -> tuple[Array, Block]:
        feature, curvature, (old, scales), fresh, normal, exponential = one
        score = (weights * feature) @ residuals + curvature * old
        prior = jnp.exp(jnp.stack([scales.variance, fresh.variance]))
        variance = prior / (1 + curvature * prior)
        evidence = (score**2 * variance - jnp.log1p(curvature * prior)) / 2
        accept = evidence[1] - evidence[0] > -exponential
        scales = jax.tree.map(lambda new, old: jnp.where(accept, new, old), fresh, scales)
        variance = jnp.where(accept, variance[1], variance[0])
        new = variance * score + jnp.sqrt(variance) * normal
        return residuals + (old - new) * feature, Block(new, scales)

    chance = jax.random.normal(normal_key, (count,)), jax.random.exponential(accept_key, (count,))
    curvatures, fresh = jnp.square(part.features) @ weights, part.prior.fresh(fresh_key, part.sizes)
    each = part.features, curvatures, block, fresh, *chance
    residuals, block = jax.lax.scan(visit, residuals, each)
    return block, residuals


def record(state: State, data: Problem) -> dict[str, Array]:
    coefficients = jnp.concatenate([block.coefficients for block in state.blocks])
    return {
        "coefficients": coefficients.astype(jnp.float32),
        "scale": jnp.exp(-state.latent.precision),
        "log_variance": jnp.asarray(state.log_variance),
    }


SAMPLER = Sampler(sweep, record)

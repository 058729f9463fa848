"""Future outliers and volatility, drawn from a proposal that a scenario has shaped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window

# Of the particles. They bound the weights, as in Hesterberg (1995).
UNSHIFTED_SHARE = 0.1


class ScaleProposal(NamedTuple):
    """Steps are independent under it."""

    mass: Float[ArrayLike, "*run step scale"]
    """The probability of each outlier scale."""
    shift: Float[ArrayLike, "*run step innovation"]
    """The mean of the innovations to the volatility."""


class Scales(NamedTuple):
    sd: Float[Array, "step #n particle"]
    """Of the shocks, outliers included."""
    latents: PyTree
    log_ratio: Float[Array, " particle"]
    """Of their law to the proposal."""
    rank: Int[Array, "step particle"]
    """Of each outlier scale among the possible ones."""
    innovations: Float[Array, "step innovation particle"]


def matched(old: ScaleProposal, scales: Scales, shares: Float[Array, " particle"]) -> ScaleProposal:
    """The proposal that matches weighted particles. `old` is that of those not in this batch."""
    is_scale = scales.rank[:, None] == jnp.arange(jnp.shape(old.mass)[1])[:, None]
    new = ScaleProposal(is_scale @ shares, scales.innovations @ shares)
    return ScaleProposal(*((1 - shares.sum()) * a + b for a, b in zip(old, new, strict=True)))


def calm_latents(law: Law, params: PyTree, window: Window, steps: Int[ArrayLike, ""]) -> PyTree:
    """One path's latent states, if no innovation moves them."""

    def advance(latent: PyTree, _: Array) -> tuple[PyTree, PyTree]:
        normals = jnp.zeros(law.innovation_count(params))
        return 2 * (jax.vmap(law.advance, (None, 0, None))(params, latent, normals),)

    return scan_first(steps, advance, window.latent(law, params, 1), window.steps)[1]


def draw_scales(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    steps: Int[ArrayLike, ""],
    proposal: ScaleProposal,
    count: int,
) -> Scales:
    """For the first `steps` of a law whose scales do not depend on the history."""
    (mass, shift), (options, log_mass) = map(jnp.asarray, proposal), law.outliers(params)
    key, mixture_key = jax.random.split(key)
    is_shifted = jax.random.uniform(mixture_key, (count,), jnp.float32) > UNSHIFTED_SHARE
    history = jnp.repeat(window.start(law), count, 0)

    def advance(state: tuple, now: tuple) -> tuple[tuple, tuple]:
        (latent, log_ratio, log_shifted), (step, cumulative, log_ratios, shift) = state, now
        uniform_key, normal_key = jax.random.split(jax.random.fold_in(key, step))
        uniform = jax.random.uniform(uniform_key, (count,), jnp.float32)
        rank = jnp.sum(uniform > cumulative[:-1, None], axis=0, dtype=jnp.int32)
        normals = jax.random.normal(normal_key, (len(shift), count), jnp.float32)
        normals += shift[:, None] * is_shifted
        log_shifted += shift @ (normals - shift[:, None] / 2)
        latent = jax.vmap(law.advance, (None, 0, 1))(params, latent, normals)
        sd = law.step(params, history, latent, window.exog(step, count)).scale.T * options[rank]
        return (latent, log_ratio + log_ratios[rank], log_shifted), (sd, latent, rank, normals)

    start = window.latent(law, params, count), jnp.zeros(count), jnp.zeros(count)
    by_step = window.steps, mass @ jnp.tri(len(options)).T, log_mass - jnp.log(mass), shift
    (_, log_ratio, log_shifted), (sd, latents, *drawn) = scan_first(steps, advance, start, by_step)
    if shift.size:
        log_shifted += jnp.log1p(-UNSHIFTED_SHARE)
        log_ratio -= jnp.logaddexp(jnp.log(UNSHIFTED_SHARE), log_shifted)
    return Scales(sd, latents, log_ratio, *drawn)

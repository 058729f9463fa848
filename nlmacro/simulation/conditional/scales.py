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
    is_scale: Float[Array, "step scale particle"]
    innovations: Float[Array, "step innovation particle"]

    def matched(self, weights: Float[Array, " particle"]) -> ScaleProposal:
        return ScaleProposal(self.is_scale @ weights, self.innovations @ weights)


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
    uniform_key, normal_key = jax.random.split(key)
    uniform = jax.random.uniform(uniform_key, (len(mass) + 1, 1, count), jnp.float32)
    rank = jnp.sum(uniform[1:] > jnp.cumsum(mass, axis=1)[:, :-1, None], axis=1, keepdims=True)
    is_scale = 1.0 * (rank == jnp.arange(len(options))[:, None])
    is_used = (window.steps < steps)[:, None]
    by_step = jnp.take_along_axis(log_mass - jnp.log(mass), rank[:, 0], 1)
    log_ratio = jnp.sum(by_step, axis=0, where=is_used)

    shift *= is_used
    innovations = jax.random.normal(normal_key, (*shift.shape, count), jnp.float32)
    innovations += shift[..., None] * (uniform[0] > UNSHIFTED_SHARE)
    log_shifted = jnp.tensordot(shift, innovations - shift[..., None] / 2)
    log_ratio -= jnp.logaddexp(jnp.log(UNSHIFTED_SHARE), jnp.log1p(-UNSHIFTED_SHARE) + log_shifted)

    def advance(latent: PyTree, now: tuple[Array, Array]) -> tuple[PyTree, tuple]:
        step, normals = now
        latent = jax.vmap(law.advance, (None, 0, 1))(params, latent, normals)
        history = jnp.repeat(window.start(law), count, 0)
        return latent, (latent, law.step(params, history, latent, window.exog(step, count)).scale.T)

    start = window.latent(law, params, count)
    _, (latents, sd) = scan_first(steps, advance, start, (window.steps, innovations))
    return Scales(sd * options[rank], latents, log_ratio, is_scale, innovations)

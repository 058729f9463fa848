"""The rise in volatility that makes a scenario likeliest, under the linearisation.

A rare outcome comes mostly with high volatility, which particles from its own law would seldom
have. So the innovations of their log-variances are shifted, and those that have built up volatility
count for more until the conditions fall due. The shift is the mode, as in Glasserman, Heidelberger
and Shahabuddin (1999).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import normal_log_kernel, solve_positive
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.smc.linearisation import Linearisation
from nlmacro.simulation.conditional.smc.sites import Sites, refine_sites
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window

ASCENT_STEPS = 8
STEP_SIZES = (0.0, 0.003, 0.03, 0.15, 0.5, 1.0)
UNSHIFTED_SHARE = 0.1


class VolatilityTilt(NamedTuple):
    shift: Float[Array, "step innovations"]
    sensitivity: Float[Array, "step later innovations"]
    """Of the conditions' log-density to each step's innovations, through steps after `later`."""

    def draw(self, key: PRNGKeyArray, step: Array, count: int) -> tuple[Array, Array]:
        """A step's innovations for so many particles, and the log weights that undo the shift."""
        shift, (normal_key, choice_key) = self.shift[step], jax.random.split(key)
        shifted = jax.random.uniform(choice_key, (count, 1)) > UNSHIFTED_SHARE
        innovations = jax.random.normal(normal_key, (count, len(shift))) + shifted * shift
        log_ratio = jnp.log(1 - UNSHIFTED_SHARE) + (innovations - shift / 2) @ shift
        return innovations, -jnp.logaddexp(jnp.log(UNSHIFTED_SHARE), log_ratio)


def find_tilt(
    law: Law,
    params: PyTree,
    window: Window,
    constraints: ReducedConstraints,
    linearisation: Linearisation,
    expected: Float[Array, " d"],
    loadings: Float[Array, "step d n"],
    sites: Sites,
) -> tuple[VolatilityTilt, Float[Array, "step d d"], Sites]:
    """Also what each step's errors then add to the constrained quantities' covariance."""
    steps, start = jnp.arange(len(loadings)), window.latent(law, params, 1)
    residual = jnp.sum(loadings @ linearisation.residual @ loadings.swapaxes(1, 2), axis=0)

    def errors(innovations: Array) -> tuple[Array, Array]:
        def advance(latent: PyTree, now: tuple[Array, Array]) -> tuple[PyTree, tuple]:
            step, innovations = now
            latent = jax.vmap(law.advance, (None, 0, 0))(params, latent, innovations[None])
            history = linearisation.centre[step].reshape(1, law.memory, -1)
            _, factor, scale = law.step(params, history, latent, window.exog(step, 1))
            return latent, (scale[0] ** 2 * jnp.ones(len(factor)), factor)

        return jax.lax.scan(advance, start, (steps, innovations))[1]

    calm = jnp.zeros((len(steps), law.innovation_count(params)))
    reach = loadings @ errors(calm)[1]

    def covariance(innovations: Array) -> Array:
        return jnp.einsum("sdn,sen->de", reach * errors(innovations)[0][:, None], reach) + residual

    def gains(innovations: Array, sites: Sites, counted: Array) -> Array:
        """The log-density's gradient, through the variances of the steps that are `counted`."""
        precision = solve_positive(
            covariance(innovations) + jnp.diag(sites.slack), jnp.eye(len(residual))
        )
        scores = (precision @ (sites.target - expected)) @ reach
        slopes = (scores**2 - jnp.sum(reach * (precision @ reach), axis=1)) / 2
        _, pull_back = jax.vjp(lambda innovations: errors(innovations)[0], innovations)
        return jax.vmap(pull_back)(counted[..., None] * slopes)[0]

    def ascend(_: int, state: tuple[Array, Sites]) -> tuple[Array, Sites]:
        innovations, sites = state

        def log_posterior(innovations: Array) -> Array:
            total = covariance(innovations) + jnp.diag(sites.slack)
            return normal_log_kernel(total, sites.target - expected) - jnp.sum(innovations**2) / 2

        ascent = jnp.nan_to_num(
            gains(innovations, sites, jnp.ones((1, len(steps))))[0] - innovations
        )
        tried = innovations + jnp.array(STEP_SIZES)[:, None, None] * ascent
        innovations = tried[
            jnp.nan_to_num(jax.lax.map(log_posterior, tried), nan=-jnp.inf).argmax()
        ]
        return innovations, refine_sites(expected, covariance(innovations), constraints, sites)

    shift, sites = jax.lax.fori_loop(0, ASCENT_STEPS, ascend, (calm, sites))
    sensitivity = jnp.nan_to_num(gains(shift, sites, steps[:, None] < steps)).swapaxes(0, 1)
    noise = reach * errors(shift)[0][:, None] @ reach.swapaxes(1, 2)
    return VolatilityTilt(shift, sensitivity), noise, sites

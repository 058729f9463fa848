"""The rise in volatility that makes a scenario likeliest, under the stand-in.

A rare outcome comes mostly with high volatility, which particles from its own law would seldom
have. So their news are shifted, and those that have built up volatility count for more until the
conditions fall due.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import normal_log_kernel, solve_positive
from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.joint.sites import Sites, refine_sites
from nlmacro.simulation.joint.standin import StandIn

CLIMBS = 8
STEP_SIZES = (0.0, 0.003, 0.03, 0.15, 0.5, 1.0)
UNSHIFTED_SHARE = 0.1


class Swell(NamedTuple):
    shift: Float[Array, "step news"]
    echo: Float[Array, "step later news"]
    """How each step's news raise the conditions' log-density through the steps after `later`."""

    def draw(self, key: PRNGKeyArray, step: Array, count: int) -> tuple[Array, Array]:
        """A step's news for so many particles, and the log weights that undo the shift."""
        shift, (normal_key, choice_key) = self.shift[step], jax.random.split(key)
        shifted = jax.random.uniform(choice_key, (count, 1)) > UNSHIFTED_SHARE
        news = jax.random.normal(normal_key, (count, len(shift))) + shifted * shift
        log_ratio = jnp.log(1 - UNSHIFTED_SHARE) + (news - shift / 2) @ shift
        return news, -jnp.logaddexp(jnp.log(UNSHIFTED_SHARE), log_ratio)


def find_swell(
    law: Law,
    params: PyTree,
    window: Window,
    constraints: Constraints,
    stand_in: StandIn,
    expected: Float[Array, " d"],
    loadings: Float[Array, "step d n"],
    sites: Sites,
) -> tuple[Swell, Float[Array, "step d d"], Sites]:
    """Also what each step's errors then add to the constrained quantities' covariance."""
    steps, start = jnp.arange(len(loadings)), window.latent(law, params, 1)
    missed = jnp.sum(loadings @ stand_in.missed @ loadings.swapaxes(1, 2), axis=0)

    def errors(news: Array) -> tuple[Array, Array]:
        def advance(latent: PyTree, now: tuple[Array, Array]) -> tuple[PyTree, tuple]:
            step, news = now
            latent = jax.vmap(law.advance, (None, 0, 0))(params, latent, news[None])
            history = stand_in.centre[step].reshape(1, law.memory, -1)
            _, factor, scale = law.step(params, history, latent, window.exog(step, 1))
            return latent, (scale[0] ** 2 * jnp.ones(len(factor)), factor)

        return jax.lax.scan(advance, start, (steps, news))[1]

    calm = jnp.zeros((len(steps), law.news(params)))
    reach = loadings @ errors(calm)[1]

    def covariance(news: Array) -> Array:
        return jnp.einsum("sdn,sen->de", reach * errors(news)[0][:, None], reach) + missed

    def gains(news: Array, sites: Sites, counted: Array) -> Array:
        """The log-density's gradient, through the variances of the steps that are `counted`."""
        precision = solve_positive(covariance(news) + jnp.diag(sites.slack), jnp.eye(len(missed)))
        pull = (precision @ (sites.target - expected)) @ reach
        slopes = (pull**2 - jnp.sum(reach * (precision @ reach), axis=1)) / 2
        _, pull_back = jax.vjp(lambda news: errors(news)[0], news)
        return jax.vmap(pull_back)(counted[..., None] * slopes)[0]

    def climb(_: int, state: tuple[Array, Sites]) -> tuple[Array, Sites]:
        news, sites = state

        def height(news: Array) -> Array:
            total = covariance(news) + jnp.diag(sites.slack)
            return normal_log_kernel(total, sites.target - expected) - jnp.sum(news**2) / 2

        ascent = jnp.nan_to_num(gains(news, sites, jnp.ones((1, len(steps))))[0] - news)
        tried = news + jnp.array(STEP_SIZES)[:, None, None] * ascent
        news = tried[jnp.nan_to_num(jax.lax.map(height, tried), nan=-jnp.inf).argmax()]
        if constraints.has_intervals:
            sites = refine_sites(expected, covariance(news), constraints, sites)
        return news, sites

    shift, sites = jax.lax.fori_loop(0, CLIMBS, climb, (calm, sites))
    echo = jnp.nan_to_num(gains(shift, sites, steps[:, None] < steps)).swapaxes(0, 1)
    noise = reach * errors(shift)[0][:, None] @ reach.swapaxes(1, 2)
    return Swell(shift, echo), noise, sites

"""How likely the later conditions are from where a particle stands, under the stand-in.

That depends much on whether later periods hold outliers or high volatility. So there are several
*outlooks*, each with its own errors for every step, and each steers a fixed share of the particles.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import normal_log_kernel
from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.contract import Law, Outliers
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.joint.sites import Sites, refine_sites, rough_sites
from nlmacro.simulation.joint.standin import StandIn
from nlmacro.simulation.joint.swell import Swell, find_swell

SITE_UPDATES = 4
# Outlooks whose outliers are drawn given the conditions, after sweeps that are thrown away.
DRAWN, DISCARDED = 2, 1
SPARE_SHARE = 0.1


class Lookahead(NamedTuple):
    """The constrained quantities under the stand-in."""

    expected: Float[Array, " d"]
    loadings: Float[Array, "step d n"]
    """How a surprise in each step moves them."""
    target: Float[Array, "outlook d"]
    remaining: Float[Array, "step outlook d d"]
    """The covariance of the targets, from their slack and the steps after each."""
    share: Float[Array, "outlook+1"]
    swell: Swell | None
    """If volatility moves: how it does in all outlooks but the first."""


def look_ahead(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: Constraints,
    stand_in: StandIn,
) -> Lookahead:
    start, outliers = window.start(law), law.outliers(params)
    weights = jnp.asarray(constraints.weights)
    expected = jnp.tensordot(weights, stand_in.path(start, jnp.zeros_like(stand_in.mean)))
    loadings = stand_in.loadings(weights)
    noise, missed = (
        loadings @ part @ loadings.swapaxes(1, 2) for part in (stand_in.noise, stand_in.missed)
    )
    has_outliers = len(outliers.scales) > 1

    def outlook(state: tuple[Array, Sites], number: Array) -> tuple[tuple, tuple]:
        variances, sites = state

        def covariance() -> Array:
            return jnp.tensordot(variances, noise, 1) + missed.sum(axis=0)

        if has_outliers:
            given = covariance() + jnp.diag(sites.slack), sites.target - expected
            redraw = partial(_redraw, jax.random.fold_in(key, number), noise, *given, outliers)
            variances = jax.lax.cond(number > 0, redraw, lambda same: same, variances)
        if constraints.has_intervals:
            refine = partial(refine_sites, expected, covariance(), constraints)
            sites = jax.lax.fori_loop(0, SITE_UPDATES, lambda _, sites: refine(sites), sites)
        return (variances, sites), (variances, sites)

    variance = jnp.diag(jnp.sum(noise + missed, axis=0))
    first = jnp.ones(len(noise)), rough_sites(expected, variance, constraints)
    count = 1 + has_outliers * (DISCARDED + DRAWN)
    _, (variances, sites) = jax.lax.scan(outlook, first, jnp.arange(count))

    by_step, swell = variances.T[:, :, None, None] * noise[:, None], None
    if law.news(params):
        usual_sites = jax.tree.map(lambda leaf: leaf[0], sites)
        swell, swollen, new_sites = find_swell(
            law, params, window, constraints, stand_in, expected, loadings, usual_sites
        )
        by_step = jnp.stack([noise, swollen], axis=1)
        sites = jax.tree.map(lambda *both: jnp.stack(both), usual_sites, new_sites)

    # The usual outlook, those that follow the conditions, and a share for the widened one.
    following = [1] if swell else range(1 + DISCARDED, count)
    chosen, spare = jnp.array([0, *following]), 2 if following else 1
    usual = (1 - spare * SPARE_SHARE) / (len(chosen) + 1 - spare)
    share = jnp.array(
        [SPARE_SHARE] * (spare - 1) + [usual] * (len(chosen) + 1 - spare) + [SPARE_SHARE]
    )
    by_step, slack = by_step[:, chosen] + missed[:, None], jax.vmap(jnp.diag)(sites.slack[chosen])
    _, remaining = jax.lax.scan(
        lambda later, own: (later + own, later), slack, by_step, reverse=True
    )
    return Lookahead(expected, loadings, sites.target[chosen], remaining, share, swell)


def _redraw(
    key: PRNGKeyArray,
    noise: Float[Array, "step d d"],
    covariance: Float[Array, "d d"],
    gap: Float[Array, " d"],
    outliers: Outliers,
    variances: Float[Array, " step"],
) -> Float[Array, " step"]:
    """A Gibbs sweep over the squared outlier scales, with the shocks integrated out."""
    # An outlook only steers, so two sizes stand for all outliers.
    groups = [slice(1), slice(1, half := (len(outliers.scales) + 1) // 2), slice(half, None)]
    options = jnp.stack([jnp.mean(outliers.scales[group] ** 2) for group in groups])
    log_prior = jnp.stack([jax.nn.logsumexp(outliers.log_mass[group]) for group in groups])
    log_prior += jax.random.gumbel(key, (len(variances), len(options)))

    def redraw(covariance: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        old, own, log_prior = step
        fit = jax.lax.map(
            lambda new: normal_log_kernel(covariance + (new - old) * own, gap), options
        )
        new = options[jnp.argmax(jnp.nan_to_num(log_prior + fit, nan=-jnp.inf))]
        return covariance + (new - old) * own, new

    return jax.lax.scan(redraw, covariance, (variances, noise, log_prior))[1]

"""The twisting function psi: how likely the later conditions are, under the linearisation.

That depends much on whether later periods hold outliers or high volatility. So psi is a defensive
mixture (Hesterberg, 1995) of Gaussians. Each component has its own error variances for every step,
and steers a fixed share of the particles. The first has the usual variances, the middle ones have
those that the conditions make likely, and `twist.py` adds a last that is wider.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.linalg import normal_log_kernel
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.smc.linearisation import Linearisation
from nlmacro.simulation.conditional.smc.sites import Sites, refine_sites, rough_sites
from nlmacro.simulation.conditional.smc.volatility_tilt import VolatilityTilt, find_tilt
from nlmacro.simulation.contract import Law, Outliers
from nlmacro.simulation.forecasts import Window

SITE_UPDATES = 4
# Components whose outliers are drawn given the conditions, after sweeps that are thrown away.
DRAWN, DISCARDED = 2, 1
SPARE_SHARE = 0.1


class Lookahead(NamedTuple):
    """The constrained quantities under the linearisation."""

    expected: Float[Array, " d"]
    loadings: Float[Array, "step d n"]
    """How a surprise in each step moves them."""
    target: Float[Array, "component d"]
    remaining: Float[Array, "step component d d"]
    """The covariance of the targets, from their slack and the steps after each."""
    share: Float[Array, "component+1"]
    tilt: VolatilityTilt | None
    """If volatility moves: how it does in all components but the first."""


def look_ahead(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: ReducedConstraints,
    linearisation: Linearisation,
) -> Lookahead:
    start, outliers = window.start(law), law.outliers(params)
    expected = linearisation.expected(start, constraints)
    loadings = linearisation.loadings(constraints)
    noise, residual = (
        loadings @ part @ loadings.swapaxes(1, 2)
        for part in (linearisation.noise, linearisation.residual)
    )
    has_outliers = len(outliers.scales) > 1

    def component(state: tuple[Array, Sites], number: Array) -> tuple[tuple, tuple]:
        variances, sites = state

        def covariance() -> Array:
            return jnp.tensordot(variances, noise, 1) + residual.sum(axis=0)

        if has_outliers:
            given = covariance() + jnp.diag(sites.slack), sites.target - expected
            redraw = partial(
                _redraw, jax.random.fold_in(key, number), noise, *given, outliers, constraints.steps
            )
            variances = jax.lax.cond(number > 0, redraw, lambda same: same, variances)
        refine = partial(refine_sites, expected, covariance(), constraints)
        updates = SITE_UPDATES * constraints.has_intervals
        sites = jax.lax.fori_loop(0, updates, lambda _, sites: refine(sites), sites)
        return (variances, sites), (variances, sites)

    variance = jnp.diag(jnp.sum(noise + residual, axis=0))
    first = jnp.ones(len(noise)), rough_sites(expected, variance, constraints)
    count = 1 + has_outliers * (DISCARDED + DRAWN)
    _, (variances, sites) = jax.lax.scan(component, first, jnp.arange(count))

    by_step, tilt = variances.T[:, :, None, None] * noise[:, None], None
    if law.innovation_count(params):
        usual_sites = jax.tree.map(lambda leaf: leaf[0], sites)
        tilt, tilted, new_sites = find_tilt(
            law, params, window, constraints, linearisation, expected, loadings, usual_sites
        )
        by_step = jnp.stack([noise, tilted], axis=1)
        sites = jax.tree.map(lambda *both: jnp.stack(both), usual_sites, new_sites)

    if likely := [1] if tilt else list(range(1 + DISCARDED, count)):
        each = (1 - 2 * SPARE_SHARE) / len(likely)
        share = jnp.array([SPARE_SHARE, *[each] * len(likely), SPARE_SHARE])
    else:
        share = jnp.array([1 - SPARE_SHARE, SPARE_SHARE])
    chosen = jnp.array([0, *likely])
    by_step, slack = (
        by_step[:, chosen] + residual[:, None],
        jax.vmap(jnp.diag)(sites.slack[chosen]),
    )
    _, remaining = jax.lax.scan(
        lambda later, own: (later + own, later), slack, by_step, reverse=True
    )
    return Lookahead(expected, loadings, sites.target[chosen], remaining, share, tilt)


def _redraw(
    key: PRNGKeyArray,
    noise: Float[Array, "step d d"],
    covariance: Float[Array, "d d"],
    gap: Float[Array, " d"],
    outliers: Outliers,
    steps: Int[ArrayLike, ""],
    variances: Float[Array, " step"],
) -> Float[Array, " step"]:
    """A Gibbs sweep over the squared outlier scales, with the shocks integrated out."""
    # A component only steers, so two sizes stand for all outliers.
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

    return scan_first(steps, redraw, covariance, (variances, noise, log_prior))[1]

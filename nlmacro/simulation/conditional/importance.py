"""Joint conditioning by importance sampling of whole paths, for a law that is mostly linear.

Given the future scales of its shocks, a linear law is Gaussian, and so are the constrained
quantities. A particle is therefore made in three steps, each with a factor of its weight:

1. Outliers and volatility are drawn from a `ScaleProposal`. The factor is their law over that.
2. The quantities' values are drawn by the GHK simulator, whose weight is the factor. Shocks that
   give those values follow by Matheron's rule. For a linear law, that is all.
3. The true law is run on those shocks, which `correction.py` moves so that they still give those
   values. The factor is the density of the moved shocks over that of the drawn ones.

A path is then chosen by its weight. Nothing is resampled on the way, so the weights
degenerate if the nonlinear part matters much. `pilot.py` finds that out, and fits the proposal.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling import ghk, reservoir
from nlmacro.sampling.interval import open_uniform
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.correction import Particles, correction_of, run_corrected
from nlmacro.simulation.conditional.loadings import Loadings, loadings_of
from nlmacro.simulation.conditional.scales import (
    ScaleProposal,
    calm_latents,
    draw_scales,
    matched,
)
from nlmacro.simulation.conditional.smc.step import SMCInfo, minus_infinity_if_nan
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window, simulate_forward

# Particles are made so many at a time, and so their number is data. About half of a linear model's
# are effective, so one batch mostly gives it enough.
BATCH = 80


class Plan(NamedTuple):
    proposal: ScaleProposal
    particles: int
    is_nonlinear: bool
    """Whether the law, with its floor, differs from its linear part."""
    is_trial: bool = False
    """Whether the proposal that matches the weighted particles is wanted."""


class Tally(NamedTuple):
    """Of the batches so far."""

    chosen: Particles
    totals: reservoir.Totals
    moments: ScaleProposal
    """The proposal that matches the weighted particles."""
    offsets: Float[Array, "step n"]
    """The mean of the nonlinear part, which the next batch's step 2 takes for a constant."""
    undefined: Bool[Array, ""]


def sampled_paths(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: ReducedConstraints,
    plan: Plan,
    keep: int,
) -> tuple[Float[Array, "keep step n"], SMCInfo, ScaleProposal]:
    """`keep` paths, which go on freely after the last condition."""
    linear, (key, free_key), steps = law.linear_part, jax.random.split(key), constraints.steps
    assert linear is not None
    latents = calm_latents(linear, params, window, steps)
    loadings = loadings_of(linear, params, window, constraints, latents)
    order = _order(constraints, loadings)
    correction = correction_of(constraints, loadings, plan.is_nonlinear)
    rows = constraints.lower, constraints.upper, jnp.asarray(constraints.last_step) + 1
    sums = ghk.Sums(loadings.expected, loadings.by_shock.swapaxes(0, 1), *map(jnp.asarray, rows))

    def add_batch(number: Array, tally: Tally) -> Tally:
        scale_key, shock_key, choice_key = jax.random.split(jax.random.fold_in(key, number), 3)
        scales = draw_scales(linear, params, scale_key, window, steps, plan.proposal, BATCH)
        mean = sums.mean + jnp.einsum("sdn,sn->d", loadings.by_error, tally.offsets)
        shocks = _draw_shocks(shock_key, sums._replace(mean=mean), order, scales.sd)
        made = jnp.minimum((number + 1) * BATCH, plan.particles)
        particles, log_ratio, offsets = run_corrected(
            law, params, window, correction, tally.offsets, scales, shocks.normals
        )
        is_wanted = number * BATCH + jnp.arange(BATCH) < made
        log_weight = minus_infinity_if_nan(scales.log_ratio + shocks.log_weight + log_ratio)
        log_weight = jnp.where(is_wanted, log_weight, -jnp.inf)
        # The first batch's offsets come from paths that took them for zero, so they do not last.
        offsets = tally.offsets + (offsets - tally.offsets) / jnp.maximum(number, 1)
        undefined = tally.undefined | jnp.any(is_wanted & jnp.isnan(log_ratio))
        choice = reservoir.choose(choice_key, tally.totals, log_weight, made, plan.particles, keep)
        chosen = jax.tree.map(partial(_replaced, choice.picks), tally.chosen, particles)
        given = tally.moments, scales, choice.shares
        moments = jax.lax.cond(plan.is_trial, lambda: matched(*given), lambda: tally.moments)
        return Tally(chosen, choice.totals, moments, offsets, undefined)

    zero = jnp.zeros(jnp.shape(constraints.weights)[1:])
    history, latent = jnp.repeat(window.start(law), keep, 0), window.latent(law, params, keep)
    unchosen = Particles(jnp.full((keep, *zero.shape), jnp.nan), history, latent)
    tally = Tally(unchosen, reservoir.Totals.empty(), plan.proposal, zero, jnp.array(False))
    tally = jax.lax.fori_loop(0, jax.lax.div(plan.particles + BATCH - 1, BATCH), add_batch, tally)

    paths, history, latent = tally.chosen
    free = simulate_forward(law, params, free_key, window, history, latent, steps)
    info = SMCInfo(tally.totals.effective, tally.undefined, ancestors=tally.totals.effective)
    return paths + free.swapaxes(0, 1), info, tally.moments


def _order(constraints: ReducedConstraints, loadings: Loadings) -> Int[Array, " d"]:
    """Fixed values, then the intervals that lie furthest out: meeting them may meet the rest."""
    lower, upper = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    sd = jnp.sqrt(jnp.sum((loadings.by_shock * loadings.scale[:, None]) ** 2, axis=(0, 2)))
    outside = jnp.maximum(lower - loadings.expected, loadings.expected - upper) / sd
    last, first = constraints.is_padding, lower == upper
    return jnp.argsort(jnp.select([last, first], [jnp.inf, -jnp.inf], -outside))


def _draw_shocks(
    key: PRNGKeyArray, sums: ghk.Sums, order: Int[Array, " d"], sd: Float[Array, "step #n particle"]
) -> ghk.Sample:
    """Step 2."""
    (normal_key, uniform_key), (d, length, n) = jax.random.split(key), sums.loadings.shape

    def of_step(_: None, step: Array) -> tuple[None, Array]:
        own_key = jax.random.fold_in(normal_key, step)
        return None, jax.random.normal(own_key, (n, BATCH), jnp.float32).astype(float)

    normals = scan_first(sums.steps.max(), of_step, None, jnp.arange(length))[1]
    uniform = open_uniform(uniform_key, (d, BATCH), jnp.float32)
    return ghk.simulate(ghk.Sums._make(part[order] for part in sums), sd, normals, uniform)


def _replaced(picks: Int[Array, " keep"], old: Array, batch: Array) -> Array:
    stays = jnp.expand_dims(picks == BATCH, range(1, old.ndim))
    return jnp.where(stays, old, batch.at[picks].get(mode="clip"))

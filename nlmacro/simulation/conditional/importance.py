"""Joint conditioning by importance sampling of whole paths, for a law that is mostly linear.

Given the future scales of its shocks, a linear law is Gaussian, and so are the constrained
quantities. A particle is therefore made in three steps, each with a factor of its weight:

1. Outliers and volatility are drawn from a `ScaleProposal`. The factor is their law over that.
2. The quantities' values are drawn by the GHK simulator, whose weight is the factor. Shocks that
   give those values follow by Matheron's rule. For a linear law, that is all.
3. The true law is run on those shocks. Where it misses the values, the shocks of the step in which
   they fall due are moved along directions that all particles share. That shift has a Jacobian of
   one, so the factor is the density of the moved shocks over that of the drawn ones.

A path is then chosen by its weight. Nothing is resampled on the way, so the weights
degenerate if the nonlinear part matters much. `pilot.py` finds that out, and fits the proposal.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import entry, scan_first
from nlmacro.sampling import ghk, reservoir
from nlmacro.sampling.interval import open_uniform
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.loadings import Loadings, loadings_of
from nlmacro.simulation.conditional.scales import (
    ScaleProposal,
    Scales,
    calm_latents,
    draw_scales,
    matched,
)
from nlmacro.simulation.conditional.smc.step import SMCInfo, minus_infinity_if_nan
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window, simulate_forward
from nlmacro.simulation.paths import push

# Particles are made so many at a time, and so their number is data. About half of a linear model's
# are effective, so one batch mostly gives it enough.
BATCH = 80


class Plan(NamedTuple):
    proposal: ScaleProposal
    particles: int
    is_trial: bool = False
    """Whether the proposal that matches the weighted particles is wanted."""


class Particles(NamedTuple):
    """At the last condition."""

    paths: Float[Array, "particle step n"]
    history: Float[Array, "particle memory n"]
    latent: PyTree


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
    order, directions = _order(constraints, loadings), _directions(constraints, loadings)
    rows = constraints.lower, constraints.upper, jnp.asarray(constraints.last_step) + 1
    sums = ghk.Sums(loadings.expected, loadings.by_shock.swapaxes(0, 1), *map(jnp.asarray, rows))

    def add_batch(number: Array, tally: Tally) -> Tally:
        scale_key, shock_key, choice_key = jax.random.split(jax.random.fold_in(key, number), 3)
        scales = draw_scales(linear, params, scale_key, window, steps, plan.proposal, BATCH)
        mean = sums.mean + jnp.einsum("sdn,sn->d", loadings.by_error, tally.offsets)
        shocks = _draw_shocks(shock_key, sums._replace(mean=mean), order, scales.sd)
        made = jnp.minimum((number + 1) * BATCH, plan.particles)
        particles, log_ratio, offsets = _run_true_law(
            law, params, window, constraints, directions, scales, shocks, made < plan.particles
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
    sample = ghk.simulate(ghk.Sums._make(part[order] for part in sums), sd, normals, uniform)
    return sample._replace(values=sample.values[jnp.zeros_like(order).at[order].set(jnp.arange(d))])


def _directions(constraints: ReducedConstraints, loadings: Loadings) -> Float[Array, "step n q"]:
    """The likeliest change in a step's shocks that raises one of its due rows alone, by one.

    It is found for all steps at once, by Gauss-Jordan elimination.
    """
    due = jnp.asarray(constraints.due)[..., None]
    design = jnp.where(due < 0, 0, jnp.take_along_axis(loadings.by_shock, due, 1))

    def eliminate(row: Array, directions: Array) -> Array:
        effects = jnp.sum(directions * entry(design, row, 1)[:, None], axis=2, keepdims=True)
        own = jnp.where(entry(due, row, 1) < 0, 0, entry(directions / effects, row, 1))[:, None]
        return jnp.where(jnp.arange(due.shape[1])[:, None] == row, own, directions - effects * own)

    most = jnp.sum(jnp.any(due >= 0, axis=0))
    return jax.lax.fori_loop(0, most, eliminate, design * loadings.scale[:, None] ** 2).mT


def _run_true_law(
    law: Law,
    params: PyTree,
    window: Window,
    constraints: ReducedConstraints,
    directions: Float[Array, "step n q"],
    scales: Scales,
    shocks: ghk.Sample,
    needs_offsets: Bool[Array, ""],
) -> tuple[Particles, Float[Array, " particle"], Float[Array, "step n"]]:
    """Step 3. Also its log weight, and the mean of the nonlinear part."""

    def advance(state: tuple, now: tuple) -> tuple[tuple, tuple]:
        history, lacking, log_ratio = state
        step, latent, sd, drawn, weights, at, directions, enters_later = now
        given = params, history, latent, window.exog(step, BATCH)
        mean, factor, _ = law.step(*given)
        missed = lacking[at] - weights[at] @ (mean.T + factor @ (sd * drawn))
        moved = drawn + directions @ missed / sd
        y = mean.T + factor @ (sd * moved)
        log_ratio += jnp.sum(drawn**2 - moved**2, axis=0) / 2

        def mean_gap() -> Array:
            assert law.linear_part is not None
            return jnp.nanmean(mean - law.linear_part.step(*given).mean, axis=0)

        offset = jax.lax.cond(needs_offsets, mean_gap, lambda: jnp.zeros(len(y)))
        lacking = jax.lax.cond(enters_later, lambda: lacking - weights @ y, lambda: lacking)
        return (push(history, y.T), lacking, log_ratio), (y, offset)

    start = jnp.repeat(window.start(law), BATCH, 0), shocks.values, jnp.zeros(BATCH)
    weights = jnp.swapaxes(constraints.weights, 0, 1)
    # Most steps enter no row that falls due later.
    is_later = window.steps[:, None] < jnp.asarray(constraints.last_step)
    rows = weights, constraints.due, directions, jnp.any(weights * is_later[..., None], (1, 2))
    by_step = window.steps, scales.latents, scales.sd, shocks.normals, *rows
    (history, _, log_ratio), (y, offsets) = scan_first(constraints.steps, advance, start, by_step)
    latent = entry(scales.latents, constraints.steps - 1)
    return Particles(y.transpose(2, 0, 1), history, latent), log_ratio, offsets


def _replaced(picks: Int[Array, " keep"], old: Array, batch: Array) -> Array:
    stays = jnp.expand_dims(picks == BATCH, range(1, old.ndim))
    return jnp.where(stays, old, batch.at[picks].get(mode="clip"))

"""Joint conditioning by importance sampling of whole paths, for a law that is mostly linear.

Given the future scales of its shocks, a linear law is Gaussian, and so are the constrained
quantities. A particle is therefore made in three steps, each with a factor of its weight:

1. Outliers and volatility are drawn from a `ScaleProposal`. The factor is their law over that.
2. The quantities' values are drawn by the GHK simulator, whose weight is the factor. Shocks that
   give those values follow by Matheron's rule. For a linear law, that is all.
3. The true law is run on those shocks. Where it misses the values, the shocks of the step in which
   they fall due are moved along directions that all particles share. That shift has a Jacobian of
   one, so the factor is the density of the moved shocks over that of the drawn ones.

A path is then chosen by its weight (Rubin, 1987). Nothing is resampled on the way, so the weights
degenerate if the nonlinear part matters much. `pilot.py` finds that out, and fits the proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling import ghk
from nlmacro.sampling.interval import open_uniform
from nlmacro.sampling.linalg import solve_positive
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.gaussian import among
from nlmacro.simulation.conditional.loadings import Loadings, loadings_of
from nlmacro.simulation.conditional.scales import ScaleProposal, Scales, draw_scales
from nlmacro.simulation.conditional.smc.step import SMCInfo, minus_infinity_if_nan
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window, simulate_forward
from nlmacro.simulation.paths import push

# Particles are made so many at a time, and so their number is data.
BATCH = 64


class Plan(NamedTuple):
    proposal: ScaleProposal
    particles: int


class Particles(NamedTuple):
    """At the last condition."""

    paths: Float[Array, "particle step n"]
    history: Float[Array, "particle memory n"]
    latent: PyTree


class Tally(NamedTuple):
    """Of the batches so far."""

    chosen: Particles
    log_total: Float[Array, ""]
    log_squares: Float[Array, ""]
    """Of the sums of the weights, and of their squares."""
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
    latents: PyTree,
    plan: Plan,
    keep: int,
) -> tuple[Float[Array, "keep step n"], SMCInfo, ScaleProposal]:
    """`keep` paths, which go on freely after the last condition. `latents` are any one path's."""
    linear, (key, free_key) = law.linear_part, jax.random.split(key)
    assert linear is not None
    loadings = loadings_of(linear, params, window, constraints, latents)
    rows, directions = _in_order(constraints, loadings), _directions(constraints, loadings)

    def add_batch(number: Array, tally: Tally) -> Tally:
        scale_key, shock_key, choice_key = jax.random.split(jax.random.fold_in(key, number), 3)
        scales = draw_scales(
            linear, params, scale_key, window, constraints.steps, plan.proposal, BATCH
        )
        expected = loadings.expected + jnp.einsum("sdn,sn->d", loadings.by_error, tally.offsets)
        normals, values, log_ghk = _draw_shocks(shock_key, rows, expected, scales.sd)
        particles, log_ratio, offsets = _run_true_law(
            law, linear, params, window, constraints, directions, scales, normals, values
        )
        is_wanted = number * BATCH + jnp.arange(BATCH) < plan.particles
        log_weight = minus_infinity_if_nan(scales.log_ratio + log_ghk + log_ratio)
        log_weight = jnp.where(is_wanted, log_weight, -jnp.inf)
        # The first batch's offsets come from paths that took them for zero, so they do not last.
        offsets = tally.offsets + (offsets - tally.offsets) / jnp.maximum(number, 1)
        undefined = tally.undefined | jnp.any(is_wanted & jnp.isnan(log_ratio))
        tally = _counted(choice_key, tally, particles, scales, log_weight)
        return tally._replace(offsets=offsets, undefined=undefined)

    nothing, zero = jnp.array(-jnp.inf), jnp.zeros(jnp.shape(constraints.weights)[1:])
    history, latent = jnp.repeat(window.start(law), keep, 0), window.latent(law, params, keep)
    unchosen = Particles(jnp.full((keep, *zero.shape), jnp.nan), history, latent)
    tally = Tally(unchosen, nothing, nothing, plan.proposal, zero, jnp.array(False))
    tally = jax.lax.fori_loop(0, -(-plan.particles // BATCH), add_batch, tally)

    paths, history, latent = tally.chosen
    free = simulate_forward(law, params, free_key, window, history, latent, constraints.steps)
    effective = jnp.exp(2 * tally.log_total - tally.log_squares)
    info = SMCInfo(effective, tally.undefined, ancestors=effective)
    return paths + free.swapaxes(0, 1), info, tally.moments


class Rows(NamedTuple):
    """The constraints in the order in which GHK draws them."""

    order: Int[Array, " d"]
    used: Int[Array, ""]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    by_shock: Float[Array, "d step n"]
    products: Float[Array, "d d step #n"]
    """What a unit of each variance adds to their covariance."""


def _in_order(constraints: ReducedConstraints, loadings: Loadings) -> Rows:
    """Fixed values, then the intervals that lie furthest out: meeting them may meet the rest."""
    lower, upper = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    sd = jnp.sqrt(jnp.sum((loadings.by_shock * loadings.scale[:, None]) ** 2, axis=(0, 2)))
    outside = jnp.maximum(lower - loadings.expected, loadings.expected - upper) / sd
    last, first = constraints.is_padding, lower == upper
    order = jnp.argsort(jnp.select([last, first], [jnp.inf, -jnp.inf], -outside))
    by_shock = loadings.by_shock[:, order]
    if loadings.scale.shape[1] == 1:
        products = jnp.einsum("sdn,sen->des", by_shock, by_shock)[..., None]
    else:
        products = jnp.einsum("sdn,sen->desn", by_shock, by_shock)
    return Rows(
        order, jnp.sum(~last), lower[order], upper[order], by_shock.swapaxes(0, 1), products
    )


def _draw_shocks(
    key: PRNGKeyArray,
    rows: Rows,
    expected: Float[Array, " d"],
    sd: Float[Array, "step #n particle"],
) -> tuple[Float[Array, "step n particle"], Float[Array, "d particle"], Float[Array, " particle"]]:
    """Step 2: standardised shocks, the values that they give, and the log weight."""
    (normal_key, uniform_key), (d, *shape) = jax.random.split(key), rows.by_shock.shape
    normals = jax.random.normal(normal_key, (*shape, BATCH), jnp.float32)
    values, log_weight, multipliers = ghk.simulate(
        expected[rows.order],
        jnp.tensordot(rows.products, sd**2),
        rows.lower,
        rows.upper,
        open_uniform(uniform_key, (d, BATCH), jnp.float32),
        jnp.tensordot(rows.by_shock, sd * normals),
        rows.used,
    )
    normals += sd * jnp.tensordot(rows.by_shock, multipliers, (0, 0))
    return normals, jnp.zeros_like(values).at[rows.order].set(values), log_weight


def _directions(constraints: ReducedConstraints, loadings: Loadings) -> Float[Array, "step q n"]:
    """The likeliest change in a step's shocks that raises one of its due rows alone, by one."""

    def of_step(_: None, now: tuple[Array, Array, Array]) -> tuple[None, Array]:
        at, by_shock, scale = now
        design = jnp.where(at[:, None] < 0, 0, by_shock[at])
        weighted = design * scale**2
        return None, solve_positive(among(at >= 0, weighted @ design.T), weighted)

    by_step = constraints.due, loadings.by_shock, loadings.scale
    return scan_first(constraints.steps, of_step, None, by_step)[1]


def _run_true_law(
    law: Law,
    linear: Law,
    params: PyTree,
    window: Window,
    constraints: ReducedConstraints,
    directions: Float[Array, "step q n"],
    scales: Scales,
    normals: Float[Array, "step n particle"],
    values: Float[Array, "d particle"],
) -> tuple[Particles, Float[Array, " particle"], Float[Array, "step n"]]:
    """Step 3. Also its log weight, and the mean of the nonlinear part."""
    weights, due = jnp.asarray(constraints.weights), jnp.asarray(constraints.due)

    def advance(state: tuple, now: tuple) -> tuple[tuple, tuple]:
        (history, lacking, log_ratio), (step, latent, sd, drawn) = state, now
        given, at = (params, history, latent, window.exog(step, BATCH)), due[step]
        mean, factor, _ = law.step(*given)
        missed = lacking[at] - weights[at, step] @ (mean.T + factor @ (sd * drawn))
        moved = drawn + directions[step].T @ missed / sd
        y = mean + (factor @ (sd * moved)).T
        log_ratio += jnp.sum(drawn**2 - moved**2, axis=0) / 2
        offset = jnp.nanmean(mean - linear.step(*given).mean, axis=0)
        return (push(history, y), lacking - weights[:, step] @ y.T, log_ratio), (y, offset)

    start = jnp.repeat(window.start(law), BATCH, 0), values, jnp.zeros(BATCH)
    by_step = window.steps, scales.latents, scales.sd, normals
    (history, _, log_ratio), (y, offsets) = scan_first(constraints.steps, advance, start, by_step)
    latent = jax.tree.map(lambda leaf: leaf[constraints.steps - 1], scales.latents)
    return Particles(y.swapaxes(0, 1), history, latent), log_ratio, offsets


def _counted(
    key: PRNGKeyArray, tally: Tally, particles: Particles, scales: Scales, log_weight: Array
) -> Tally:
    """Each chosen particle gives way to one of the batch, by its share of all weight so far."""
    log_total = jnp.logaddexp(tally.log_total, logsumexp(log_weight))
    shares = jnp.nan_to_num(jnp.exp(log_weight - log_total))
    uniform = open_uniform(key, (len(tally.chosen.paths), 1))
    picks = jnp.sum(uniform > jnp.cumsum(shares), axis=1)  # past the batch, the old one stays

    def replaced(old: Array, new: Array) -> Array:
        return jnp.concatenate([new, old])[picks + (picks == BATCH) * jnp.arange(len(old))]

    return Tally(
        jax.tree.map(replaced, tally.chosen, particles),
        log_total,
        jnp.logaddexp(tally.log_squares, logsumexp(2 * log_weight)),
        jax.tree.map(
            lambda old, new: (1 - shares.sum()) * old + new, tally.moments, scales.matched(shares)
        ),
        tally.offsets,
        tally.undefined,
    )

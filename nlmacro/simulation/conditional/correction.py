"""Running a law on shocks that were drawn for its linear part, such that the conditions still hold.

In each step, the nonlinear part of the mean moves all constrained quantities that are still to
come. The step's shocks then take their part in the likeliest change of all remaining shocks that
undoes this. A quantity's last step has to undo all that is left, and so the values are met.
The change depends on earlier steps alone, and so its Jacobian is one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.runtime.padding import entry, scan_first, with_entry
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.loadings import Loadings
from nlmacro.simulation.conditional.scales import Scales
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import push


class Particles(NamedTuple):
    """At the last condition."""

    paths: Float[Array, "particle step n"]
    history: Float[Array, "particle memory n"]
    latent: PyTree


class Correction(NamedTuple):
    """All particles share it."""

    steps: Int[ArrayLike, ""]
    is_needed: Bool[ArrayLike, ""]
    loadings: Loadings
    gains: Float[Array, "step n d"]
    """A step's part in the likeliest change of the shocks from there on that adds one to a row."""


def correction_of(
    constraints: ReducedConstraints, loadings: Loadings, is_needed: Bool[ArrayLike, ""]
) -> Correction:
    last_step = jnp.asarray(constraints.last_step)
    latest_first = jnp.argsort(-last_step)

    def back(covariance: Array, now: tuple) -> tuple[Array, Array]:
        step, by_shock, scale = now
        covariance += (weighted := by_shock * scale**2) @ by_shock.T
        given = covariance, weighted, latest_first, jnp.sum(last_step >= step)
        return covariance, as_one_kernel(_solve_rows, *given).T

    (length, d, _), steps = loadings.by_shock.shape, constraints.steps
    by_step = jnp.arange(length), loadings.by_shock, loadings.scale
    gains = scan_first(jnp.where(is_needed, steps, 0), back, jnp.zeros((d, d)), by_step, True)[1]
    return Correction(steps, is_needed, loadings, gains)


def _solve_rows(
    matrix: Float[Array, "d d"], right: Float[Array, "d n"], rows: Int[Array, " d"], count: Array
) -> Float[Array, "d n"]:
    """By Gauss-Jordan elimination of the first `count` of these rows, since the others are zero.

    A library would spend most of its time on them.
    """

    def eliminate(number: Array, both: Array) -> Array:
        row = entry(rows, number)
        pivot = entry(both, row) / entry(entry(both, row), row)
        return with_entry(both - entry(both, row, 1)[:, None] * pivot, row, pivot)

    return jax.lax.fori_loop(0, count, eliminate, jnp.hstack([matrix, right]))[:, len(matrix) :]


def run_corrected(
    law: Law,
    params: PyTree,
    window: Window,
    correction: Correction,
    offsets: Float[Array, "step n"],
    scales: Scales,
    normals: Float[Array, "step n particle"],
) -> tuple[Particles, Float[Array, " particle"], Float[Array, "step n"]]:
    """The `normals` were drawn with `offsets` in the place of the nonlinear part.

    Also returns the log density of the changed shocks over theirs, and that part's actual mean.
    """
    (steps, is_needed, loadings, gains), count = correction, normals.shape[2]

    def advance(state: tuple, now: tuple) -> tuple[tuple, tuple]:
        history, excess, log_ratio = state
        step, latent, sd, drawn = now
        given = params, history, latent, window.exog(step, count)
        mean, factor, _ = law.step(*given)

        def corrected() -> tuple[Array, Array, Array]:
            assert law.linear_part is not None
            by_step = offsets, loadings.by_error, loadings.by_shock, gains
            offset, by_error, by_shock, gain = entry(by_step, step)
            nonlinear = (mean - law.linear_part.step(*given).mean).T
            before = excess + by_error @ (nonlinear - offset[:, None])
            change = gain @ before
            return drawn - change / sd, before - by_shock @ change, jnp.nanmean(nonlinear, axis=1)

        unchanged = drawn, excess, jnp.zeros(len(drawn))
        moved, excess, offset = jax.lax.cond(is_needed, corrected, lambda: unchanged)
        y = mean.T + factor @ (sd * moved)
        log_ratio += jnp.sum(drawn**2 - moved**2, axis=0) / 2
        return (push(history, y.T), excess, log_ratio), (y, offset)

    excess = jnp.zeros((gains.shape[2], count))
    start = jnp.repeat(window.start(law), count, 0), excess, jnp.zeros(count)
    by_step = window.steps, scales.latents, scales.sd, normals
    (history, _, log_ratio), (y, means) = scan_first(steps, advance, start, by_step)
    latent = entry(scales.latents, jnp.asarray(steps) - 1)
    return Particles(y.transpose(2, 0, 1), history, latent), log_ratio, means

"""Exact draws from a multivariate normal truncated to a box, by minimax tilting (Botev, 2017).

A proposal draws one coordinate after another from its conditional normal, moved by a *tilt* and
truncated to its interval. The log importance weight is concave in the point and convex in the tilt.
At its saddle point the largest weight is known and as small as any tilt can make it, which gives
accept-reject a tight bound.

    tilt = solve_tilt(mean, cov, lower, upper)
    x, log_weight = propose(key, tilt)  # the mean of the weights is the probability of the box
    x, proposals = accept_reject(key, tilt)

Everything here needs float64.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.interval import LOG_SQRT_2PI, Interval, moments, open_uniform, quantile_offset
from nlmacro.sampling.linalg import solve_positive

MAX_PROPOSALS = 100_000

_MAX_EVALUATIONS = 500  # of the solver, counting rejected steps
_TOLERANCE = 1e-8  # on the Newton decrement: about how far a log weight can exceed the saddle value
_MAX_ROUNDING = 1e-5  # in a log weight; reached when the box is some 1e5 standard deviations away
_MARGIN = 1e-4  # added to the log bound to cover both; it costs one proposal in 10,000


class Problem(NamedTuple):
    """The truncated normal, its coordinates in the order in which they are drawn.

    The work is done on `y = (x - mean) / scale`. Each `y[k]` has unit variance given those before
    it, whatever the units of `x`, and `whitener @ y` is standard normal before truncation.
    """

    rank: Int[Array, " d"]  # where each of the caller's coordinates comes in this order
    mean: Float[Array, " d"]
    scale: Float[Array, " d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    whitener: Float[Array, "d d"]  # lower triangular, with ones on the diagonal
    drawn: Int[Array, ""]  # how many coordinates are drawn; any others stay at their means

    @property
    def box(self) -> Interval:
        """The intervals of `y`."""
        return _between(self.lower, self.upper).standardise(self.mean, self.scale)


class Tilt(NamedTuple):
    """A proposal distribution for a problem, and a bound on its log weights."""

    problem: Problem
    shift: Float[Array, " d"]  # added to the conditional means of y
    log_bound: Float[Array, ""]  # NaN if no saddle point was found; weights hold for any shift


@partial(jax.jit, static_argnames="skip_free")
def draw_truncated_normal(
    key: PRNGKeyArray,
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
    skip_free: bool = False,
) -> Float[Array, " d"]:
    """One exact draw of N(mean, cov) given `lower <= x <= upper`; any bound may be infinite.

    `skip_free` spares the work of coordinates without bounds, and leaves them at their means.

    The result is all NaN, and never approximate, if an input is NaN, an interval is empty, `cov` is
    not positive definite, the saddle point is not found, or `MAX_PROPOSALS` are all rejected.

    Under `vmap` all problems wait for the last acceptance. With dozens of bounded coordinates the
    acceptance rates differ widely, and `lax.map` is faster.
    """
    if mean.size == 1:  # the untilted proposal is already exact, and neither loop is compiled
        problem, _ = _arrange(mean, cov, lower, upper)
        draw, _ = propose(key, Tilt(problem, jnp.zeros(1), jnp.array(jnp.nan)))
    else:
        draw, _ = accept_reject(key, solve_tilt(mean, cov, lower, upper, skip_free))
    return draw


def solve_tilt(
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
    skip_free: bool = False,
) -> Tilt:
    """The tilt whose largest importance weight is smallest."""
    problem, untilted = _arrange(mean, cov, lower, upper, skip_free)
    saddle = _newton(problem, untilted)
    found = saddle.converged & (saddle.rounding < _MAX_ROUNDING)
    return Tilt(problem, saddle.shift, jnp.where(found, saddle.value + _MARGIN, jnp.nan))


def propose(key: PRNGKeyArray, tilt: Tilt) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """A point of the box and its log weight: the normal density over the proposal's density."""
    return _propose_at(open_uniform(key, tilt.shift.shape), tilt)


def accept_reject(
    key: PRNGKeyArray, tilt: Tilt, max_proposals: int = MAX_PROPOSALS
) -> tuple[Float[Array, " d"], Int[Array, ""]]:
    """An exact draw, or all NaN, and the number of proposals that were made."""

    def undecided(state: tuple) -> Array:
        _, count, decided = state
        return ~decided & (count < max_proposals)

    def attempt(state: tuple) -> tuple:
        _, count, _ = state
        # One call serves the proposal and its test, as the generator is slow to compile.
        uniforms = open_uniform(jax.random.fold_in(key, count), (tilt.shift.size + 1,))
        x, log_weight = _propose_at(uniforms[1:], tilt)
        log_ratio = log_weight - tilt.log_bound
        valid = log_ratio <= 0  # a weight that is NaN or above its bound ends the search
        accepted = valid & (jnp.log(uniforms[0]) < log_ratio)
        return jnp.where(accepted, x, jnp.nan), count + 1, accepted | ~valid

    start = jnp.full_like(tilt.shift, jnp.nan), jnp.array(0), jnp.isnan(tilt.log_bound)
    draw, count, _ = lax.while_loop(undecided, attempt, start)
    return draw, count


def _propose_at(uniforms: Array, tilt: Tilt) -> tuple[Array, Array]:
    """The proposal and its log weight, with each coordinate at the given conditional quantile."""
    problem = tilt.problem
    d = problem.mean.size

    def draw_coordinate(y: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        k, row, shift, interval, uniform = inputs
        location = shift - jnp.sum(row * y)  # y[k:] is still zero
        offset = quantile_offset(interval.standardise(location), uniform)
        value = jnp.clip(location, interval.lower, interval.upper) + offset
        return y.at[k].set(value), (location, offset)

    inputs = jnp.arange(d), problem.whitener, tilt.shift, problem.box, uniforms
    y, proposed = scan_first(problem.drawn, draw_coordinate, jnp.zeros(d), inputs)
    location, offset = proposed
    log_proposal = moments(problem.box.standardise(location)).log_density(offset)
    log_weight = jnp.sum(_log_normal(problem.whitener @ y) - log_proposal)

    # Stepping from the caller's own bound, not from the mean, resolves the narrowest intervals.
    mode = jnp.clip(problem.mean + problem.scale * location, problem.lower, problem.upper)
    x = jnp.clip(mode + problem.scale * offset, problem.lower, problem.upper)
    return x[problem.rank], log_weight


def _arrange(
    mean: Array, cov: Array, lower: Array, upper: Array, skip_free: bool = False
) -> tuple[Problem, Array]:
    """Order and decorrelate the coordinates; also give their untilted conditional means.

    The next coordinate is the one whose interval is least likely when those before it sit at their
    truncated means (Genz's rule). Free coordinates come last, where they do not move the weight.
    """
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError("the truncated normal needs float64: call it within jax.enable_x64")
    mean, cov, lower, upper = (jnp.asarray(x, float) for x in (mean, cov, lower, upper))
    d = mean.size
    sd = jnp.sqrt(jnp.diag(cov))
    box = _between(lower, upper).standardise(mean, sd)
    free = jnp.isneginf(lower) & jnp.isposinf(upper)

    def eliminate(state: tuple, k: Array) -> tuple[tuple, tuple]:
        rank, centre, residual, rows = state  # the last three are given the coordinates so far
        spread = jnp.sqrt(jnp.diag(residual))
        each = moments(box.standardise(centre, spread))
        pick = jnp.argmin(jnp.where(rank < k, jnp.inf, jnp.where(free, 1.0, each.log_mass)))
        slopes = residual[pick] / residual[pick, pick]
        state = (
            rank.at[pick].set(k),
            centre + slopes * (spread * each.mean)[pick],
            residual - jnp.outer(slopes, residual[pick]),
            rows - jnp.outer(slopes, rows[pick]),
        )
        return state, (spread[pick], centre[pick], rows[pick])

    start = jnp.full(d, d), jnp.zeros(d), cov / sd / sd[:, None], jnp.eye(d)
    count = d - skip_free * free.sum()
    (rank, *_), (spread, centre, rows) = scan_first(count, eliminate, start, jnp.arange(d))
    rank = jnp.where(rank < d, rank, count + jnp.cumsum(rank == d) - 1)
    order, is_drawn = jnp.zeros(d, int).at[rank].set(jnp.arange(d)), jnp.arange(d) < count
    spread = jnp.where(is_drawn, spread, 1)
    whitener = jnp.where(is_drawn[:, None], rows[:, order] * spread / spread[:, None], jnp.eye(d))
    # A NaN scale spoils every later result, which is how bad input is reported.
    valid = jnp.all((lower < upper) & jnp.isfinite(mean) & jnp.isfinite(cov))
    scale = jnp.where(valid, sd[order] * spread, jnp.nan)
    problem = Problem(rank, mean[order], scale, lower[order], upper[order], whitener, count)
    return problem, centre / spread


class _Iterate(NamedTuple):
    """A candidate for the saddle point."""

    location: Array  # of each coordinate's tilted normal, before truncation
    shift: Array
    value: Array  # the log weight
    rounding: Array  # the size of the rounding error in `value`
    direction: Array  # Newton's step for `location`
    ascent: Array  # the slope of `value` along it, which is the squared Newton decrement

    @property
    def converged(self) -> Array:
        """Whether the Newton decrement is within the tolerance, or as small as rounding allows."""
        return self.ascent <= (_TOLERANCE + self.rounding) ** 2


def _evaluate(problem: Problem, location: Array) -> _Iterate:
    """The log weight minimised over the tilt, at the point that `location` stands for.

    At a point y, the minimising tilt gives every truncated coordinate the mean y[k]. What is left
    is strictly concave in y, and its maximum is the saddle point. Indexing y by the locations that
    produce it saves inverting the truncated mean, and no step can leave the box.
    """
    box, whitener = problem.box, problem.whitener
    each = moments(box.standardise(location))
    y = jnp.clip(location, box.lower, box.upper) + each.offset
    z = whitener @ y
    value = jnp.sum(_log_normal(z) - each.log_density(each.offset))
    rounding = jnp.finfo(float).eps * jnp.sum(1 + jnp.abs(z) * (jnp.abs(whitener) @ jnp.abs(y)))

    # The Hessian in y is -(precision + 1 / variance - 1), solved here in units of each sd.
    gradient = each.mean - z @ whitener
    precision, sd = whitener.T @ whitener, jnp.sqrt(each.variance)
    curvature = sd[:, None] * precision * sd + jnp.diag(1 - each.variance)
    step = sd * solve_positive(curvature, sd * gradient)
    direction = step + gradient - precision @ step  # step / variance, safe if that underflows
    return _Iterate(location, z - each.mean, value, rounding, direction, gradient @ step)


def _newton(problem: Problem, location: Array) -> _Iterate:
    """Newton's method with backtracking, as one flat loop: under `vmap`, nested ones multiply."""

    def unfinished(state: tuple) -> Array:
        best, _, count = state
        hopeless = (count > 0) & ~jnp.isfinite(best.value)
        return ~best.converged & ~hopeless & (count < _MAX_EVALUATIONS)

    def try_step(state: tuple) -> tuple:
        best, length, count = state
        trial = _evaluate(problem, best.location + length * best.direction)
        # The last steps gain less than the rounding error, and must not be refused for it.
        better = trial.value >= best.value + 1e-4 * length * best.ascent - 16 * best.rounding
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, jnp.where(better, jnp.minimum(2 * length, 1.0), length / 2), count + 1

    # The first pass evaluates the starting point, so that `_evaluate` is compiled only once.
    zero, still = jnp.zeros(()), jnp.zeros_like(location)
    start = _Iterate(location, still, zero - jnp.inf, zero, still, zero + 1)
    best, _, _ = lax.while_loop(unfinished, try_step, (start, zero + 1, 0))
    return best


def _between(lower: Array, upper: Array) -> Interval:
    return Interval(lower, upper, upper - lower)


def _log_normal(z: Array) -> Array:
    return -0.5 * z**2 - LOG_SQRT_2PI

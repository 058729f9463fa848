"""Expectation propagation (Minka, 2001), which comes much nearer the posterior than a mean field.

Each row's likelihood, and each coefficient's prior if it has a local scale, is stood in for by a
Gaussian site. The posterior without one site is that site's cavity. A site is at rest when the
cavity has the same mean and variance under it as under the true factor. The errors' scale and the
global scales are point estimates, at the mode of their logs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from nlmacro.models.qr import regression
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.local import LocalPrior
from nlmacro.models.qr.priors import Evidence, Scales
from nlmacro.models.qr.regression import Part
from nlmacro.models.qr.variational import Params, Problem

TOLERANCE, MOST = 1e-3, 2000
DAMPED = optax.sgd(0.3)
# A site has at least this share of its cavity's precision, so that every cavity is proper.
ROW_FLOOR = 1e-6
# Where correlated predictors take turns, the sites of a sparse prior circle for ever. So the next
# floor applies whenever so many iterations have not halved the change. Means are still matched.
FLOORS, PATIENCE = (1e-2, 1.0, 4.0), 150


class Site(NamedTuple):
    """The function exp(shift x - precision x^2 / 2)."""

    precision: Float[Any, " count"]
    shift: Float[Any, " count"]

    @property
    def mean(self) -> Array:
        return self.shift / self.precision


class Moments(NamedTuple):
    mean: Float[Array, " count"]
    variance: Float[Array, " count"]


class State(NamedTuple):
    rows: Site
    coefficients: list[Site | None]
    """None for a part whose prior is Gaussian as it is."""
    log_precision: Float[Any, ""]
    scales: list[Scales]


class Stall(NamedTuple):
    iterations: Any = 0
    change: Any = jnp.inf
    mark: Any = jnp.inf
    """The change when it last halved."""
    waited: Any = 0
    stalls: Any = 0

    @property
    def floor(self) -> Array:
        return jnp.array(FLOORS)[jnp.minimum(self.stalls, len(FLOORS) - 1)]

    def after(self, change: Array) -> "Stall":
        stalled = (self.waited >= PATIENCE) & (change > TOLERANCE)  # not at rounding error
        anew = stalled | (change < self.mark / 2)
        mark = jnp.where(stalled, jnp.inf, jnp.where(anew, change, self.mark))
        waited = jnp.where(anew, 0, self.waited + 1)
        return Stall(self.iterations + 1, change, mark, waited, self.stalls + stalled)


def propagate(
    optimiser: Any, problem: Problem, start: Params, tolerance: float, most: int
) -> dict[str, Any]:
    """Until an update moves nothing by more than `tolerance`.

    It gives no standard deviations: a floor can leave those of correlated predictors far off.
    """

    def unfinished(carry: tuple) -> Array:
        return (carry[-1].iterations < most) & (carry[-1].change > tolerance)

    def step(carry: tuple) -> tuple:
        state, memory, stall = carry
        new, _, change = _update(state, problem, stall.floor)
        moves, memory = optimiser.update(optax.tree.sub(state, new), memory)
        return optax.apply_updates(state, moves), memory, stall.after(change)

    first = _first_state(problem, start)
    last, _, stall = jax.lax.while_loop(unfinished, step, (first, optimiser.init(first), Stall()))
    _, means, _ = _update(last, problem, stall.floor)
    capped = (stall.stalls > 0) & any(last.coefficients)
    return {
        "coefficients": jnp.concatenate(means),
        "scale": jnp.exp(-last.log_precision),
        "iterations": stall.iterations,
        "converged": stall.change <= tolerance,
        "capped": capped.astype(jnp.int8),
    }


def _first_state(problem: Problem, start: Params) -> State:
    weights, target = problem.errors.as_gaussian(start.latent, jnp.asarray(problem.y))
    sites = [
        Site(jnp.exp(-scales.variance), 0 * scales.variance) if part.groups is None else None
        for part, scales in zip(problem.parts, start.scales, strict=True)
    ]
    return State(Site(weights, weights * target), sites, start.latent.precision, start.scales)


def _update(state: State, problem: Problem, floor: Any) -> tuple[State, list[Array], Array]:
    """All sites and scales at once. Also each part's means, and the largest move."""
    assert isinstance(problem.errors, Laplace)
    each = list(zip(problem.parts, state.coefficients, state.scales, strict=True))
    variances = [1 / site.precision if site else jnp.exp(own.variance) for _, site, own in each]
    # The regression is of the coefficients less their sites' means.
    offset = sum(site.mean @ part.features for part, site, _ in each if site)
    target = jnp.where(problem.errors.used, state.rows.mean - offset, 0)
    gaussian = regression.posterior(problem.parts, variances, state.rows.precision, target)

    fitted = Moments(gaussian.fitted + offset, gaussian.fitted_variance)
    rows, log_precision, change = _update_rows(state, problem, fitted)
    sites, scales, means = [], [], []
    for at, (part, site, own) in enumerate(each):
        mean, learnt = gaussian.means[at], gaussian.learnt[at]
        means.append(mean + site.mean if site else mean)
        evidence = Evidence(gaussian.squares[at] / variances[at], learnt, part.sizes)
        if site:
            cavity = _coefficients_cavity(site, mean, learnt)
            tilted, evidence = _tilt_by_prior(cavity, part, own)
            site, moved = _match(cavity, site, tilted, floor, part.used)
            change = jnp.maximum(change, moved)
        sites.append(site)
        scales.append(part.prior.rescale(own, evidence))
    moves = log_precision - state.log_precision, optax.tree.sub(scales, state.scales)
    change = jnp.maximum(change, jnp.abs(ravel_pytree(moves)[0]).max())
    return State(rows, sites, log_precision, scales), means, change


def _update_rows(state: State, problem: Problem, fitted: Moments) -> tuple[Site, Array, Array]:
    errors, old = problem.errors, state.rows
    assert isinstance(errors, Laplace)
    cavity = Site(
        jnp.where(errors.used, 1 / fitted.variance - old.precision, 1),
        jnp.where(errors.used, fitted.mean / fitted.variance - old.shift, 0),
    )
    mean, variance, log_precision = errors.tilt(
        problem.y - cavity.mean, 1 / cavity.precision, state.log_precision
    )
    new, moved = _match(cavity, old, Moments(problem.y - mean, variance), ROW_FLOOR, errors.used)
    # The EM step crawls when the coefficients can follow most rows, so it is lengthened.
    free = 1 - jnp.mean(old.precision * fitted.variance, where=errors.used > 0)
    step = (log_precision - state.log_precision) / jnp.maximum(free, 0.02)
    return new, state.log_precision + step, moved


def _coefficients_cavity(site: Site, moved: Array, learnt: Array) -> Site:
    """Not as the posterior less the site, which loses a cavity that is far wider than both."""
    learnt = jnp.clip(learnt, 0, 1 - 1e-13)
    posterior = site.precision / (1 - learnt)
    return Site(posterior * learnt, posterior * (moved + learnt * site.mean))


def _tilt_by_prior(cavity: Site, part: Part, scales: Scales) -> tuple[Moments, Evidence]:
    """The cavity times the prior is a mixture of Gaussians, one for each local variance."""
    assert isinstance(part.prior, LocalPrior)
    variances, log_weights = part.prior.mixture(scales, part.sizes.sum())
    kept = 1 / (1 + cavity.precision[:, None] * variances)
    given = kept * variances
    gain = cavity.shift[:, None] ** 2 * given
    weights = jax.nn.softmax(log_weights + (jnp.log(kept) + gain) / 2, axis=1)
    average = jnp.sum(weights * given, axis=1)
    spread = jnp.sum(weights * (given - average[:, None]) ** 2, axis=1)
    return (
        Moments(cavity.shift * average, average + cavity.shift**2 * spread),
        Evidence(jnp.sum(weights * gain * kept, axis=1), cavity.precision * average, part.sizes),
    )


def _match(cavity: Site, old: Site, wanted: Moments, floor: Any, used: Any) -> tuple[Site, Array]:
    """The new sites. Also the most that a mean moves, in standard deviations, or a log-variance."""
    precision = jnp.maximum(1 / wanted.variance - cavity.precision, floor * cavity.precision)
    new = Site(precision, wanted.mean * (precision + cavity.precision) - cavity.shift)
    new = optax.tree.where(used, new, old)
    before, after = optax.tree.add(cavity, old), optax.tree.add(cavity, new)
    moves = (after.mean - before.mean) * jnp.sqrt(before.precision)
    return new, jnp.abs(jnp.array([moves, jnp.log(after.precision / before.precision)])).max()

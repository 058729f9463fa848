"""One step of the auxiliary particle filter (Pitt and Shephard, 1999). `filter.py` has the plan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.smc.constrained import (
    approximate_log_probability,
    draw_constrained,
)
from nlmacro.simulation.conditional.smc.linearisation import Linearisation
from nlmacro.simulation.conditional.smc.lookahead import Lookahead
from nlmacro.simulation.conditional.smc.twist import Twist, twist_at
from nlmacro.simulation.contract import Law, Outliers
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import push


class Proposal(NamedTuple):
    """All that steers the particles. It stays the same throughout a run."""

    window: Window
    constraints: ReducedConstraints
    linearisation: Linearisation
    ahead: Lookahead


class SMCState(NamedTuple):
    history: Float[Array, "particle memory n"]
    latent: PyTree
    expected: Float[Array, "d particle"]
    """The constrained quantities as the linearisation now predicts them. Settled ones are exact."""
    log_weight: Float[Array, " particle"]
    """With psi divided out: the weight of the path given the conditions so far."""
    volatility_twist: Float[Array, "step particle"]
    """What its volatility so far adds to the log of each step's psi."""


class SMCInfo(NamedTuple):
    """Of a run, or of one of its steps."""

    effective: Float[ArrayLike, "*path"]
    """The effective number of particles, at the step that had fewest."""
    undefined: Bool[ArrayLike, "*path"]
    """Whether some particles were dropped because their mean was not finite."""
    largest_shock: Float[ArrayLike, "*path"] = 0.0
    """Of the named shocks, in a structural scenario."""
    ancestors: Float[ArrayLike, "*path"] = jnp.inf
    """The effective number of first-period particles from which the last ones descend."""


class Ancestry(NamedTuple):
    """What each step leaves behind."""

    y: Float[Array, "*step particle n"]
    parent: Int[Array, "*step particle"]
    info: SMCInfo


class RandomNumbers(NamedTuple):
    latent_key: PRNGKeyArray
    uniform: Float[Array, "q+1 particle"]
    normal: Float[Array, "n particle"]


class Picks(NamedTuple):
    """What the first stage chose for each new particle."""

    component: Int[Array, " particle"]
    parent: Int[Array, " particle"]
    variance: Float[Array, "n particle"]
    """Of its rotated shocks, once they are twisted."""
    log_predictive: Float[Array, " particle"]
    """Its approximate log-probability of the rows that are due."""
    log_mix: Float[Array, " component"]
    """The weight of each component's psi in the mixture."""
    effective: Float[Array, ""]
    """The effective number of parents."""


class Due(NamedTuple):
    """The rows that this step settles: `lower <= expected + design @ shocks <= upper`."""

    is_padding: Bool[Array, " q"]
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]
    expected: Float[Array, "q particle"]
    design: Float[Array, "q n"]


def advance(
    law: Law,
    params: PyTree,
    proposal: Proposal,
    state: SMCState,
    step: Array,
    random: RandomNumbers,
) -> tuple[SMCState, Ancestry]:
    (window, constraints, linearisation, ahead), count = proposal, len(state.history)
    state = _advance_volatility(law, params, ahead, state, step, random.latent_key)

    # The true law of this period, and where its mean leaves the constrained quantities.
    gaussian = law.step(params, state.history, state.latent, window.exog(step, count))
    if law.homoskedastic:  # one scale for all, which spares most of the arithmetic below
        gaussian = gaussian._replace(scale=gaussian.scale[:1])
    root, size, shape = gaussian.split()
    loadings, surprise = (
        ahead.loadings[step],
        gaussian.mean - linearisation.predict(step, state.history),
    )
    expected = state.expected + loadings @ surprise.T

    # Later rows twist the shocks. Those that are due constrain them.
    twist = twist_at(ahead, step, step < constraints.last_step, loadings @ root, expected)
    twist = twist._replace(distance=twist.distance.at[1:].add(-2 * state.volatility_twist[step]))
    at, lower, upper = constraints.due_at(step)
    due = Due(
        at < 0, lower, upper, expected[at], jnp.where(at[:, None] < 0, 0, loadings[at] @ root)
    )

    picks = _resample(state.log_weight, law.outliers(params), size, twist, due, ahead.share, random)
    parent = picks.parent
    shape = shape[parent].T if shape.shape[1] > 1 else jnp.ones((len(root), 1))
    shocks, log_weight = _propagate(picks, twist, due, shape, random)

    errors = root @ (shape * shocks)
    y = gaussian.mean[parent] + errors.T
    moved = SMCState(
        history=push(state.history[parent], y),
        latent=jax.tree.map(lambda leaf: leaf[parent], state.latent),
        expected=expected[:, parent] + loadings @ errors,
        log_weight=log_weight,
        volatility_twist=state.volatility_twist[:, parent],
    )
    return moved, Ancestry(y, parent, SMCInfo(picks.effective, ~jnp.isfinite(gaussian.mean).all()))


def _advance_volatility(
    law: Law, params: PyTree, ahead: Lookahead, state: SMCState, step: Array, key: PRNGKeyArray
) -> SMCState:
    """Its innovations are tilted towards the conditions, and the weights undo that."""
    innovations = jnp.zeros((len(state.history), 0))
    if ahead.tilt:
        innovations, log_correction = ahead.tilt.draw(key, step, len(innovations))
        state = state._replace(
            log_weight=state.log_weight + log_correction,
            volatility_twist=state.volatility_twist + ahead.tilt.sensitivity[step] @ innovations.T,
        )
    return state._replace(
        latent=jax.vmap(law.advance, (None, 0, 0))(params, state.latent, innovations)
    )


def _resample(
    log_weight: Float[Array, " particle"],
    outliers: Outliers,
    size: Float[Array, "#particle"],
    twist: Twist,
    due: Due,
    share: Float[Array, " component"],
    random: RandomNumbers,
) -> Picks:
    """The first stage. Arrays run over the options: (component, outlier scale, parent)."""
    variance, log_later = twist.tilt((outliers.scales[:, None] * size) ** 2)
    shift, covariance = twist.moments(due.design, variance)
    covariance += jnp.diag(due.is_padding)[..., None, None, None]
    mean = due.expected[:, None, None] + shift
    log_predictive = approximate_log_probability(due.lower, due.upper, mean, covariance)
    log_first_stage = minus_infinity_if_nan(
        log_weight + outliers.log_mass[:, None] + log_later + log_predictive
    )
    # Each component is scaled to its fixed share of the particles.
    log_total = logsumexp(log_first_stage, axis=(1, 2))
    log_mix = jnp.where(log_total > -jnp.inf, jnp.log(share) - log_total, -jnp.inf)
    weight = jnp.exp(log_first_stage + log_mix[:, None, None])
    # Option by option, so that systematic picks give each its share even among equal particles.
    picks = _systematic(weight.ravel(), random.uniform[0, 0], len(log_weight))
    component, outlier, parent = jnp.unravel_index(picks, weight.shape)
    return Picks(
        component,
        parent,
        _own(variance, component, outlier, parent=parent),
        log_predictive[component, outlier, parent],
        log_mix,
        1 / jnp.sum(weight.sum(axis=(0, 1)) ** 2),
    )


def _propagate(
    picks: Picks,
    twist: Twist,
    due: Due,
    shape: Float[Array, "n #particle"],
    random: RandomNumbers,
) -> tuple[Float[Array, "n particle"], Float[Array, " particle"]]:
    """The second stage: shocks `rotation @ (mean + sd * normal)`, and the new log-weights."""
    twist, component = twist.of(picks.parent), picks.component
    mean, sd = picks.variance * _own(twist.score, component), jnp.sqrt(picks.variance)
    design = jnp.einsum("knm,qnp->kqmp", twist.rotation, due.design[..., None] * shape)
    design = _own(design, component)
    normal, log_ghk = draw_constrained(
        due.lower,
        due.upper,
        due.expected[:, picks.parent] + jnp.sum(design * mean, axis=1),
        design * sd,
        random.normal[: len(mean)].astype(float),
        random.uniform[1:],
    )
    shocks = _own(twist.rotation @ (mean + sd * normal), component)
    # The exact probability of the due rows replaces the approximate one, and psi is divided out.
    log_psi = logsumexp(picks.log_mix[:, None] + twist.log_psi(shocks), axis=0)
    return shocks, log_ghk - picks.log_predictive - log_psi


def _own(values: Array, *options: Array, parent: Array | None = None) -> Array:
    """Each particle's entry along the leading axes, and along the last unless all share it."""
    column = jnp.arange(len(options[0])) if parent is None else parent
    return jnp.moveaxis(values[(*options, ..., column % values.shape[-1])], 0, -1)


def minus_infinity_if_nan(log_weight: Array) -> Array:
    """A particle that has left the model's domain has no weight."""
    return jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)


def _systematic(weight: Array, offset: Array, count: int) -> Int[Array, " count"]:
    cumulative = jnp.cumsum(weight)
    points = (offset + jnp.arange(count)) / count * cumulative[-1]
    return jnp.searchsorted(cumulative[:-1], points).astype(int)

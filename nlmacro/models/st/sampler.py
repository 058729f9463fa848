"""Metropolis-Hastings on the marginal posterior of (gamma, c, psi), then exact draws.

This is the algorithm of Bruns and Piffer (2023). Equation numbers in this package are theirs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.models.st.conjugate import Conditional, Design, Point, Regimes, condition, draw_regimes
from nlmacro.models.st.restrictions import Restrictions
from nlmacro.runtime.stepping import Sampler
from nlmacro.sampling.priors import ScalarPrior
from nlmacro.sampling.proposal import Proposal

MOVES = 2
# Draws of the coefficients at one point: to count how many pass, and to find one that does.
SURVEY_TRIES, MOST_TRIES = 10, 200


class PointPrior(NamedTuple):
    """For each of gamma, c and psi: a `ScalarPrior`, or the number that fixes it."""

    parts: tuple[Any, ...]

    @property
    def free(self) -> list[ScalarPrior]:
        return [part for part in self.parts if isinstance(part, ScalarPrior)]

    def point_at(self, free: Array | np.ndarray) -> Point:
        values = iter(free)
        return Point._make(
            part.bounded(next(values)) if isinstance(part, ScalarPrior) else part
            for part in self.parts
        )

    def log_density(self, free: Array | np.ndarray) -> Float[Array, ""]:
        pairs = zip(self.free, free, strict=True)
        return jnp.asarray(sum(p.free_log_density(at) - p.log_mass for p, at in pairs), float)

    @property
    def bulk(self) -> np.ndarray:
        """The centres and the spreads, in free coordinates."""
        return np.array([(prior.centre, prior.spread) for prior in self.free]).T


class Data(NamedTuple):
    design: Design
    prior: PointPrior
    restrictions: Restrictions | None
    enforced: Bool[ArrayLike, ""]
    """If not, draws are only counted against the restrictions."""
    proposal: Proposal | None


class Position(NamedTuple):
    """A point in free coordinates, with all that its evaluation gave."""

    free: Float[Array, " d"]
    log_density: Float[Array, ""]
    given: Conditional

    @classmethod
    def at(cls, free: Array, design: Design, prior: PointPrior) -> "Position":
        given = condition(prior.point_at(free), design)
        log_density = given.log_evidence + prior.log_density(free)
        return cls(free, jnp.where(jnp.isnan(log_density), -jnp.inf, log_density), given)


class State(NamedTuple):
    position: Position
    point: Point
    regimes: Regimes
    passing: Float[Array, ""]
    """The share of the last sweep's tries that met the restrictions. Zero if `regimes` does not."""


def first_state(_: None, free: Float[Array, " d"], data: Data) -> State:
    position, (n, m) = Position.at(free, data.design, data.prior), data.design.prior_mean.shape
    unset = Regimes(jnp.zeros((2, n, m)), jnp.eye(n))
    return State(position, data.prior.point_at(free), unset, jnp.zeros(()))


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    """A few moves of the point, and then the covariance and coefficients."""
    move_key, draw_key = jax.random.split(key)
    state = state._replace(passing=jnp.where(data.enforced, state.passing, 0))
    if data.proposal is not None:
        state = _move(move_key, state, data, data.proposal)
    state = _redraw(draw_key, state, data)
    return state._replace(point=data.prior.point_at(state.position.free))


def _move(key: PRNGKeyArray, state: State, data: Data, proposal: Proposal) -> State:
    from blackjax.mcmc import random_walk

    def move(state: State, key: PRNGKeyArray) -> tuple[State, None]:
        metropolis_key, hit_key = jax.random.split(key)
        new, info = random_walk.build_rmh()(
            metropolis_key,
            random_walk.RWState(state.position, state.position.log_density),
            lambda position: position.log_density,
            lambda key, old: Position.at(proposal.draw(key, old.free), data.design, data.prior),
            lambda old, new: proposal.log_density(old.position.free, new.position.free),
        )
        moved = state._replace(position=new.position)
        if data.restrictions is None:
            return moved, None
        contested = info.is_accepted & (state.passing > 0)
        return jax.lax.cond(
            contested, lambda: one_hit(hit_key, state, moved, data), lambda: moved
        ), None

    return jax.lax.scan(move, state, jax.random.split(key, MOVES))[0]


def one_hit(key: PRNGKeyArray, old: State, new: State, data: Data) -> State:
    """Draw coefficients at both points until some pass. The move stands if the new point's do.

    That weighs each point by its chance of passing, as the restricted posterior does, and still
    accepts about half of the moves while that chance is above 1 / MOST_TRIES (Lee, 2012).
    """

    def round_(carry: tuple) -> tuple:
        number = carry[0]
        new_key, old_key = jax.random.split(jax.random.fold_in(key, number))
        regimes, won = _try(new_key, new, data)
        over = jax.lax.cond(won, lambda: won, lambda: _try(old_key, old, data)[1])
        return number + 1, over, won, regimes

    start = 0, False, False, old.regimes
    *_, won, regimes = jax.lax.while_loop(lambda c: (c[0] < MOST_TRIES) & ~c[1], round_, start)
    return jax.lax.cond(won, lambda: new._replace(regimes=regimes), lambda: old)


def _redraw(key: PRNGKeyArray, state: State, data: Data) -> State:
    """Until a draw passes. If none does, the old one stays."""
    if data.restrictions is None:
        regimes = draw_regimes(key, state.position.given, data.design)
        return state._replace(regimes=regimes, passing=jnp.ones(()))

    def wanted(carry: tuple) -> Array:
        tries, passes, _ = carry
        return jnp.where(data.enforced, (passes == 0) & (tries < MOST_TRIES), tries < SURVEY_TRIES)

    def attempt(carry: tuple) -> tuple:
        tries, passes, kept = carry
        regimes, passed = _try(jax.random.fold_in(key, tries), state, data)
        kept = jax.tree.map(lambda new, old: jnp.where(passed, new, old), regimes, kept)
        return tries + 1, passes + passed, kept

    tries, passes, regimes = jax.lax.while_loop(wanted, attempt, (0, 0, state.regimes))
    return state._replace(regimes=regimes, passing=jnp.where(passes, passes / tries, state.passing))


def _try(key: PRNGKeyArray, state: State, data: Data) -> tuple[Regimes, Array]:
    assert data.restrictions is not None
    regimes = draw_regimes(key, state.position.given, data.design)
    return regimes, data.restrictions.hold(regimes.coefficients)


def record(state: State, data: Data) -> dict[str, Array]:
    extras = {"passing": state.passing, "free": state.position.free}
    return {**state.point._asdict(), **state.regimes._asdict(), **extras}


SAMPLER = Sampler(sweep, record)

"""Metropolis-Hastings on the marginal posterior of (gamma, c, psi), then exact draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nlmacro.models.st.conjugate import Conditional, Design, Point, Regimes, condition, draw_regimes
from nlmacro.models.st.restrictions import Restrictions
from nlmacro.sampling.archive import ARCHIVE_SIZE, EXPLORING, SETTLED, Proposal
from nlmacro.sampling.priors import ScalarPrior
from nlmacro.sampling.runner import Sampler

MOVES = 3
# Draws of the coefficients at one point: to count how many pass, and to find one that does.
SURVEY_TRIES, MOST_TRIES = 10, 1000


class PointPrior(NamedTuple):
    """For each of gamma, c and psi: a prior, or the number that fixes it."""

    parts: tuple[ScalarPrior | Array, ...]

    @property
    def free(self) -> list[ScalarPrior]:
        return [part for part in self.parts if isinstance(part, ScalarPrior)]

    def point_at(self, free: Float[Array, " d"]) -> Point:
        values = iter(free)
        return Point._make(
            part.bounded(next(values)) if isinstance(part, ScalarPrior) else part
            for part in self.parts
        )

    def log_density(self, free: Float[Array, " d"]) -> Float[Array, ""]:
        pairs = zip(self.free, free, strict=True)
        return jnp.asarray(sum(p.free_log_density(at) - p.log_mass for p, at in pairs), float)

    def proposal(self, archive: Array, used: Array, shares: Array) -> Proposal:
        centre, spread = jnp.array([(prior.centre, prior.spread) for prior in self.free]).T
        return Proposal.of(archive, used, centre, spread, shares)


class Data(NamedTuple):
    design: Design
    prior: PointPrior
    restrictions: Restrictions | None
    enforced: Bool[Array, ""]
    """If not, draws are only counted against the restrictions."""
    warmup: Int[Array, ""]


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
    archive: Float[Array, "size d"]
    sweeps: Int[Array, ""]


def first_state(_: None, key: PRNGKeyArray, data: Data) -> State:
    """Spread as the prior is, so that chains start apart."""
    free = data.prior.free
    centre, spread = jnp.array([(prior.centre, prior.spread) for prior in free]).reshape(-1, 2).T
    archive = centre + spread * jax.random.normal(key, (ARCHIVE_SIZE, len(free)))
    position = Position.at(archive[0], data.design, data.prior)
    regimes, point = draw_regimes(key, position.given, data.design), data.prior.point_at(archive[0])
    return State(position, point, regimes, jnp.zeros(()), archive, jnp.array(0))


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    """A few moves of the point, and then the covariance and coefficients."""
    move_key, draw_key = jax.random.split(key)
    # Restrictions wait until the chain has found the posterior, where some draws pass.
    enforced = data.enforced & (state.sweeps >= data.warmup // 5)
    state = state._replace(passing=jnp.where(enforced, state.passing, 0))
    if data.prior.free:
        state = _move(move_key, state, data)
    state = _redraw(draw_key, state, data, enforced)
    return state._replace(point=data.prior.point_at(state.position.free), sweeps=state.sweeps + 1)


def _move(key: PRNGKeyArray, state: State, data: Data) -> State:
    from blackjax.mcmc import random_walk

    # The proposal follows the later half of the warm-up so far, and is fixed after it.
    warming_up, stored = state.sweeps < data.warmup, jnp.minimum(state.sweeps, data.warmup)
    age = (stored - 1 - jnp.arange(ARCHIVE_SIZE)) % ARCHIVE_SIZE
    shares = jnp.where(state.sweeps < data.warmup // 2, jnp.array(EXPLORING), jnp.array(SETTLED))
    proposal = data.prior.proposal(state.archive, age < jnp.maximum(stored // 2, 8), shares)

    def move(state: State, key: PRNGKeyArray) -> tuple[State, None]:
        metropolis_key, race_key = jax.random.split(key)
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
            contested, lambda: race(race_key, state, moved, data), lambda: moved
        ), None

    state, _ = jax.lax.scan(move, state, jax.random.split(key, MOVES))
    archive = state.archive.at[state.sweeps % ARCHIVE_SIZE].set(state.position.free)
    return state._replace(archive=jnp.where(warming_up, archive, state.archive))


def race(key: PRNGKeyArray, old: State, new: State, data: Data) -> State:
    """Draw coefficients at both points until some pass. The move stands if the new point's do.

    That weighs each point by its chance of passing, as the restricted posterior does, and still
    accepts about half of the moves when that chance is small (Lee, 2012).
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


def _redraw(key: PRNGKeyArray, state: State, data: Data, enforced: Array) -> State:
    """Until a draw passes. If none does, the old one stays."""
    if data.restrictions is None:
        regimes = draw_regimes(key, state.position.given, data.design)
        return state._replace(regimes=regimes, passing=jnp.ones(()))

    def wanted(carry: tuple) -> Array:
        tries, passes, _ = carry
        return jnp.where(enforced, (passes == 0) & (tries < MOST_TRIES), tries < SURVEY_TRIES)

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


def record(state: State) -> dict[str, Array]:
    extras = {"passing": state.passing, "free": state.position.free}
    return {**state.point._asdict(), **state.regimes._asdict(), **extras}


SAMPLER = Sampler(sweep, record)

"""The log-variance h of one shock: constant, or a stationary AR(1).

    h_t = level + persistence (h_{t-1} - level) + sqrt(variance) u_t

The data are `errors_t = exp(h_t / 2) (shift_t + e_t)` with standard normal e. One HMC step moves
the path and its parameters together, in coordinates in which all are about standard normal. So it
needs no tuning, and it takes any priors.

The model is that of Kim, Shephard and Chib (1998), and HMC is described by Neal (2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.sampling.priors import ScalarPrior

LEAPFROG_STEPS = 8
# Over the fourth root of the dimension. A random factor shortens it, now and then by much.
LONGEST_STEP = 1.4
# What one period tells about the persistence and the variance, in their free coordinates.
INFORMATION = 0.04
# Of a standardised series' shock.
LEAST_VARIANCE = 1e-8


class Dynamics(NamedTuple):
    persistence: Float[Array, ""]
    variance: Float[Array, ""]


class Volatility(NamedTuple):
    path: Float[Array, " time"]
    level: Float[Array, ""]
    dynamics: Dynamics | None
    """None if the path stays at its level."""


class VolatilityPrior(NamedTuple):
    level: ScalarPrior
    persistence: ScalarPrior
    variance: ScalarPrior


def volatility_log_prior(
    state: Volatility, prior: VolatilityPrior, used: ArrayLike = True
) -> Float[Array, ""]:
    """The joint log-density of the path and its parameters."""
    total = prior.level.log_density(state.level) + log_floor(state.path, used)
    if state.dynamics is None:
        return total
    persistence, variance = state.dynamics
    total += prior.persistence.log_density(persistence) + prior.variance.log_density(variance)
    return total + _path_log_density(state.path - state.level, state.dynamics)


def log_floor(path: Float[Array, " time"], used: ArrayLike) -> Float[Array, ""]:
    """A soft lower bound in the prior.

    A spread beside its two rates has no error at all in most periods, and h would fall for ever.
    """
    return -LEAST_VARIANCE / 2 * jnp.sum(used * jnp.exp(-path))


def update_volatility(
    key: PRNGKeyArray,
    state: Volatility,
    prior: VolatilityPrior,
    errors: Float[Array, " time"],
    shift: Float[Array, " time"],
    used: Bool[ArrayLike, "*#time"] = True,
) -> Volatility:
    """Last rows that are not `used` have no data, so there the path follows its prior."""
    return as_one_kernel(_update, key, state, prior, errors, shift, used * jnp.ones_like(errors))


def shift_level(
    key: PRNGKeyArray,
    state: Volatility,
    prior: VolatilityPrior,
    errors: Float[Array, " time"],
    used: Bool[Array, " time"],
) -> Volatility:
    """A Metropolis step that moves the path and its level alike, for errors without a shift.

    HMC takes hundreds of steps to come down from a level far above the errors. This proposes from
    the likelihood, in which a factor on all variances is inverse chi-square.
    """
    normal_key, uniform_key = jax.random.split(key)
    squares = jnp.sum(used * (errors**2 + LEAST_VARIANCE) * jnp.exp(-state.path))
    change = jnp.log(squares / jnp.sum(used * jax.random.normal(normal_key, errors.shape) ** 2))
    gain = prior.level.log_density(state.level + change) - prior.level.log_density(state.level)
    change = jnp.where(gain > -jax.random.exponential(uniform_key), change, 0)
    return state._replace(path=state.path + change, level=state.level + change)


def _update(
    key: PRNGKeyArray,
    state: Volatility,
    prior: VolatilityPrior,
    errors: Array,
    shift: Array,
    used: Array,
) -> Volatility:
    from blackjax.mcmc import hmc

    step_key, key = jax.random.split(key)
    coordinates = _Coordinates.of(prior, errors, shift, used, moving=state.dynamics is not None)

    def log_density(point: Array) -> Array:
        state, log_prior = coordinates.volatility_at(point)
        shocks = errors * jnp.exp(-state.path / 2) - shift
        return log_prior - jnp.sum(used * (state.path + shocks**2)) / 2

    point = coordinates.point_of(state)
    step = LONGEST_STEP * (len(point) + 50) ** -0.25 * (1 - jax.random.uniform(step_key) ** 3)
    start, metric = hmc.init(point, log_density), jnp.ones_like(point)
    moved, _ = hmc.build_kernel()(key, start, log_density, step, metric, LEAPFROG_STEPS)
    return coordinates.volatility_at(moved.position)[0]


def _path_log_density(deviation: Float[Array, " time"], dynamics: Dynamics) -> Float[Array, ""]:
    persistence, variance = dynamics
    first = norm.logpdf(deviation[0], 0, jnp.sqrt(variance / (1 - persistence**2)))
    squares = jnp.sum((deviation[1:] - persistence * deviation[:-1]) ** 2)
    return first - (squares / variance + (len(deviation) - 1) * jnp.log(2 * jnp.pi * variance)) / 2


class _Coordinates(NamedTuple):
    """The coordinates: the level, the two dynamics, and then the path.

    The path is an AR(1) filter of its coordinates, whose precision is about that of the prior plus
    what the data tell. Slow swings, which the data fix, are then free of the parameters, and fast
    ones, which only the prior knows, scale with them.
    """

    prior: VolatilityPrior
    centre: Float[Array, ""]
    information: Float[Array, " time"]
    used: Float[Array, " time"]
    moving: bool

    @classmethod
    def of(
        cls, prior: VolatilityPrior, errors: Array, shift: Array, used: Array, moving: bool
    ) -> "_Coordinates":
        centre = jnp.log(jnp.sum(used * errors**2) / jnp.sum(used * (1 + shift**2)))
        return cls(prior, centre, used * (1 / 2 + shift**2 / 4), used, moving)

    def volatility_at(self, point: Array) -> tuple[Volatility, Array]:
        """Also the log-prior of the point, up to a constant."""
        if not self.moving:
            level = point[0] * self._level_sd(self.information.sum())
            state = Volatility(jnp.full_like(self.information, level), level, None)
            return state, volatility_log_prior(state, self.prior, self.used)
        priors = self.prior[1:]
        free = [at * self._dynamics_sd(prior) for at, prior in zip(point[1:3], priors, strict=True)]
        dynamics = Dynamics(*map(ScalarPrior.bounded, priors, free))
        carry, gain = self._filter(dynamics)
        path = self.centre + _recursion(carry, gain * point[3:])
        mean, sd = self._level_given(path, dynamics)
        level = mean + sd * point[0]
        log_prior = sum(map(ScalarPrior.free_log_density, priors, free))
        log_prior += self.prior.level.log_density(level) + _path_log_density(path - level, dynamics)
        log_prior += log_floor(path, self.used)
        return Volatility(path, level, dynamics), log_prior + jnp.log(sd) + jnp.log(gain).sum()

    def point_of(self, state: Volatility) -> Array:
        if state.dynamics is None:
            return state.level[None] / self._level_sd(self.information.sum())
        carry, gain = self._filter(state.dynamics)
        mean, sd = self._level_given(state.path, state.dynamics)
        dynamics = [
            prior.free(value) / self._dynamics_sd(prior)
            for prior, value in zip(self.prior[1:], state.dynamics, strict=True)
        ]
        deviation = state.path - self.centre
        path = (deviation - carry * jnp.pad(deviation[:-1], (1, 0))) / gain
        return jnp.hstack([(state.level - mean) / sd, *dynamics, path])

    def _filter(self, dynamics: Dynamics) -> tuple[Array, Array]:
        """Each period's weights on the last value and on its own coordinate."""
        persistence, variance = dynamics
        beside = persistence / variance
        diagonal = (1 + persistence**2) / variance + self.information
        precision = (diagonal + jnp.sqrt(diagonal**2 - 4 * beside**2)) / 2
        # The first period has no neighbour before it.
        first = precision - persistence * beside
        return beside / precision, 1 / jnp.sqrt(precision.at[0].set(first[0]))

    def _level_given(self, path: Array, dynamics: Dynamics) -> tuple[Array, Array]:
        """Roughly the level's mean and standard deviation."""
        persistence, variance = dynamics
        information = (
            (1 - persistence) * (len(path) * (1 - persistence) + 2 * persistence) / variance
        )
        sd, usual = self._level_sd(information), self.prior.level.bounded(self.prior.level.centre)
        return usual + information * sd**2 * (path.mean() - usual), sd

    def _level_sd(self, information: Array) -> Array:
        prior = self.prior.level
        low, high = (prior.bounded(prior.centre + side * prior.spread) for side in (-1, 1))
        return (information + 4 / (high - low) ** 2) ** -0.5

    def _dynamics_sd(self, prior: ScalarPrior) -> Array:
        return (INFORMATION * self.used.sum() + jnp.asarray(prior.spread) ** -2) ** -0.5


def _recursion(carry: Float[Array, " time"], inputs: Float[Array, " time"]) -> Array:
    """`x_t = carry_t x_{t-1} + inputs_t`, from zero."""

    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (now[0] * last + now[1],) * 2

    return jax.lax.scan(step, jnp.zeros(()), (carry, inputs))[1]

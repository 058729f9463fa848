"""A sum of Gaussian processes around a linear mean, as the term of one equation.

The functions and the linear mean can explain the same slow swings, and would trade them slowly if
each were drawn given the other. So the kernels' parameters and the linear mean are drawn with the
functions integrated out, and then the functions by Matheron's rule (Wilson and others, 2020).
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.base import TermSampler
from nlmacro.models.terms.correlations import Hyperparameters, LowRank, Marginal, Whole
from nlmacro.models.terms.linear import Linear
from nlmacro.runtime.devices import is_batched
from nlmacro.sampling.coefficients import Coefficients
from nlmacro.sampling.equations import Precision

# The standard deviations of a proposal are log-uniform between these shares of each grid's length.
SHORTEST_STEPS, LONGEST_STEPS = (0.05, 0.015), (0.25, 0.1)
# From so many rows, float32 repays its compilation. It serves while the functions' variance is at
# most this multiple of the errors', which keeps log-densities within 0.1.
MANY_ROWS, FLOAT32_RATIO = 300, 500


class Kernels(NamedTuple):
    """Each function's kernel on its grid: `xi * exp(-kappa / 2 * distance)`."""

    kappa: Float[Any, "function kappa"]
    xi: Float[Any, "function xi"]
    log_prior: Float[Any, "function kappa xi"]
    correlations: Whole | LowRank


class State(NamedTuple):
    places: Int[Any, "function 2"]
    """On the grids of kappa and xi."""
    values: Float[Any, "function time"]
    mean: Coefficients


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussianProcess(TermSampler):
    kernels: Kernels
    unit: Float[Any, ""]
    """The standard deviation of a function whose xi is one."""
    mean: Linear
    visits: int = 1

    def start(self, disperse: Disperse) -> State:
        mass = np.exp(self.kernels.log_prior)
        shares = 1 / (1 + disperse(len(mass), 2) ** -2)
        places = [
            [np.searchsorted(own.sum(axis=1 - at).cumsum(), share[at]) for at in range(2)]
            for own, share in zip(mass, shares, strict=True)
        ]
        values = np.zeros((len(mass), len(self.mean.x)))
        return State(np.array(places), values, self.mean.start(disperse))

    def update(
        self, key: PRNGKeyArray, state: State, target: Float[Array, "time 1"], precision: Precision
    ) -> State:
        (step_key, key), weights = jax.random.split(key), jnp.sqrt(precision.own(jnp.array(0)))
        lengths = jnp.array(self.kernels.log_prior.shape[1:])
        # Off one end of a grid is on at the other, which keeps the proposal symmetric.
        proposed = (state.places + draw_steps(step_key, len(state.places), lengths)) % lengths
        update = partial(self._update_in, key, state, proposed, target, weights)
        if len(target) < MANY_ROWS or is_batched():  # a batch would take both branches
            return update(jnp.float64)
        # A move and its reverse are judged in the same precision.
        variance = jnp.sum(self._choice(jnp.maximum(state.places, proposed)).variance)
        ratio = variance * jnp.max(weights) * jnp.sqrt(jnp.mean(weights**2))
        return jax.lax.cond(
            ratio < FLOAT32_RATIO, partial(update, jnp.float32), partial(update, jnp.float64)
        )

    def _update_in(
        self,
        key: PRNGKeyArray,
        state: State,
        proposed: Array,
        target: Array,
        weights: Array,
        dtype: DTypeLike,
    ) -> State:
        """With the kernels and their factors in this precision."""
        kernel_key, mean_key, value_key, size_key = jax.random.split(key, 4)
        residuals = target - self.mean.fitted(state.mean)
        places, marginal = self._update_places(
            kernel_key, state.places, proposed, weights, residuals, dtype
        )
        mean = self.mean.update(mean_key, state.mean, target, marginal)
        residuals = target - self.mean.fitted(mean)
        values = self._draw_values(value_key, self._choice(places), marginal, weights, residuals)
        return State(*self._rescale(size_key, places, values, weights, residuals[:, 0]), mean)

    def _choice(self, places: Int[Array, "function 2"]) -> Hyperparameters:
        xi = jnp.take_along_axis(self.kernels.xi, places[:, 1:], 1)[:, 0]
        return Hyperparameters(places[:, 0], self.unit**2 * xi)

    def _update_places(
        self,
        key: PRNGKeyArray,
        places: Array,
        proposed: Array,
        weights: Array,
        residuals: Array,
        dtype: DTypeLike,
    ) -> tuple[Array, Marginal]:
        """A random-walk Metropolis step on each function's grid."""

        def evaluate(places: Array) -> tuple[Array, Marginal, Array]:
            marginal = self.kernels.correlations.marginal(self._choice(places), weights, dtype)
            log_prior = self.kernels.log_prior[jnp.arange(len(places)), *places.T]
            return places, marginal, jnp.sum(log_prior) + marginal.log_density(residuals)

        old, hurdles = evaluate(places), -jax.random.exponential(key, (len(places),))
        for at, place in enumerate(proposed):
            new = evaluate(old[0].at[at].set(place))
            old = jax.tree.map(partial(jnp.where, new[2] - old[2] > hurdles[at]), new, old)
        return old[:2]

    def _draw_values(
        self,
        key: PRNGKeyArray,
        choice: Hyperparameters,
        marginal: Marginal,
        weights: Array,
        total: Array,
    ) -> Float[Array, "function time"]:
        """Draws from the prior, moved by their regression on what they and new errors leave."""
        (function_key, error_key), correlations = jax.random.split(key), self.kernels.correlations
        drawn = correlations.draw(function_key, choice)
        normal = jax.random.normal(error_key, weights.shape, jnp.float32)
        simulated = drawn.sum(axis=0) + normal / jnp.where(weights > 0, weights, 1)
        return drawn + correlations.means(choice, marginal, total - simulated[:, None])

    def _rescale(
        self, key: PRNGKeyArray, places: Array, values: Array, weights: Array, residuals: Array
    ) -> tuple[Array, Array]:
        """Each xi given its function's shape. That crosses the whole range of negligible sizes."""
        for at, own_key in enumerate(jax.random.split(key, len(places))):
            kappa, xi = places[at]
            factors = jnp.sqrt(self.kernels.xi[at] / self.kernels.xi[at, xi])
            own, rest = (
                weights * values[at],
                weights * (residuals - values.sum(axis=0) + values[at]),
            )
            log_likelihood = factors * (own @ rest) - factors**2 * (own @ own) / 2
            xi = jax.random.categorical(own_key, self.kernels.log_prior[at, kappa] + log_likelihood)
            places, values = places.at[at, 1].set(xi), values.at[at].multiply(factors[xi])
        return places, values

    def fitted(self, state: State) -> Float[Array, "time 1"]:
        return self.mean.fitted(state.mean) + self.nonlinear(state)

    def nonlinear(self, state: State) -> Float[Array, "time 1"]:
        return state.values.sum(axis=0)[:, None]

    def record(self, state: State) -> dict[str, Array]:
        functions, (kappa, xi) = jnp.arange(len(state.places)), state.places.T
        kernels = {
            "kappa": self.kernels.kappa[functions, kappa],
            "xi": self.kernels.xi[functions, xi],
        }
        return kernels | self.mean.record(state.mean)


def draw_steps(key: PRNGKeyArray, count: int, lengths: Array) -> Int[Array, "count 2"]:
    """Symmetric steps in kappa and xi. A smoother function needs a larger xi to bend as much."""
    normal_key, uniform_key = jax.random.split(key)
    uniform, low, high = (
        jax.random.uniform(uniform_key, (count, 3)),
        *np.log([SHORTEST_STEPS, LONGEST_STEPS]),
    )
    sizes = jnp.exp(low + (high - low) * uniform[:, :2]) * lengths + 0.5
    steps = sizes * jax.random.normal(normal_key, (count, 2))
    return jnp.round(steps.at[:, 1].add(-2 * uniform[:, 2] * steps[:, 0])).astype(int)

"""A sum of Gaussian processes around a linear mean, as the term of one equation.

The functions and the linear mean can explain the same slow swings, and would trade them slowly if
each were drawn given the other. So the kernels' parameters and the linear mean are drawn with the
functions integrated out, and then the functions by Matheron's rule (Wilson and others, 2020).
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.linear import Linear
from nlmacro.sampling.coefficients import Coefficients
from nlmacro.sampling.equations import Information, Precision
from nlmacro.sampling.runner import Draws

# Added to each correlation matrix, so that it has a Cholesky factor.
JITTER = 1e-10
# A proposal's standard deviation, as a share of a grid's length, is log-uniform between these.
STEPS = 0.03, 0.4


class Kernels(NamedTuple):
    """Each function's kernel on its grid: `xi * correlations[kappa]`."""

    kappa: Float[Any, "function kappa"]
    xi: Float[Any, "function xi"]
    log_prior: Float[Any, "function kappa xi"]
    correlations: Float[Any, "function kappa time time"]
    roots: Float[Any, "function kappa time time"]
    """Their Cholesky factors, in float32."""

    @classmethod
    def of(
        cls,
        distances: np.ndarray,
        kappa: np.ndarray,
        xi: np.ndarray,
        log_prior: np.ndarray,
        spare: int,
    ) -> Self:
        """A function without inputs has infinite distances, and is zero. So are padded rows."""
        periods = distances.shape[-1]
        shape = *kappa.shape, periods + spare, periods + spare
        correlations, roots = np.zeros(shape), np.zeros(shape, np.float32)
        for at in np.ndindex(kappa.shape):
            if np.isfinite(distance := distances[at[0]]).all():
                matrix = np.exp(-kappa[at] / 2 * distance) + JITTER * np.eye(periods)
                correlations[at][:periods, :periods] = matrix
                roots[at][:periods, :periods] = np.linalg.cholesky(matrix)
        return cls(kappa, xi, log_prior, correlations, roots)


class State(NamedTuple):
    places: Int[Any, "function 2"]
    """On the grids of kappa and xi."""
    values: Float[Any, "function time"]
    mean: Coefficients


class Marginal(NamedTuple):
    """The errors plus the functions: `covariance = root @ root.T / outer(weights, weights)`."""

    weights: Float[Array, " time"]
    """One over the errors' standard deviations."""
    root: Float[Array, "time time"]

    def whiten(self, values: Float[Array, "time column"]) -> Float[Array, "time column"]:
        return solve_triangular(self.root, self.weights[:, None] * values, lower=True)

    def log_density(self, residuals: Float[Array, "time 1"]) -> Float[Array, ""]:
        """Up to what the weights alone decide."""
        return -jnp.sum(jnp.log(jnp.diag(self.root))) - jnp.sum(self.whiten(residuals) ** 2) / 2

    def solve(self, residuals: Float[Array, "time 1"]) -> Float[Array, " time"]:
        solved = solve_triangular(self.root, self.whiten(residuals), lower=True, trans="T")
        return self.weights * solved[:, 0]

    def information(self, x: Array, residuals: Float[Array, "time 1"]) -> Information:
        white = self.whiten(jnp.hstack([residuals, x]))
        products = white.T @ white
        return Information(jnp.ones((1, 1, 1)), products[None, 1:, 1:], products[:1, 1:])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussianProcess:
    kernels: Kernels
    unit: Float[Any, ""]
    """The standard deviation of a function whose xi is one."""
    mean: Linear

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
        kernel_key, mean_key, value_key, size_key = jax.random.split(key, 4)
        weights = jnp.sqrt(precision.row(jnp.array(0))[0])
        residuals = target - self.mean.fitted(state.mean)
        places, marginal = self._update_places(kernel_key, state.places, weights, residuals)
        mean = self.mean.update(mean_key, state.mean, target, marginal)
        residuals = target - self.mean.fitted(mean)
        values = self._draw_values(value_key, places, marginal, residuals)
        return State(*self._rescale(size_key, places, values, weights, residuals[:, 0]), mean)

    def _variances(self, places: Int[Array, "function 2"]) -> Float[Array, " function"]:
        return self.unit**2 * jnp.take_along_axis(self.kernels.xi, places[:, 1:], 1)[:, 0]

    def _marginal(self, places: Int[Array, "function 2"], weights: Array) -> Marginal:
        pairs = enumerate(zip(self._variances(places), places[:, 0], strict=True))
        kernel = sum(
            variance * self.kernels.correlations[at, kappa] for at, (variance, kappa) in pairs
        )
        matrix = kernel * jnp.outer(weights, weights) + jnp.eye(len(weights))
        return Marginal(weights, jax.lax.linalg.cholesky(matrix, symmetrize_input=False))

    def _update_places(
        self, key: PRNGKeyArray, places: Array, weights: Array, residuals: Array
    ) -> tuple[Array, Marginal]:
        """A random-walk Metropolis step on each function's grid."""
        step_key, size_key, uniform_key = jax.random.split(key, 3)
        lengths = jnp.array(self.kernels.log_prior.shape[1:])
        sizes = jnp.exp(jax.random.uniform(size_key, places.shape, float, *np.log(STEPS)))
        steps = jnp.round(jax.random.normal(step_key, places.shape) * (sizes * lengths + 0.5))

        def log_posterior(places: Array, marginal: Marginal) -> Array:
            log_prior = self.kernels.log_prior[jnp.arange(len(places)), *places.T]
            return jnp.sum(log_prior) + marginal.log_density(residuals)

        def move(old: tuple[Array, Marginal, Array], item: tuple[Array, ...]) -> tuple[tuple, None]:
            at, step, exponential = item
            # Off one end of a grid is on at the other, which keeps the proposal symmetric.
            places = old[0].at[at].add(step.astype(int)) % lengths
            marginal = self._marginal(places, weights)
            new = places, marginal, log_posterior(places, marginal)
            return jax.lax.cond(new[2] - old[2] > -exponential, lambda: new, lambda: old), None

        marginal = self._marginal(places, weights)
        items = jnp.arange(len(places)), steps, jax.random.exponential(uniform_key, (len(places),))
        return jax.lax.scan(move, (places, marginal, log_posterior(places, marginal)), items)[0][:2]

    def _draw_values(
        self, key: PRNGKeyArray, places: Array, marginal: Marginal, residuals: Array
    ) -> Float[Array, "function time"]:
        """Draws from the prior, moved by their regression on what they and new errors leave."""
        normal = jax.random.normal(key, (len(places) + 1, len(residuals)), jnp.float32)
        variances, functions = self._variances(places)[:, None], range(len(places))
        drawn = jnp.stack([self.kernels.roots[at, places[at, 0]] @ normal[at] for at in functions])
        drawn *= jnp.sqrt(variances)
        errors = normal[-1] / jnp.where(marginal.weights > 0, marginal.weights, 1)
        solved = marginal.solve(residuals - (drawn.sum(axis=0) + errors)[:, None])
        moves = [self.kernels.correlations[at, places[at, 0]] @ solved for at in functions]
        return drawn + variances * jnp.stack(moves)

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

    def pack(self, records: Draws) -> Draws:
        return records

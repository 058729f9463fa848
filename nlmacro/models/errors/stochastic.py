"""Errors with stochastic volatility, in the recursive form of `triangular`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from nlmacro.data.sample import Sample
from nlmacro.models.design import Variables
from nlmacro.models.errors import triangular
from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.base import Sum
from nlmacro.runtime.devices import map_independent
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.coefficients import Coefficients, Shrinkage, update_coefficients
from nlmacro.sampling.equations import Precision
from nlmacro.sampling.linalg import invert_lower
from nlmacro.sampling.shrinkage import Horseshoe
from nlmacro.sampling.volatility import Volatility, VolatilityPrior, shift_level, update_volatility
from nlmacro.simulation.contract import Law, static


class State(NamedTuple):
    """Each with a leading axis of equations."""

    contemporaneous: Float[Any, "n n"]
    horseshoe: Horseshoe
    volatility: Volatility


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StochasticErrors:
    prior: VolatilityPrior
    usual_sd: Float[Any, " n"]
    """Chains start on either side of it."""
    used: Bool[Any, " time"]
    moving: bool = static()
    """If not, each log-variance stays at its level."""
    visits: int = 3
    """It costs more than a pass over small forests."""

    def start(self, disperse: Disperse) -> State:
        n = len(self.usual_sd)
        each = [
            triangular.initial_volatility(self.prior, len(self.used), self.moving, level)
            for level in 2 * np.log(self.usual_sd * disperse(n))
        ]
        horseshoe = Horseshoe._make([0.3 * disperse(n), np.ones((n, n))])
        return State(np.zeros((n, n)), horseshoe, jax.tree.map(lambda *v: np.stack(v), *each))

    def update(self, key: PRNGKeyArray, state: State, residuals: Float[Array, "time n"]) -> State:
        order = jnp.arange(residuals.shape[1])

        def update(equation: tuple[Array, State]) -> State:
            number, own = equation
            row_key, level_key, path_key = jax.random.split(jax.random.fold_in(key, number), 3)
            if len(order) > 1:
                own = self._regress(row_key, own, residuals, number)
            shocks = residuals[:, number] - residuals @ own.contemporaneous
            volatility = shift_level(level_key, own.volatility, self.prior, shocks, self.used)
            given = self.prior, shocks, jnp.zeros_like(shocks), self.used
            return own._replace(volatility=update_volatility(path_key, volatility, *given))

        return map_independent(update, (order, state))

    def _regress(self, key: PRNGKeyArray, state: State, residuals: Array, number: Array) -> State:
        """One equation's error on the earlier ones."""
        row, (overall, local), volatility = state
        earlier = jnp.arange(len(row))[None] < number
        prior = Shrinkage(jnp.zeros(earlier.shape), 1.0 * earlier, earlier[None], earlier)
        precision = Precision(jnp.ones((1, 1, 1)), (self.used * jnp.exp(-volatility.path))[None])
        shocks = residuals[:, number] - residuals @ row
        old = Coefficients(row[None], overall[None], local[None])
        new, _ = update_coefficients(
            key, old, prior, precision.information(residuals, shocks[:, None])
        )
        return State(new.values[0], Horseshoe(new.overall[0], new.local[0]), volatility)

    def precision(self, state: State) -> Precision:
        rows = jnp.eye(len(state.contemporaneous)) - state.contemporaneous
        weights = self.used * jnp.exp(-state.volatility.path)
        return Precision(rows[:, :, None] * rows[:, None], weights)

    def variances(self, state: State) -> Float[Array, "time n"]:
        factor = invert_lower(jnp.eye(len(state.contemporaneous)) - state.contemporaneous)
        return (factor**2 @ jnp.exp(state.volatility.path) / self.used).T

    def record(self, state: State) -> dict[str, Array]:
        return triangular.record_errors(*state)

    def variables(self, draws: Draws, sample: Sample) -> Variables:
        return triangular.error_variables(draws, sample.y.std(axis=0), len(sample.y))

    def log_density(self, params: dict[str, Array], residuals: Array, sample: Sample) -> Array:
        shocks = residuals - residuals @ jnp.tril(params["contemporaneous"], -1).T
        sd = jnp.exp(triangular.log_variances(params, len(shocks)) / 2)
        log_likelihood = jnp.sum(jax.scipy.stats.norm.logpdf(shocks, 0, sd))
        return log_likelihood + triangular.errors_log_prior(params, self.prior, sample.y)

    @staticmethod
    def law(mean: Sum, memory: int) -> "SumLaw":
        return SumLaw(memory=memory, homoskedastic=False, terms=mean)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SumLaw(triangular.TriangularLaw):
    terms: Sum

    @property
    def linear(self) -> bool:
        return self.terms.linear

    @property
    def linear_part(self) -> Law | None:
        part = self.terms.linear_part
        return None if part is None else dataclasses.replace(self, terms=part)

    def prepare_mean(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        return self.terms.prepare(draw)

    def mean(
        self, params: triangular.TriangularParams, history: Array, sd: Array, exog: Array
    ) -> Float[Array, "batch n"]:
        return self.terms.predict(params.mean, history, exog)

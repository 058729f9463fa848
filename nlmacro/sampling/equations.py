"""The errors' precision as a mean term meets it, and updates of its equations.

On a CPU, each is drawn given all the other errors, as in Carriero, Chan, Clark and
Marcellino (2022).

For an accelerator, a latent variable makes the equations independent (Martens and Sutskever, 2010).
With a diagonal `L` such that `L - P` is positive semi-definite, let `z ~ N((L - P) e, L - P)`.
Given `z`, the errors' log-density is `z'e - e'Le / 2`, which has no cross terms. The posterior
stays the same, and each step is shorter by about the root of `P[i, i] / L[i, i]`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.runtime.devices import is_batched, map_independent
from nlmacro.runtime.padding import entry, with_entry
from nlmacro.sampling.regression import cross_products


class Information(NamedTuple):
    """The Gaussian likelihood of a coefficient matrix, around its present value.

    Its precision is the sum over parts of `kron(rows, columns)`.
    """

    rows: Float[Array, "part n n"]
    columns: Float[Array, "part k k"]
    score: Float[Array, "n k"]

    @property
    def transposed(self) -> Self:
        return type(self)(self.columns, self.rows, self.score.T)

    def times(self, change: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """What this change of the coefficients takes off the score."""
        return jnp.einsum("mij,mjk->ik", self.rows, change @ self.columns)

    def moved(self, change: Float[Array, "n k"]) -> Self:
        return self._replace(score=self.score - self.times(change))


class Precision(NamedTuple):
    """That of period t is the sum over parts of `weights[part, t] * matrices[part]`.

    A covariance that is scaled as a whole has one part. With a volatility for each shock, each is
    a part. Rows that only pad have no weight.
    """

    matrices: Float[Array, "part n n"]
    weights: Float[Array, "part time"]

    def own(self, i: Array) -> Float[Array, " time"]:
        """Of one error, given the others."""
        return self.matrices[:, i, i] @ self.weights

    def information(
        self, x: Float[Array, "time k"], residuals: Float[Array, "time n"]
    ) -> Information:
        """About the coefficients of these regressors."""
        grams = map_independent(partial(cross_products, x), self.weights)
        return Information(self.matrices, grams, self.scores(residuals) @ x)

    def scores(self, residuals: Float[Array, "time n"]) -> Float[Array, "n time"]:
        """The log-likelihood's gradient in the fitted values."""
        return jnp.sum(self.matrices @ residuals.T * self.weights[:, None], axis=0)


def update_equations(
    key: PRNGKeyArray,
    update: Callable[[PyTree, Array, Array], tuple[PyTree, Float[Array, " time"]]],
    equations: PyTree,
    residuals: Float[Array, "time n"],
    precision: Precision,
) -> tuple[PyTree, Float[Array, "time n"]]:
    """Update each equation given the latest residuals of all the others.

    `update(equation, score, own_precision)` returns the equation's new parameters and the change
    in its fitted values. Both arrays run over time: the log-likelihood's gradient in those values,
    and the precision of the equation's error given the other errors.
    """
    if is_batched():
        updated, changes = jax.vmap(update)(equations, *decoupled(key, residuals, precision))
        return updated, residuals - changes.T

    def step(residuals: Array, item: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        i, equation = item
        updated, change = update(equation, score_of(residuals, precision, i), precision.own(i))
        return with_entry(residuals, i, entry(residuals, i) - change), updated

    order = jnp.arange(residuals.shape[1])
    by_equation, updated = jax.lax.scan(step, residuals.T, (order, equations))
    return updated, by_equation.T


def decoupled(
    key: PRNGKeyArray, residuals: Float[Array, "time n"], precision: Precision
) -> tuple[Float[Array, "n time"], Float[Array, "n time"]]:
    """Each equation's score and precision, given a new draw of the latent variable."""
    matrices, weights = precision
    units = jnp.einsum("mii,mt->i", matrices, weights) ** -0.5
    diagonals, roots = jax.vmap(_diagonal_bound, (0, None))(matrices, units)
    normal = jax.random.normal(key, (len(matrices), *residuals.T.shape))
    noise = jnp.sum(roots @ normal * jnp.sqrt(weights)[:, None], axis=0)
    return precision.scores(residuals) + noise, diagonals.T @ weights


def _diagonal_bound(
    matrix: Float[Array, "n n"], units: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """A diagonal that is no less, and a root of the gap: Gershgorin's, shrunk until it touches."""
    size = jnp.sqrt(jnp.abs(matrix) @ units / units)
    divisor = jnp.where(size > 0, size, 1)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(divisor, divisor))
    return values[-1] * size**2, size[:, None] * vectors * jnp.sqrt(values[-1] - values)


def score_of(
    residuals: Float[Array, "n time"], precision: Precision, i: Array
) -> Float[Array, " time"]:
    """`P[i, i] (e_i - E[e_i | e_-i])`, where the expectation is `-P[i, -i] e_-i / P[i, i]`."""

    # Part by part, since `as_one_kernel` allows no product of two matrices.
    def add(score: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
        row, weights = part
        return score + row @ residuals * weights, None

    parts = precision.matrices[:, i], precision.weights
    return jax.lax.scan(add, jnp.zeros_like(residuals[0]), parts)[0]

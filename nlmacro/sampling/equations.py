"""The errors' precision as a mean term meets it, and updates of one equation at a time.

Each is drawn given all the other errors, as in Carriero, Chan, Clark and Marcellino (2022).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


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
        grams = jax.lax.map(lambda weights: x.T * weights @ x, self.weights)
        weighted = jnp.sum(self.matrices @ residuals.T * self.weights[:, None], axis=0)
        return Information(self.matrices, grams, weighted @ x)


def update_equations(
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

    def step(residuals: Array, item: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        i, equation = item
        updated, change = update(equation, score_of(residuals, precision, i), precision.own(i))
        return residuals.at[i].add(-change), updated

    order = jnp.arange(residuals.shape[1])
    by_equation, updated = jax.lax.scan(step, residuals.T, (order, equations))
    return updated, by_equation.T


def score_of(
    residuals: Float[Array, "n time"], precision: Precision, i: Array
) -> Float[Array, " time"]:
    """`P[i, i] (e_i - E[e_i | e_-i])`, where the expectation is `-P[i, -i] e_-i / P[i, i]`."""
    return jnp.sum(precision.matrices[:, i] @ residuals * precision.weights, axis=0)

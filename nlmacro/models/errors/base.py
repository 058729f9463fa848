"""What a model of the errors must do. Like a term, it is a pytree for one standardised sample."""

from typing import Any, Protocol

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.data.sample import Sample
from nlmacro.models.design import Variables
from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.base import Sum
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.equations import Precision
from nlmacro.simulation.contract import PosteriorLaw


class ErrorModel(Protocol):
    @property
    def visits(self) -> int:
        """The most that a sweep updates it."""

    def start(self, disperse: Disperse) -> PyTree:
        """A chain's first state."""

    def update(self, key: PRNGKeyArray, state: Any, residuals: Float[Array, "time n"]) -> PyTree:
        """A move that keeps the posterior, given the residuals."""

    def precision(self, state: Any) -> Precision:
        """Of each period's errors."""

    def variances(self, state: Any) -> Float[Array, "time n"]:
        """Of each error by itself. Infinite in rows that only pad."""

    def record(self, state: Any) -> dict[str, Array]:
        """What is kept of a state."""

    def variables(self, draws: Draws, sample: Sample) -> Variables:
        """The posterior in the user's units, from the records. It must hold a `covariance`."""

    def log_density(self, params: dict[str, Array], residuals: Array, sample: Sample) -> Array:
        """Of one posterior draw: the likelihood of its residuals, and the prior of the errors."""

    @staticmethod
    def law(mean: Sum, memory: int) -> PosteriorLaw:
        """The one-step law of this mean with these errors."""

"""What a term of the mean must do. Any such term combines with any other, and any error model.

A term is a pytree that holds its regressors and its prior for one sample. It is sampled in the
units of `Standardised`, on padded rows. Its posterior and its predictions are in the user's units.
A term that subclasses `MeanTerm` inherits the methods that have a default.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.models.design import Variables, regressors
from nlmacro.models.standardised import Disperse
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.equations import Precision
from nlmacro.simulation.contract import static


class Predictor(Protocol):
    """A term's part of the one-step law. It is a pytree, and works on one posterior draw."""

    linear: ClassVar[bool]

    def prepare(self, draw: dict[str, Array]) -> PyTree:
        """The `params` of `predict`, made once for all the paths of a draw."""
        return draw

    def predict(self, params: Any, x: Float[Array, "batch regressor"]) -> Float[Array, "batch n"]:
        """At the columns of `Sample.x`."""


class Level(NamedTuple):
    """The constant within a term. Given the rest of its state, its prior is normal."""

    deviation: Float[Array, " n"]
    """From its prior mean."""
    variance: Float[Array, " n"]
    move: Callable[[Float[Array, " n"]], PyTree]
    """From a change in it to the new state."""


class Block(NamedTuple):
    """The same for coefficients of one equation, in which the term is linear."""

    x: Float[Array, "time coefficient"]
    deviation: Float[Array, " coefficient"]
    sd: Float[Array, " coefficient"]
    move: Callable[[Float[Array, " coefficient"]], PyTree]


class TermSampler(Protocol):
    """The part of a term that a sweep needs. All but `start` and `pack` are pure."""

    @property
    def visits(self) -> int:
        """How often a sweep updates it: more for a term that mixes slowly."""
        return 1

    def start(self, disperse: Disperse) -> PyTree:
        """A chain's first state."""

    def update(
        self, key: PRNGKeyArray, state: Any, target: Float[Array, "time n"], precision: Precision
    ) -> PyTree:
        """A move that keeps the posterior, where `target` is this term plus the errors."""

    def fitted(self, state: Any) -> Float[Array, "time n"]:
        """The term's values in the sample."""

    def level(self, state: Any) -> Level | None:
        """Its constant, if it can trade that with other terms' constants."""
        return None

    def block(self, key: PRNGKeyArray, state: Any, equation: Array) -> Block | None:
        """Coefficients to be drawn together with other terms' coefficients. It needs a `level`."""
        return None

    def nonlinear(self, state: Any) -> Float[Array, "time n"] | None:
        """The part of them that counts towards an equation's nonlinear share."""
        return None

    def record(self, state: Any) -> dict[str, Array]:
        """What is kept of a state."""

    def pack(self, records: Draws) -> Draws:
        """A chunk of all parts' records, with this one's in their stored form."""
        return records


class MeanTerm(TermSampler, Protocol):
    def variables(self, draws: Draws, sample: Sample) -> Variables:
        """The term's posterior, from its packed records."""

    def warnings(self, draws: Draws, sample: Sample) -> list[str]:
        """Signs in those records that the term or a setting does not suit the data."""
        return []

    def unpack(self, draws: Draws) -> Draws:
        """All parts' posterior draws, with this one's in the form that its predictor reads."""
        return draws

    def predictor(self, draws: Draws, sample: Sample) -> Predictor:
        """For these posterior draws."""

    def mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        """One draw's fitted values, differentiably, and the log-prior of what is behind them."""
        raise InputError(f"A {type(self).__name__} term has no log-density.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sum:
    """The mean of the next observation."""

    terms: tuple[Predictor, ...]
    only_linear: bool = static(default=False)
    """Whether the other terms are left out."""

    @property
    def linear(self) -> bool:
        return self.only_linear or all(term.linear for term in self.terms)

    @property
    def linear_part(self) -> "Sum | None":
        return Sum(self.terms, True) if any(term.linear for term in self.terms) else None

    def prepare(self, draw: dict[str, Array]) -> list[PyTree]:
        return [term.prepare(draw) for term in self.terms]

    def predict(
        self,
        params: list[PyTree],
        history: Float[Array, "batch memory n"],
        exog: Float[Array, "batch exog"],
    ) -> Float[Array, "batch n"]:
        x, pairs = regressors(history, exog), zip(self.terms, params, strict=True)
        first, *others = (t.predict(own, x) for t, own in pairs if t.linear or not self.only_linear)
        return sum(others, first)

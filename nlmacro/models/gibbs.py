"""The Gibbs sweep of any sum of terms with any error model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.models.errors.base import ErrorModel
from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.base import TermSampler
from nlmacro.sampling.runner import Draws, Sampler


class State(NamedTuple):
    terms: tuple[PyTree, ...]
    errors: PyTree


class Parts(NamedTuple):
    """`y = the sum of the terms + the errors`, standardised and padded."""

    y: Float[Any, "time n"]
    terms: tuple[TermSampler, ...]
    errors: ErrorModel
    passes: int = 1
    """How often a sweep goes through them."""

    def start(self, disperse: Disperse) -> State:
        terms = tuple(term.start(disperse) for term in self.terms)
        return State(terms, self.errors.start(disperse))

    def fitted(self, state: State) -> Float[Array, "time n"]:
        pairs = zip(self.terms, state.terms, strict=True)
        return jnp.asarray(sum(term.fitted(own) for term, own in pairs))


def sweep(key: PRNGKeyArray, state: State, parts: Parts) -> State:
    """Each term given the others, and then the errors."""

    def one_pass(number: Array, state: State) -> State:
        error_key, *keys = jax.random.split(jax.random.fold_in(key, number), len(parts.terms) + 1)
        residuals, precision = parts.y - parts.fitted(state), parts.errors.precision(state.errors)
        terms = []
        for term, term_key, old in zip(parts.terms, keys, state.terms, strict=True):
            target = residuals + term.fitted(old)
            terms.append(new := term.update(term_key, old, target, precision))
            residuals = target - term.fitted(new)
        return State(tuple(terms), parts.errors.update(error_key, state.errors, residuals))

    return jax.lax.fori_loop(0, parts.passes, one_pass, state)


def record(state: State, parts: Parts) -> dict[str, Array]:
    kept, nonlinear = parts.errors.record(state.errors), []
    for term, own in zip(parts.terms, state.terms, strict=True):
        kept |= term.record(own)
        if (values := term.nonlinear(own)) is not None:
            nonlinear.append(values)
    if nonlinear:
        variances = parts.errors.variances(state.errors)
        kept["nonlinear_share"] = nonlinear_share(jnp.asarray(sum(nonlinear)), variances)
    return kept | {"residual": (parts.y - parts.fitted(state)).astype(jnp.float32)}


def nonlinear_share(
    values: Float[Array, "time n"], variances: Float[Array, "time n"]
) -> Float[Array, " n"]:
    """The nonlinear terms' variance, as a share of theirs and the errors' together.

    Each period counts in units of its own error, so that a few wild ones do not decide it.
    """
    weights = 1 / variances
    centred = values - jnp.average(values, 0, weights)
    signal = jnp.sum(weights * centred**2, axis=0)
    return signal / (signal + jnp.sum(weights > 0, axis=0))


def pack(records: Draws, parts: Parts) -> Draws:
    for term in parts.terms:
        records = term.pack(records)
    return records


SAMPLER = Sampler(sweep, record, pack)

"""The Gibbs sweep of any sum of terms with any error model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.models.errors.base import ErrorModel
from nlmacro.models.joint_moves import draw_jointly, trade_levels
from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.base import TermSampler
from nlmacro.runtime.devices import map_independent
from nlmacro.runtime.stepping import Draws, Sampler
from nlmacro.sampling.linalg import solve_positive
from nlmacro.sampling.regression import cross_products


class State(NamedTuple):
    terms: tuple[PyTree, ...]
    errors: PyTree


class Parts(NamedTuple):
    """`y = the sum of the terms + the errors`, standardised and padded."""

    y: Float[Any, "time n"]
    terms: tuple[TermSampler, ...]
    errors: ErrorModel
    basis: Float[Any, "time column"]
    """Of the functions that do not count as nonlinear."""

    def start(self, disperse: Disperse) -> State:
        terms = tuple(term.start(disperse) for term in self.terms)
        return State(terms, self.errors.start(disperse))

    def fitted(self, state: State) -> Float[Array, "time n"]:
        pairs = zip(self.terms, state.terms, strict=True)
        return jnp.asarray(sum(term.fitted(own) for term, own in pairs))


def sweep(key: PRNGKeyArray, state: State, parts: Parts) -> State:
    """Passes through each term given the others, and then the errors.

    There are as many as the slowest term asks for. A part that asks for fewer sits some out.
    """
    passes = jnp.max(jnp.array([term.visits for term in parts.terms]))

    def one_pass(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        def if_due(part: TermSampler | ErrorModel, update: Callable, old: PyTree) -> PyTree:
            is_due = number * part.visits % passes < part.visits
            return jax.lax.cond(is_due, update, lambda same: same, old)

        def update_term(term: TermSampler, key: Array, pair: tuple[PyTree, Array]) -> tuple:
            old, residuals = pair
            target = residuals + term.fitted(old)
            new = term.update(key, old, target, precision)
            return new, target - term.fitted(new)

        def update_errors(old: PyTree) -> PyTree:
            return parts.errors.update(error_key, old, residuals)

        error_key, *keys = jax.random.split(jax.random.fold_in(key, number), len(parts.terms) + 1)
        (state, residuals), terms = carry, []
        precision = parts.errors.precision(state.errors)
        for term, term_key, old in zip(parts.terms, keys, state.terms, strict=True):
            new, residuals = if_due(term, partial(update_term, term, term_key), (old, residuals))
            terms.append(new)
        # The trade leaves the residuals as they are.
        traded = trade_levels(jax.random.fold_in(key, passes + number), parts.terms, terms)
        return State(traded, if_due(parts.errors, update_errors, state.errors)), residuals

    start = state, parts.y - parts.fitted(state)
    state, residuals = jax.lax.fori_loop(0, passes, one_pass, start)
    given = residuals, parts.errors.precision(state.errors)
    joint_key = jax.random.fold_in(key, 2 * passes)
    return state._replace(terms=draw_jointly(joint_key, parts.terms, state.terms, *given))


def record(state: State, parts: Parts) -> dict[str, Array]:
    kept, nonlinear = parts.errors.record(state.errors), []
    for term, own in zip(parts.terms, state.terms, strict=True):
        kept |= term.record(own)
        if (values := term.nonlinear(own)) is not None:
            nonlinear.append(values)
    if nonlinear:
        equations = jnp.asarray(sum(nonlinear)).T, parts.errors.variances(state.errors).T
        kept["nonlinear_share"] = map_independent(partial(_share, parts.basis), equations)
    return kept | {"residual": (parts.y - parts.fitted(state)).astype(jnp.float32)}


def _share(basis: Array, equation: tuple[Array, Array]) -> Float[Array, ""]:
    """The variance of what no line fits of the values, as a share of that and the error's together.

    Each period counts in units of its own error, so that a few wild ones do not decide it.
    """
    values, variances = equation
    gram = cross_products(basis, 1 / variances)
    curved = values - basis @ solve_positive(gram, values / variances @ basis)
    signal = jnp.sum(curved**2 / variances)
    return signal / (signal + jnp.sum(jnp.isfinite(variances)))


def pack(records: Draws, parts: Parts) -> Draws:
    for term in parts.terms:
        records = term.pack(records)
    return records


SAMPLER = Sampler(sweep, record, pack)

"""A BVAR's sweep where it is not just that of `gibbs.py`: conjugate, with gaps, or stable.

Stable draws come from the unrestricted chain, seen only when it is stable. That chain's stationary
law is the posterior restricted to those draws, whatever the sweep does.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.data.gaps import unknowns
from nlmacro.models import gibbs
from nlmacro.models.errors import common_scale
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear import Linear
from nlmacro.runtime.stepping import Sampler
from nlmacro.sampling.conjugate import ConjugatePrior, draw_parameters, update_scales
from nlmacro.sampling.missing import Cells, draw_cells
from nlmacro.sampling.outliers import update_outliers
from nlmacro.sampling.stability import is_stable
from nlmacro.simulation.contract import static

# After so many unstable sweeps in a row, a chain gives up.
MOST_TRIES = 2000


class Gaps(NamedTuple):
    cells: Cells
    series: Float[Any, "rows n"]
    """Standardised like `y`, with stand-ins."""
    offset: Float[Any, " lagged"]
    """With `Data.lag_units`, it turns the lags of `series` into standardised regressors."""
    unobserved: Int[Any, "2 cell"]

    @classmethod
    def of(cls, data: Standardised) -> Self:
        sample, scaling, lagged = data.sample, data.scaling, data.lagged.shape[1]
        found = [unknowns(*sample.observations(name)).directions for name in sample.variables]
        directions = [
            (column, own.indices[part], own.data[part])
            for column, own in enumerate(found)
            for part in map(slice, own.indptr[:-1], own.indptr[1:])
        ]
        pattern = np.zeros((len(directions), max(np.ptp(rows) for _, rows, _ in directions) + 1))
        for own, (_, rows, weights) in zip(pattern, directions, strict=True):
            own[rows - rows.min()] = weights
        places = np.array([(column, rows.min()) for column, rows, _ in directions]).T
        centres = np.tile(scaling.y_centre, sample.memory) - scaling.x_centre[:lagged]
        return cls(
            Cells.of(places[0], places[1], pattern, sample.memory, len(sample.data)),
            sample.padded(scaling.standardise_y(sample.filled)),
            centres / scaling.x_scale[:lagged],
            np.array(sample.unobserved),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    parts: gibbs.Parts
    """Its one term is linear."""
    lag_units: Float[Any, " lagged"]
    """Turns standardised coefficients into those of lags in their series' own scale."""
    conjugate: ConjugatePrior | None
    gaps: Gaps | None
    stable: bool = static()

    def completed(self, series: Float[Array, "rows n"] | None) -> gibbs.Parts:
        if self.gaps is None or series is None:
            return self.parts
        (term,), lags = self.terms, len(series) - len(self.parts.y)
        lagged = jnp.hstack([series[lags - lag : -lag] for lag in range(1, lags + 1)])
        x = term.x.at[:, : lagged.shape[1]].set(lagged * self.lag_units + self.gaps.offset)
        return self.parts._replace(y=series[lags:], terms=(dataclasses.replace(term, x=x),))

    @property
    def terms(self) -> tuple[Linear]:
        return self.parts.terms  # type: ignore[return-value]

    def slopes(self, model: gibbs.State) -> Float[Array, "n lagged"]:
        return jnp.asarray(model.terms[0].values[:, : len(self.lag_units)] * self.lag_units)


class State(NamedTuple):
    model: gibbs.State
    series: Float[Any, "rows n"] | None
    tries: Int[Any, ""]
    """The unrestricted sweeps that the last one took."""


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    if not data.stable:
        return _unrestricted(key, state, data)

    def again(carry: tuple[State, Array]) -> tuple[State, Array]:
        old = carry[0]
        new = _unrestricted(jax.random.fold_in(key, old.tries), old, data)
        return new._replace(tries=old.tries + 1), is_stable(data.slopes(new.model))

    def searching(carry: tuple[State, Array]) -> Array:
        return ~carry[1] & (carry[0].tries < MOST_TRIES)

    start = state._replace(tries=jnp.where(state.tries < MOST_TRIES, 0, state.tries))
    return jax.lax.while_loop(searching, again, (start, jnp.array(False)))[0]


def _unrestricted(key: PRNGKeyArray, state: State, data: Data) -> State:
    (model_key, gap_key), parts = jax.random.split(key), data.completed(state.series)
    if data.conjugate is None:
        model = gibbs.sweep(model_key, state.model, parts)
    else:
        model = conjugate_sweep(model_key, state.model, parts, data.conjugate)
    if data.gaps is None or state.series is None:
        return state._replace(model=model)
    errors = parts.y - parts.fitted(model), parts.errors.precision(model.errors)
    centre = data.gaps.series[: len(state.series) - len(parts.y)]
    series = draw_cells(gap_key, state.series, data.gaps.cells, data.slopes(model), *errors, centre)
    return State(model, series, state.tries)


def conjugate_sweep(
    key: PRNGKeyArray, state: gibbs.State, parts: gibbs.Parts, prior: ConjugatePrior
) -> gibbs.State:
    """Hyperparameters, covariance and coefficients given the outliers, and then those."""
    term: Any = parts.terms[0]
    scale_key, value_key, outlier_key = jax.random.split(key, 3)
    (weights,), n = parts.errors.precision(state.errors).weights, parts.y.shape[1]
    table = jnp.hstack([term.x, parts.y - term.x @ term.prior.mean.T])
    products, periods, scales = (
        table.T * weights @ table,
        jnp.sum(weights > 0),
        state.terms[0].overall,
    )
    if len(scales):
        scales = update_scales(scale_key, scales, prior, products, periods, n)
        products += prior.products(scales)
    deviation, covariance = draw_parameters(value_key, products, prior.degrees + periods, n)
    coefficients = state.terms[0]._replace(values=term.prior.mean + deviation, overall=scales)
    if (outliers := state.errors.outliers) is not None:
        given = parts.y - term.fitted(coefficients), covariance.precision, weights > 0
        outliers = update_outliers(outlier_key, outliers, *given)
    return gibbs.State((coefficients,), common_scale.State(covariance, outliers))


def record(state: State, data: Data) -> dict[str, Array]:
    kept = gibbs.record(state.model, data.completed(state.series)) | {"tries": state.tries}
    if data.gaps is not None and state.series is not None:
        kept["imputed"] = state.series[*data.gaps.unobserved]
    return kept


SAMPLER = Sampler(sweep, record)

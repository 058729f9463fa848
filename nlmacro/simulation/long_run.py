"""The slopes of a law whose mean is linear, found without knowing its form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import InSample, latent_in


class Slopes(NamedTuple):
    lags: Float[Any, "*draw n lagged"]
    covariance: Float[Any, "*draw n n"]
    miss: Float[Any, "*draw"]
    """How far the mean is from linear, at most, in standard deviations of the series."""


def slopes_of(law: Law, params: PyTree, key: PRNGKeyArray, task: InSample) -> Slopes:
    """From differences at the last history, checked on all of them and on their mirror images."""
    rows, y = jnp.asarray(task.rows), jnp.asarray(task.observed.y)
    histories, sd = task.observed.history(rows - 1, law.memory), y.std(axis=0)
    centre, steps = histories[-1], jnp.tile(sd := jnp.where(sd > 0, sd, 1), law.memory)

    def mean(history: Array, rows: Array) -> Array:
        history = jnp.broadcast_to(history, (len(rows), *centre.shape))
        return law.step(
            params, history, latent_in(law, params, rows), task.observed.exog_at(rows)
        ).mean

    at_centre, moves = mean(centre, rows), jnp.diag(steps).reshape(-1, *centre.shape)
    slopes = (mean(centre + moves, jnp.repeat(rows[-1], len(moves))) - at_centre[-1]).T / steps
    gaps = histories - centre
    linear = gaps.reshape(len(rows), -1) @ slopes.T
    misses = [mean(centre + side * gaps, rows) - at_centre - side * linear for side in (1, -2)]
    return Slopes(slopes, law.shock_covariance(params), jnp.max(jnp.abs(jnp.stack(misses)) / sd))

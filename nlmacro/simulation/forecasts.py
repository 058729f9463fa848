"""Forecast paths: unconditional, or conditioned period by period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.conditions import Conditions, impose
from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import Observed, draw_chance, latent_in, push, step_keys


class ForecastTask(NamedTuple):
    observed: Observed
    rows: Int[ArrayLike, " step"]
    """The rows to forecast, which start right after the origin."""
    conditions: Conditions | None


def recursive_path(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ForecastTask
) -> Float[Array, "step n"]:
    """One path, each period drawn given its past and that period's conditions only.

    This is the method of Pfarrhofer and Stelzer. Volatility and outliers ignore the conditions.
    """
    rows = jnp.asarray(task.rows)

    def advance(carry: tuple[Array, PyTree], step: Array) -> tuple[tuple[Array, PyTree], Array]:
        history, latent = carry
        chance_key, condition_key = step_keys(key, step)
        chance = draw_chance(law, params, chance_key[None], latent, history.shape[-1])
        gaussian = law.step(params, history, chance.latent, task.observed.exog_at(rows[step, None]))
        mean, root = gaussian.mean[0], gaussian.factor * (gaussian.scale * chance.outlier)
        normal = chance.normal[0]
        if (given := task.conditions) is not None:
            at = given.variables
            bounds = jnp.asarray(given.lower)[step], jnp.asarray(given.upper)[step]
            normal = impose(condition_key, normal, mean[at], root[at], *bounds, given.has_intervals)
        y = mean + root @ normal
        return (push(history, y[None]), chance.latent), y

    origin = rows[:1] - 1
    start = task.observed.history(origin, law.memory), latent_in(law, params, origin)
    return jax.lax.scan(advance, start, jnp.arange(len(rows)))[1]

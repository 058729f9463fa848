"""Forecast paths: unconditional, or conditioned period by period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.conditions import Conditions, impose
from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import Observed, draw_chance, latent_in, push


class ForecastTask(NamedTuple):
    observed: Observed
    rows: Int[ArrayLike, " step"]
    """The rows to forecast, which start right after the origin."""
    conditions: Conditions | None


def recursive_path(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ForecastTask
) -> Float[Array, "step n"]:
    """One path, each period drawn given its past and that period's conditions only.

    This is the method of Pfarrhofer and Stelzer. The latent state follows its unconditional law.
    """
    rows = jnp.asarray(task.rows)

    def advance(carry: tuple[Array, PyTree], step: Array) -> tuple[tuple[Array, PyTree], Array]:
        history, latent = carry
        chance_key, condition_key = jax.random.split(jax.random.fold_in(key, step))
        latent, normal = draw_chance(law, params, chance_key[None], latent, history.shape[-1])
        gaussian = law.step(params, history, latent, task.observed.exog_at(rows[step, None]))
        y = gaussian.realise(normal)[0]
        if task.conditions is not None:
            root = gaussian.factor * gaussian.scale[0]
            y = impose(condition_key, y, gaussian.mean[0], root, task.conditions, step)
        return (push(history, y[None]), latent), y

    origin = rows[:1] - 1
    start = task.observed.history(origin, law.memory), latent_in(law, params, origin)
    return jax.lax.scan(advance, start, jnp.arange(len(rows)))[1]

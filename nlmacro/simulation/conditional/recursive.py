"""The recursive method of Pfarrhofer and Stelzer (2025): no period anticipates later conditions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.gaussian import impose
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import Innovations, push, step_keys


def recursive_path(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: ReducedConstraints | None,
    future: Innovations,
) -> Float[Array, "step n"]:
    """One path, each period drawn given its past and that period's conditions only.

    Volatility and outliers ignore the conditions. Each row must lie within one period.
    """

    def advance(history: Array, inputs: tuple[Array, Innovations]) -> tuple[Array, Array]:
        step, innovations = inputs
        gaussian = law.step(params, history, innovations.latent, window.exog(step, 1))
        mean, root = gaussian.mean[0], gaussian.factor * (gaussian.scale * innovations.outlier)
        normal = innovations.normal[0]
        if constraints is not None:
            at, lower, upper = constraints.due_at(step)
            weights, key_now = jnp.asarray(constraints.weights)[at, step], step_keys(key, step)[1]
            normal = impose(
                key_now,
                normal,
                weights @ mean,
                weights @ root,
                lower,
                upper,
                constraints.has_intervals,
            )
        y = mean + root @ normal
        return push(history, y[None]), y

    return jax.lax.scan(advance, window.start(law), (window.steps, future))[1]

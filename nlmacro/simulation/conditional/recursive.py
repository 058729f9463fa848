"""The recursive method of Pfarrhofer and Stelzer (2025): no period anticipates later conditions."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.gaussian import draw_multipliers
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

    Volatility and outliers ignore the conditions. A row over several periods, such as a level where
    the path has growth, is met by the last of them alone.
    """
    weights = (
        jnp.zeros((0, *future.normal[:, 0].shape))
        if constraints is None
        else jnp.asarray(constraints.weights)
    )

    def advance(state: tuple[Array, Array], now: tuple[Array, Innovations]) -> tuple[tuple, Array]:
        (history, settled), (step, innovations) = state, now
        gaussian = law.step(params, history, innovations.latent, window.exog(step, 1))
        mean, root = gaussian.mean[0], gaussian.factor * (gaussian.scale * innovations.outlier)
        normal = innovations.normal[0]
        if constraints is not None:
            at, lower, upper = constraints.due_at(step)
            centre, loadings = settled[at] + weights[at, step] @ mean, weights[at, step] @ root
            rows = centre + loadings @ normal, centre, loadings @ loadings.T, lower, upper
            own_key = step_keys(key, step)[1]
            normal += draw_multipliers(own_key, *rows, constraints.has_intervals) @ loadings
        y = mean + root @ normal
        return (push(history, y[None]), settled + weights[:, step] @ y), y

    start = window.start(law), jnp.zeros(len(weights))
    return scan_first(window.horizon, advance, start, (window.steps, future))[1]

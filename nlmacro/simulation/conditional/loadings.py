"""In a linear law, the constrained quantities are linear in the errors of all steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window


class Loadings(NamedTuple):
    expected: Float[Array, " d"]
    """The quantities if all errors are zero."""
    by_error: Float[Array, "step d n"]
    by_shock: Float[Array, "step d n"]
    """The same for the uncorrelated shocks behind the errors, before these are scaled."""
    scale: Float[Array, "step #n"]
    """Of those shocks, outliers apart."""


def loadings_of(
    law: Law, params: PyTree, window: Window, constraints: ReducedConstraints, latents: PyTree
) -> Loadings:
    """Along one path's latent states, by the chain rule from the last condition backwards."""
    weights, start = jnp.asarray(constraints.weights), window.start(law)[0]
    d = len(weights)

    def back(state: tuple[Array, Array], now: tuple) -> tuple[tuple, tuple]:
        (of_history, constant), (step, of_step, latent) = state, now

        def mean_of(history: Array) -> tuple[Array, tuple]:
            gaussian = law.step(params, history[None], latent, window.exog(step, 1))
            return gaussian.mean[0], gaussian[1:]

        intercept, pull_back, (factor, scale) = jax.vjp(mean_of, 0 * start, has_aux=True)
        loading = of_step + of_history[:, 0]
        earlier = jax.vmap(pull_back)(loading)[0]
        earlier += jnp.pad(of_history[:, 1:], ((0, 0), (0, 1), (0, 0)))
        return (earlier, constant + loading @ intercept), (loading, loading @ factor, scale[0])

    nothing = jnp.zeros((d, *start.shape)), jnp.zeros(d)
    by_step = window.steps, weights.swapaxes(0, 1), latents
    (of_start, constant), parts = scan_first(constraints.steps, back, nothing, by_step, True)
    return Loadings(constant + jnp.tensordot(of_start, start), *parts)

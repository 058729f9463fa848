"""The closed form: in a linear Gaussian model, the conditions are linear in all future shocks.

The method is that of Waggoner and Zha (1999).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.gaussian import draw_multipliers
from nlmacro.simulation.conditional.loadings import loadings_of
from nlmacro.simulation.conditional.recursive import recursive_path
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import Innovations

# In standard deviations. Beyond it, only rounding errors let a shock reach a condition.
LARGEST_SHOCK = 1e5


def linear_path(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: ReducedConstraints,
    future: Innovations,
) -> Float[Array, "step n"]:
    """One exact path, made by shifting the normals of `future`. NaN if they cannot deliver it."""
    expected, _, by_shock, scale = loadings_of(law, params, window, constraints, future.latent)
    sd = scale * future.outlier[:, 0]

    def add_step(rows: tuple[Array, Array], now: tuple) -> tuple[tuple[Array, Array], None]:
        (free, covariance), (by_shock, sd, normal) = rows, now
        loadings = by_shock * sd
        return (free + loadings @ normal[0], covariance + loadings @ loadings.T), None

    start, by_step = (expected, jnp.zeros(2 * expected.shape)), (by_shock, sd, future.normal)
    free, covariance = scan_first(constraints.steps, add_step, start, by_step)[0]
    bounds = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    shift = draw_multipliers(key, free, expected, covariance, *bounds, constraints.has_intervals)
    shifts = scan_first(constraints.steps, lambda _, rows: (None, shift @ rows), None, by_shock)[1]
    normals = future.normal + (sd * shifts)[:, None]
    normals = jnp.where(jnp.abs(normals) < LARGEST_SHOCK, normals, jnp.nan)
    shifted = future._replace(normal=normals)
    return recursive_path(law, params, key, window, None, shifted)

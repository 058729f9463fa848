"""The closed form: in a linear Gaussian model, the conditions are linear in all future shocks.

The method is that of Waggoner and Zha (1999).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.gaussian import impose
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
    by_normal = by_shock * (scale * future.outlier[:, 0])[:, None]
    rows = expected, by_normal.swapaxes(0, 1).reshape(len(expected), -1)
    bounds = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    normals = impose(key, future.normal.ravel(), *rows, *bounds, constraints.has_intervals)
    normals = jnp.where(jnp.abs(normals) < LARGEST_SHOCK, normals, jnp.nan)
    shifted = future._replace(normal=normals.reshape(future.normal.shape))
    return recursive_path(law, params, key, window, None, shifted)

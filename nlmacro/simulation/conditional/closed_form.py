"""The closed form: in a linear Gaussian model, the conditions are linear in all future shocks.

The method is that of Waggoner and Zha (1999).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.gaussian import impose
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

    def path(normals: Array) -> Array:
        innovations = future._replace(normal=normals.reshape(future.normal.shape))
        return recursive_path(law, params, key, window, None, innovations)

    mean_path, pull_back = jax.vjp(path, jnp.zeros(future.normal.size))
    (loadings,) = jax.vmap(pull_back)(jnp.asarray(constraints.weights))
    mean = jnp.tensordot(constraints.weights, mean_path)
    bounds = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    normals = impose(key, future.normal.ravel(), mean, loadings, *bounds, constraints.has_intervals)
    return path(jnp.where(jnp.abs(normals) < LARGEST_SHOCK, normals, jnp.nan))

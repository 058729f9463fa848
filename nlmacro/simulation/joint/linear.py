"""The closed form: in a linear Gaussian model, the conditions are linear in all future shocks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.conditions import impose
from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window, recursive_path
from nlmacro.simulation.paths import Chance

# In standard deviations. Beyond it, only rounding errors let a shock reach a condition.
LARGEST_SHOCK = 1e5


def linear_path(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: Constraints,
    future: Chance,
) -> Float[Array, "step n"]:
    """One exact path, made by shifting the normals of `future`. NaN if they cannot deliver it."""

    def path(normals: Array) -> Array:
        chance = future._replace(normal=normals.reshape(future.normal.shape))
        return recursive_path(law, params, key, window, None, chance)

    mean_path, pull_back = jax.vjp(path, jnp.zeros(future.normal.size))
    (loadings,) = jax.vmap(pull_back)(jnp.asarray(constraints.weights))
    mean = jnp.tensordot(constraints.weights, mean_path)
    bounds = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    normals = impose(key, future.normal.ravel(), mean, loadings, *bounds, constraints.has_intervals)
    return path(jnp.where(jnp.abs(normals) < LARGEST_SHOCK, normals, jnp.nan))

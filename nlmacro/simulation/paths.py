"""The observed data as the engine reads it, and the pieces of a simulated step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.simulation.contract import Gaussian, Law


class Observed(NamedTuple):
    """Series and exogenous inputs from the same first row. The inputs may run further."""

    y: Float[ArrayLike, "rows n"]
    exog: Float[ArrayLike, "exog_rows exog"]

    def history(self, rows: Int[Array, " batch"], memory: int) -> Float[Array, "batch memory n"]:
        """The data up to and including each row, newest first."""
        return jnp.asarray(self.y)[rows[:, None] - jnp.arange(memory)]

    def exog_at(self, rows: Int[Array, " batch"]) -> Float[Array, "batch exog"]:
        """The inputs in each row. After their last row they stay where they were."""
        exog = jnp.asarray(self.exog)
        return exog[jnp.minimum(rows, len(exog) - 1)]


def latent_in(law: Law, params: PyTree, rows: Int[Array, " batch"]) -> PyTree:
    """The latent states in these rows of the data."""
    return jax.vmap(lambda row: law.latent_at(params, row))(rows)


def advance_all(law: Law, params: PyTree, key: PRNGKeyArray, latent: PyTree) -> PyTree:
    """A batch of latent states, a period later."""
    normals = jax.random.normal(
        key, (len(jax.tree.leaves(latent)[0]), law.innovation_count(params))
    )
    return jax.vmap(law.advance, (None, 0, 0))(params, latent, normals)


class Innovations(NamedTuple):
    """All that is random in a step."""

    latent: PyTree
    outlier: Float[Array, "batch 1"]
    normal: Float[Array, "batch n"]


def draw_innovations(
    law: Law, params: PyTree, keys: PRNGKeyArray, latent: PyTree, n: int, dtype: type = float
) -> Innovations:
    """From a key per path. The normals are drawn in `dtype`, and returned in float64."""
    (scales, log_mass), count = law.outliers(params), law.innovation_count(params)

    def random_numbers(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        latent_key, outlier_key, normal_key = jax.random.split(key, 3)
        normals = jax.random.normal(latent_key, (count,), dtype).astype(float)
        normal = jax.random.normal(normal_key, (n,), dtype).astype(float)
        return normals, jax.random.uniform(outlier_key), normal

    def of_path(latent: PyTree, normals: Array, uniform: Array, normal: Array) -> Innovations:
        rank = jnp.sum(uniform > jnp.cumsum(jnp.exp(log_mass))[:-1])
        return Innovations(law.advance(params, latent, normals), scales[rank, None], normal)

    # For one path, dispatching each round of JAX's generator takes longer than its arithmetic.
    draw = jax.vmap(random_numbers)
    numbers = as_one_kernel(draw, keys) if len(keys) == 1 else draw(keys)
    return jax.vmap(of_path)(latent, *numbers)


def step_keys(key: PRNGKeyArray, step: Int[Array, ""]) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """A forecast step's key for innovations, which all scenarios share, and for conditions."""
    innovation_key, condition_key = jax.random.split(jax.random.fold_in(key, step))
    return innovation_key, condition_key


def push(
    history: Float[Array, "*batch memory n"], newest: Float[Array, "*batch n"]
) -> Float[Array, "*batch memory n"]:
    """The history one period later."""
    return jnp.concatenate([newest[..., None, :], history[..., :-1, :]], axis=-2)


class InSample(NamedTuple):
    """Rows of the data whose one-step law is wanted."""

    observed: Observed
    rows: Int[ArrayLike, " batch"]

    def step(self, law: Law, params: PyTree) -> Gaussian:
        rows = jnp.asarray(self.rows)
        history = self.observed.history(rows - 1, law.memory)
        return law.step(params, history, latent_in(law, params, rows), self.observed.exog_at(rows))


def fitted_values(
    law: Law, params: PyTree, key: PRNGKeyArray, task: InSample
) -> Float[Array, "batch n"]:
    """The mean of each row given its past."""
    return task.step(law, params).mean


def error_factors(
    law: Law, params: PyTree, key: PRNGKeyArray, task: InSample
) -> tuple[Float[Array, "n n"], Float[Array, "batch #n"]]:
    """The factor and scales of each row's error."""
    return task.step(law, params)[1:]


def error_sds(
    law: Law, params: PyTree, key: PRNGKeyArray, task: InSample
) -> Float[Array, "batch n"]:
    """The standard deviation of each row's errors."""
    _, factor, scale = task.step(law, params)
    return jnp.sqrt(scale**2 * jnp.ones(len(factor)) @ (factor**2).T)


def shock_sds(
    law: Law, params: PyTree, key: PRNGKeyArray, task: InSample
) -> Float[Array, "batch n"]:
    """The same given the errors of the earlier variables. Every law's factor is triangular."""
    _, factor, scale = task.step(law, params)
    return scale * jnp.diag(factor)

"""An optax optimiser for coordinate ascent, whose "gradient" is the way back from a full update.

This is Anderson (1965) acceleration, in the form of Walker and Ni (2011), with a safeguard.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from nlmacro.sampling.linalg import solve_positive

LONGEST_STEP = 2.0


class AndersonState(NamedTuple):
    point: Float[Array, " d"]
    """The last one that did not lose."""
    residual: Float[Array, " d"]
    safe: Float[Array, " d"]
    """Where a unit step from it leads, which cannot lose."""
    value: Float[Array, ""]
    moves: Float[Array, "memory d"]
    changes: Float[Array, "memory d"]
    """Of the residual, with each of the last moves."""
    radius: Float[Array, ""]


def anderson(memory: int = 8) -> optax.GradientTransformationExtraArgs:
    """Step to where the last few updates, extrapolated linearly, would come to rest.

    It takes two extra arguments. If `value` has risen, the last step is replaced by a unit step.
    `hint` is where a bolder update with the same points of rest leads, and is what it extrapolates.
    """

    def init(params: PyTree) -> AndersonState:
        flat = ravel_pytree(params)[0]
        empty = jnp.zeros((memory, len(flat)))
        return AndersonState(flat, 0 * flat, flat, jnp.array(jnp.inf), empty, empty, jnp.ones(()))

    def update(
        gradient: PyTree, state: AndersonState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, AndersonState]:
        (point, unravel), unit = ravel_pytree(params), -ravel_pytree(gradient)[0]
        value, residual = extra["value"], ravel_pytree(extra["hint"])[0] - point
        known = jnp.isfinite(state.value)
        moves = jnp.vstack([known * (point - state.point), state.moves[:-1]])
        changes = jnp.vstack([known * (residual - state.residual), state.changes[:-1]])
        gram = changes @ changes.T
        gram += jnp.diag(1e-8 * jnp.diag(gram) + 1e-30)
        step = residual - solve_positive(gram, changes @ residual) @ (moves + changes)
        # Near a saddle the point of rest lies downhill, and the way out is the opposite one.
        step = jnp.where(step @ unit < 0, 2 * residual - step, step)
        step *= jnp.minimum(1, state.radius / jnp.abs(step).max())
        radius = jnp.minimum(1.5 * state.radius, LONGEST_STEP)
        onward = AndersonState(point, residual, point + unit, value, moves, changes, radius)

        radius = jnp.maximum(jnp.abs(point - state.point).max() / 2, 1e-3)
        back = state._replace(moves=0 * state.moves, changes=0 * state.moves, radius=radius)
        lost = ~(value <= state.value + 1e-10 * jnp.abs(value))
        return jax.tree.map(
            lambda *both: jnp.where(lost, *both),
            (unravel(state.safe - point), back._replace(value=jnp.array(jnp.inf))),
            (unravel(step), onward),
        )

    return optax.GradientTransformationExtraArgs(init, update)


ANDERSON = anderson()

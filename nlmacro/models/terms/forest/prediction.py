"""Predictions of stored forests, from their branches.

A condition is a comparison of a whole row of regressors, which vectorises. Walking down trees
does not.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlmacro.models.design import Scaling
from nlmacro.models.terms.forest.branches import (
    AT_ROOT,
    EXCEEDS,
    FLAG_BITS,
    Branches,
    Conditions,
    as_branches,
)
from nlmacro.runtime.padding import entry
from nlmacro.runtime.stepping import Draws

# With so many rows, it pays to stop where a draw's padding begins. With fewer, draws are often
# vectorised, and a loop of one length for all of them is quicker.
MANY_ROWS = 32
NAMES = "branch_code", "branch_threshold", "branch_weight", "branch_blocks", "branch_constant"


def with_branches(draws: Draws, trees: int) -> Draws:
    """In place of the nodes."""
    others = dict(draws)
    conditions, *rest = as_branches(others.pop("node_regressor"), others.pop("node_value"), trees)
    return others | dict(zip(NAMES, (*conditions, *rest), strict=True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForestPredictor:
    linear: ClassVar[bool] = False
    scaling: Scaling

    def prepare(self, draw: dict[str, Any]) -> Branches:
        *conditions, blocks, constant = (draw[name] for name in NAMES)
        return Branches(Conditions(*conditions), blocks, constant)

    def predict(
        self, params: Branches, x: Float[Array, "batch regressor"]
    ) -> Float[Array, "batch n"]:
        # Thresholds are float32, and the sampler compared them with regressors rounded likewise.
        rounded = self.scaling.standardise_x(x).astype(jnp.float32)
        return self.scaling.restore_y(evaluate(params, rounded))


@jax.jit  # traced once for all the places of a program that have as many rows
def evaluate(forests: Branches, x: Float[Array, "row regressor"]) -> Float[Array, "row n"]:
    """Every equation's forest on every row."""
    by_regressor = x.T

    # The total is carried in reverse. XLA would otherwise update it in place, which its older
    # emitters do without vectors, in five times the time.
    def add_block(number: Array, reverse: Float[Array, "n row"]) -> Float[Array, "n row"]:
        block, on_branch, total = entry(forests.conditions, number), jnp.array(True), reverse[::-1]
        for code, threshold, weight in zip(*block, strict=True):
            values = by_regressor.at[code >> FLAG_BITS].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            holds = (values > threshold[:, None]) == (code & EXCEEDS > 0)[:, None]
            on_branch = holds & (on_branch | (code & AT_ROOT > 0)[:, None])
            total += jnp.where(on_branch, weight[:, None], 0)
        return total[::-1]

    start = jnp.broadcast_to(forests.constant[::-1, None], (len(forests.constant), len(x)))
    count = forests.blocks if len(x) >= MANY_ROWS else len(forests.conditions.code)
    return jax.lax.fori_loop(0, count, add_block, start)[::-1].T

"""Choosing particles by their weights (Rubin, 1987), from batches that are seen only once.

A heavy particle swells the total that its weight is divided by, and so is chosen too seldom. Skare,
Bolviken and Holden (2003) divide by the total of the others instead. The bias then falls with the
square of the number of particles.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from nlmacro.sampling.interval import open_uniform


class Totals(NamedTuple):
    """Of the batches so far."""

    log_weight: Float[Array, ""]
    chances: Float[Array, ""]
    """The sum of the weights' shares, each with its correction."""
    squares: Float[Array, ""]
    """The sum of the shares' squares."""

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.array(-jnp.inf), *jnp.zeros(2))

    @property
    def effective(self) -> Float[Array, ""]:
        """The effective number of particles. NaN if none has any weight."""
        return jnp.where(self.squares > 0, 1 / self.squares, jnp.nan)


class Choice(NamedTuple):
    picks: Int[Array, " keep"]
    """Places in the batch. One past its end means that the earlier choice stays."""
    shares: Float[Array, " batch"]
    """Of all weight so far."""
    totals: Totals


def choose(
    key: PRNGKeyArray,
    totals: Totals,
    log_weight: Float[Array, " batch"],
    seen: Int[ArrayLike, ""],
    wanted: Int[ArrayLike, ""],
    keep: int,
) -> Choice:
    """With this batch, `seen` of the `wanted` particles have been made."""
    log_weight = jnp.append(log_weight, totals.log_weight)  # the earlier batches as one
    largest = jnp.maximum(log_weight.max(), jnp.finfo(float).min)
    total = jnp.sum(weights := jnp.exp(log_weight - largest))
    shares, (earlier,) = jnp.split(weights / jnp.maximum(total, 1), [len(weights) - 1])
    # The others' total is extrapolated. That fails if one has most of the weight, hence the cap.
    others = (1 - shares) * (wanted - 1) / jnp.maximum(seen - 1, 1)
    chances = shares * (1 + jnp.where(shares < others, shares / others, 1))
    all_chances = earlier * totals.chances + chances.sum()
    cumulative = jnp.tri(len(chances)) @ chances
    picks = jnp.sum(open_uniform(key, (keep, 1)) * all_chances >= cumulative, axis=1)
    squares = earlier**2 * totals.squares + shares @ shares
    return Choice(picks, shares, Totals(largest + jnp.log(total), all_chances, squares))

"""Noisy observations that stand for intervals, so that looking ahead stays Gaussian.

They are the sites of expectation propagation (Cunningham, Hennig and Lacoste-Julien, 2011).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlmacro.sampling.interval import Interval, moments
from nlmacro.sampling.linalg import solve_positive
from nlmacro.simulation.conditional.constraints import ReducedConstraints

# The slack of a bound that is idle, in variances of the quantity that it bounds.
IDLE = 1e4


class Sites(NamedTuple):
    target: Float[Array, "*component d"]
    slack: Float[Array, "*component d"]
    """The site's variance: zero for a fixed value."""


def rough_sites(mean: Array, variance: Array, constraints: ReducedConstraints) -> Sites:
    """Each row by itself, at its nearest point."""
    lower, upper = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    target = jnp.clip(mean, lower, upper)
    reach = jnp.minimum((variance / (target - mean)) ** 2, IDLE * variance)
    slack = jnp.minimum((upper - lower) ** 2 / 12, reach)
    return Sites(target, jnp.where(constraints.is_padding, 1, slack))


def refine_sites(
    mean: Array, covariance: Array, constraints: ReducedConstraints, sites: Sites
) -> Sites:
    """Give each site its interval's effect on mean and variance.

    All sites are updated at once, and damped.
    """
    lower, upper = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    (target, slack), fixed = sites, lower == upper
    precision = solve_positive(covariance + jnp.diag(slack), jnp.eye(len(mean)))
    # Each row given the targets of all the others.
    centre = target - precision @ (target - mean) / jnp.diag(precision)
    spread = jnp.sqrt(jnp.maximum(1 / jnp.diag(precision) - slack, 1e-12 * jnp.diag(covariance)))
    within = moments(Interval(lower, upper, upper - lower).standardise(centre, spread))
    left = jnp.clip(within.variance, 1e-12, 1 - 1 / IDLE)
    new_slack = spread**2 * left / (1 - left)
    new_target = centre + spread * within.mean / (1 - left)
    old_share = new_slack / (slack + new_slack)
    target = new_target + old_share * (target - new_target)
    new = Sites(target, 2 * old_share * slack)
    return jax.tree.map(partial(jnp.where, fixed | constraints.is_padding), sites, new)

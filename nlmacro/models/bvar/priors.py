"""Shrinkage priors on the lag coefficients, in standardised units.

Each gives coefficient (i, j) a Gaussian prior around `mean[i, j]`, with a standard deviation built
from half-Cauchy scales that are learnt from the data.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nlmacro.models.minnesota import autoregression_sds, random_walk_mean
from nlmacro.sampling import shrinkage
from nlmacro.sampling.shrinkage import scale_log_prior, update_scale

Scales = dict[str, Array]

OWN_TIGHTNESS, CROSS_TIGHTNESS = 0.2, 0.1


class Horseshoe(NamedTuple):
    """One scale for the whole system, times one for each coefficient."""

    mean: Float[ArrayLike, "n lagged"]

    def initial_scales(self) -> dict[str, np.ndarray]:
        return {"global_scale": np.array(0.1), "local_scale": np.ones(np.shape(self.mean))}

    def sd(self, scales: Scales) -> Float[Array, "n lagged"]:
        return scales["global_scale"] * scales["local_scale"]

    def update(self, key: PRNGKeyArray, scales: Scales, deviation: Array) -> Scales:
        old = shrinkage.Horseshoe(scales["global_scale"], scales["local_scale"])
        overall, local = shrinkage.draw_horseshoe(
            key, old, deviation**2, jnp.ones(deviation.shape, bool)
        )
        return {"global_scale": overall, "local_scale": local}

    def log_prior(self, scales: Scales) -> Float[Array, ""]:
        return scale_log_prior(scales["global_scale"]) + scale_log_prior(scales["local_scale"])


class Minnesota(NamedTuple):
    """One tightness for own lags and one for other series' lags, each divided by the lag."""

    mean: Float[ArrayLike, "n lagged"]
    pattern: Float[ArrayLike, "n lagged"]
    """The standard deviations at a tightness of one."""

    @classmethod
    def from_data(cls, lagged: np.ndarray, y: np.ndarray, unit_root: np.ndarray) -> Self:
        """Centre persistent series on a random walk, and scale by autoregressions' errors."""
        n, error_sd = y.shape[1], autoregression_sds(lagged, y)
        lags = lagged.shape[1] // n
        pattern = np.outer(error_sd, 1 / np.tile(error_sd, lags)) / np.repeat(range(1, lags + 1), n)
        return cls(random_walk_mean(lagged, y, unit_root), pattern)

    @property
    def is_own(self) -> np.ndarray:
        n, lagged = np.shape(self.mean)
        return np.arange(lagged) % n == np.arange(n)[:, None]

    def initial_scales(self) -> dict[str, np.ndarray]:
        return {
            "own_tightness": np.array(OWN_TIGHTNESS),
            "cross_tightness": np.array(CROSS_TIGHTNESS),
        }

    def sd(self, scales: Scales) -> Float[Array, "n lagged"]:
        tightness = jnp.where(self.is_own, scales["own_tightness"], scales["cross_tightness"])
        return tightness * self.pattern

    def update(self, key: PRNGKeyArray, scales: Scales, deviation: Array) -> Scales:
        width = jnp.array([OWN_TIGHTNESS, CROSS_TIGHTNESS])
        groups = np.stack([self.is_own, ~self.is_own])
        squares = jnp.sum(groups * (deviation / self.pattern) ** 2, axis=(1, 2)) / width**2
        current = jnp.stack([scales["own_tightness"], scales["cross_tightness"]]) / width
        own, cross = width * update_scale(key, current, squares, groups.sum(axis=(1, 2)))
        return {"own_tightness": own, "cross_tightness": cross}

    def log_prior(self, scales: Scales) -> Float[Array, ""]:
        own = scale_log_prior(scales["own_tightness"], OWN_TIGHTNESS)
        return own + scale_log_prior(scales["cross_tightness"], CROSS_TIGHTNESS)

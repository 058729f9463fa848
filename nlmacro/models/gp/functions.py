"""One equation's drawn functions, evaluated on a batch of inputs: waves, plus weighted kernels."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlmacro.models.gp.elementary import at_least, cosine, exp2
from nlmacro.runtime.devices import is_batched

FEATURES = 64
# Rows of the data are padded to whole vector registers. A remainder takes as long as the rest.
LANES = 32
# Adding the terms in strips of one register saves storing them, and a fifth of the time. Each strip
# is compiled apart, so that pays only for a large batch, and for a sample that is not long.
STRIP, LARGE_BATCH, MOST_PERIODS = 16, 160, 288


class Kernels(NamedTuple):
    """Of an equation's own lags, and of all other inputs: `xi * 2 ** (rate * distance)`."""

    rate: Float[Array, "*n 2"]
    xi: Float[Array, "*n 2"]
    lags: Float[Array, "*n lag time"]
    """Its own, in the data."""

    @classmethod
    def of(cls, kappa: Array, xi: Array, lags: Array) -> Self:
        return cls((-kappa / math.log(4)).astype(lags.dtype), xi.astype(lags.dtype), lags)

    def at(
        self, lags: Float[Array, "lag batch"], distance: Float[Array, "batch time"]
    ) -> list[Float[Array, "batch time"]]:
        own = sum((new[:, None] - old) ** 2 for new, old in zip(lags, self.lags, strict=True))
        distances = own, at_least(distance - own, 0)
        return [exp2(self.rate[k] * distances[k], self.xi[k]) for k in range(2)]


class Waves(NamedTuple):
    """Draws from the two kernels' priors: sums of `height * cosine(pace * turns + phase)`."""

    pace: Float[Array, "*n 2"]
    height: Float[Array, "*n 2"]
    phases: Float[Array, "*n 2 feature"]
    frequencies: Float[Array, "*n lag feature"]
    """Of its own lags, in turns at a kappa of one."""

    @classmethod
    def of(cls, kappa: Array, xi: Array, phases: Array, frequencies: Array) -> Self:
        pace, height = jnp.sqrt(kappa), jnp.sqrt(2 * xi / FEATURES)
        return cls(pace.astype(phases.dtype), height.astype(phases.dtype), phases, frequencies)

    def at(
        self, lags: Float[Array, "lag batch"], turns: Float[Array, "batch feature"]
    ) -> list[Float[Array, "batch feature"]]:
        own = sum(new[:, None] * rate for new, rate in zip(lags, self.frequencies, strict=True))
        parts = own, turns - own
        return [cosine(self.pace[k] * parts[k] + self.phases[k], self.height[k]) for k in range(2)]


class Equation(NamedTuple):
    number: Int[Array, "*n"]
    in_block: Bool[Array, "*n"] | None
    """Whether it is in the exogenous block, if there is one."""
    waves: Waves
    kernels: Kernels
    weights: Float[Array, "*n time"]

    def values(
        self,
        lags: Float[Array, "lag batch"],
        turns: Float[Array, "batch feature"],
        distance: Float[Array, "batch time"],
        which: slice,
    ) -> Float[Array, " batch"]:
        """The sum of those of its two functions that `which` picks."""
        batch, periods = distance.shape
        if batch < LARGE_BATCH or periods > MOST_PERIODS or is_batched():
            prior = sum(self.waves.at(lags, turns)[which]) @ jnp.ones(FEATURES, turns.dtype)
            return prior + sum(self.kernels.at(lags, distance)[which]) @ self.weights

        def add_waves(total: Array, phases: Array, frequencies: Array, turns: Array) -> Array:
            waves = self.waves._replace(phases=phases, frequencies=frequencies)
            return total + sum(waves.at(lags, turns)[which])

        def add_kernels(total: Array, in_data: Array, distance: Array, weights: Array) -> Array:
            kernels = self.kernels._replace(lags=in_data)
            return total + sum(kernels.at(lags, distance)[which]) * weights

        total = jnp.zeros((batch, STRIP), turns.dtype)
        total = _by_strips(add_waves, total, self.waves.phases, self.waves.frequencies, turns)
        total = _by_strips(add_kernels, total, self.kernels.lags, distance, self.weights)
        return total @ jnp.ones(STRIP, total.dtype)


def in_lanes(values: Array) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)])


def _by_strips(add: Callable[..., Array], total: Array, *arrays: Array) -> Array:
    """Along their last axis. Unrolled, so that XLA makes one kernel of all strips."""
    add = jax.jit(add)  # traced once
    for first in range(0, arrays[0].shape[-1], STRIP):
        total = add(total, *(array[..., first : first + STRIP] for array in arrays))
    return total

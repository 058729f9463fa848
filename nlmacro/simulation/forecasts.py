"""The periods of a forecast, and paths through them that are free of conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import padded_size, scan_first
from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import (
    Innovations,
    Observed,
    draw_innovations,
    latent_in,
    push,
    step_keys,
)

FEWEST_STEPS = 24
# Each step folds its number into a path's key. Numbers from here on are free for other uses.
BEYOND_STEPS = 2**30


class Window(NamedTuple):
    """The data, and the rows to forecast, which start right after the origin."""

    observed: Observed
    rows: Int[ArrayLike, " step"]
    horizon: Int[ArrayLike, ""]
    """The steps that are wanted. Any others only pad."""

    def padded(self) -> "Window":
        """With shapes that many horizons share."""
        (y, exog), steps = (
            map(np.asarray, self.observed),
            padded_size(np.size(self.rows), FEWEST_STEPS),
        )
        exog = exog[np.arange(len(y) + steps).clip(max=len(exog) - 1)]
        return Window(Observed(y, exog), np.asarray(self.rows)[0] + np.arange(steps), self.horizon)

    @property
    def steps(self) -> Int[Array, " step"]:
        return jnp.arange(jnp.size(self.rows))

    def start(self, law: Law) -> Float[Array, "1 memory n"]:
        return self.observed.history(jnp.asarray(self.rows)[:1] - 1, law.memory)

    def latent(self, law: Law, params: PyTree, paths: int) -> PyTree:
        """The latent state at the origin."""
        return latent_in(law, params, jnp.repeat(jnp.asarray(self.rows)[0] - 1, paths))

    def exog(self, step: Array, paths: int) -> Float[Array, "paths exog"]:
        return self.observed.exog_at(jnp.repeat(jnp.asarray(self.rows)[step], paths))


def draw_future(law: Law, params: PyTree, key: PRNGKeyArray, window: Window) -> Innovations:
    """All that is random in one free path, by step. Every scenario starts from the same."""

    def advance(latent: PyTree, step: Array) -> tuple[PyTree, Innovations]:
        n = jnp.shape(window.observed.y)[1]
        innovations = draw_innovations(law, params, step_keys(key, step)[0][None], latent, n)
        return innovations.latent, innovations

    return scan_first(window.horizon, advance, window.latent(law, params, 1), window.steps)[1]


def simulate_forward(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    history: Float[Array, "path memory n"],
    latent: PyTree,
    first: Int[ArrayLike, ""],
) -> Float[Array, "step path n"]:
    """Carry a batch of paths from step `first` on, free of conditions. Earlier steps are zero."""
    (paths, _, n), first = history.shape, jnp.asarray(first)

    def advance(state: tuple[Array, PyTree], step: Array) -> tuple[tuple[Array, PyTree], Array]:
        history, latent = state
        keys = jax.random.split(jax.random.fold_in(key, step), paths)
        latent, outlier, normal = draw_innovations(law, params, keys, latent, n)
        y = law.step(params, history, latent, window.exog(step, paths)).realise(outlier * normal)
        return (push(history, y), latent), y

    later = scan_first(window.horizon - first, advance, (history, latent), first + window.steps)[1]
    return jnp.roll(later, first, axis=0)

"""blackjax's No-U-Turn sampler as a sweep, with Stan's warm-up carried in the state.

The sampler is that of Hoffman and Gelman (2014).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import nuts
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

FIRST_STEP_SIZE = 0.1
DIVERGING = "diverging"


class Data(NamedTuple):
    model: PyTree
    """The second argument of the log-density."""
    stages: Int[ArrayLike, "warmup_and_one 2"]
    """For each sweep of warm-up: whether it learns the metric, and whether a window ends."""


class State(NamedTuple):
    chain: Any
    step_size: Any
    metric: Any
    sweeps: Int[Array, ""]
    diverging: Bool[Array, ""]


def with_warmup(model: PyTree, warmup: int) -> Data:
    stages = np.asarray(build_schedule(warmup), int).reshape(-1, 2)
    return Data(model, np.pad(stages, ((0, 1), (0, 0))))


@dataclasses.dataclass(frozen=True)
class Nuts:
    """Equal settings compare equal, so that compiled code is reused."""

    log_density: Callable[[dict[str, Array], Any], Array]
    target_acceptance: float
    dense: bool

    def start(self, position: dict[str, Array], data: Data) -> State:
        chain = nuts.init(position, lambda at: self.log_density(at, data.model))
        metric = mass_matrix_adaptation(not self.dense)[0](ravel_pytree(position)[0].size)
        step_size = dual_averaging_adaptation(self.target_acceptance)[0](FIRST_STEP_SIZE)
        # Without a warm-up, the average is all that is used.
        step_size = step_size._replace(log_step_size_avg=step_size.log_step_size)
        return State(chain, step_size, metric, jnp.array(0), jnp.array(False))

    def __call__(self, key: PRNGKeyArray, state: State, data: Data) -> State:
        warming_up, step_size = state.sweeps < len(jnp.asarray(data.stages)) - 1, state.step_size
        chain, info = nuts.build_kernel()(
            key,
            state.chain,
            lambda position: self.log_density(position, data.model),
            jnp.exp(jnp.where(warming_up, step_size.log_step_size, step_size.log_step_size_avg)),
            state.metric.inverse_mass_matrix,
        )
        state = state._replace(chain=chain, diverging=info.is_divergent)
        adapted = jax.lax.cond(
            warming_up, lambda: self._adapt(state, data, info.acceptance_rate), lambda: state
        )
        return adapted._replace(sweeps=state.sweeps + 1)

    def _adapt(self, state: State, data: Data, acceptance: Array) -> State:
        restart, update_step, settled_step = dual_averaging_adaptation(self.target_acceptance)
        _, update_metric, settle_metric = mass_matrix_adaptation(not self.dense)
        learns_metric, ends_window = jnp.asarray(data.stages)[state.sweeps]
        step_size, metric = update_step(state.step_size, acceptance), state.metric
        position = ravel_pytree(state.chain.position)[0]
        metric = jax.lax.cond(
            learns_metric, lambda: update_metric(metric, position), lambda: metric
        )
        step_size, metric = jax.lax.cond(
            ends_window,
            lambda: (restart(settled_step(step_size)), settle_metric(metric)),
            lambda: (step_size, metric),
        )
        return state._replace(step_size=step_size, metric=metric)


def record(state: State, data: Data) -> dict[str, Array]:
    return {**state.chain.position, DIVERGING: state.diverging}

"""One run of a method of conditioning, for one posterior draw."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.random import faster
from nlmacro.simulation.conditional.closed_form import linear_path
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.importance import Plan, sampled_paths
from nlmacro.simulation.conditional.nowcast import future_given_edge
from nlmacro.simulation.conditional.recursive import recursive_path
from nlmacro.simulation.conditional.scales import ScaleProposal
from nlmacro.simulation.conditional.smc.filter import particle_paths
from nlmacro.simulation.conditional.smc.step import SMCInfo
from nlmacro.simulation.conditional.structural import driven, largest_shock
from nlmacro.simulation.contract import Law, PosteriorLaw, static
from nlmacro.simulation.forecasts import BEYOND_STEPS, Window, draw_future
from nlmacro.simulation.wrapped import FlooredLaw

Method = Literal["recursive", "closed form", "importance", "smc"]


class Edge(NamedTuple):
    """The ragged edge before a structural scenario. Elsewhere it is among the constraints."""

    values: Float[ArrayLike, "ragged n"]
    settled: Int[ArrayLike, ""]
    """The first steps, in which a named shock would move one of them."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForecastTask:
    """It is padded, so that most edits of a scenario change none of its shapes and settings."""

    window: Window
    constraints: ReducedConstraints | None
    floor: Float[ArrayLike, "step n"]
    """Minus infinity where there is none. The constraints are on the values before it acts."""
    edge: Edge | None
    plan: Plan | None
    """Of the importance sampler."""
    candidates: int = static()
    """The futures to choose among, given the `edge`."""
    method: Method = static()
    particles: int = static()
    """Of the filter."""
    keep: int = static()
    """The paths to take from one run."""
    pairs: int = static()
    """If not zero, the mean of so many pairs of antithetic runs is wanted."""


class Run(NamedTuple):
    paths: Float[ArrayLike, "*run keep step n"]
    info: SMCInfo
    matched: ScaleProposal | None = None
    """The proposal that the importance sampler's particles suggest."""


def one_run(
    floorless: PosteriorLaw,
    params: PyTree,
    key: PRNGKeyArray,
    task: ForecastTask,
    impacts: Array | None = None,
    sign: Array | int = 1,
) -> Run:
    window, constraints = task.window, task.constraints
    law: Law = floorless if task.method == "closed form" else FlooredLaw(floorless, task.floor)
    if task.plan:
        assert constraints is not None
        value_key, own_key = jax.random.split(faster(key))
        given = jax.random.fold_in(own_key, sign > 0), window, constraints.realise(value_key, sign)
        paths, info, matched = sampled_paths(law, params, *given, task.plan, task.keep)
        return Run(jnp.maximum(paths, task.floor), info, matched)
    if task.edge is None:
        future, candidates = draw_future(law, params, key, window), jnp.array(jnp.inf)
        future = future._replace(normal=sign * future.normal)
    else:
        edge = task.edge.values, task.candidates, sign
        future, candidates = future_given_edge(law, params, key, window, *edge)
    if impacts is not None:
        settled = 0 if task.edge is None else task.edge.settled
        law, params, future = driven(law, params, impacts, future, settled)
    value_key, own_key = jax.random.split(jax.random.fold_in(key, BEYOND_STEPS))
    constraints = constraints and constraints.realise(faster(value_key), sign)
    info = SMCInfo(jnp.array(jnp.inf), jnp.array(False))
    if constraints is None or task.method == "recursive":
        paths = recursive_path(law, params, key, window, constraints, future)[None]
    elif task.method == "closed form":
        paths = linear_path(law, params, faster(own_key), window, constraints, future)[None]
    else:
        own_key = jax.random.fold_in(faster(own_key), sign > 0)
        sizes = task.particles, task.keep
        paths, info = particle_paths(law, params, own_key, window, constraints, *sizes)
    if impacts is not None:
        largest, effective = largest_shock(law, params, window, paths[0]), info.effective
        info = info._replace(largest_shock=largest, effective=jnp.minimum(effective, candidates))
    return Run(jnp.maximum(paths, task.floor), info)


def mean_of_runs(
    law: PosteriorLaw,
    params: PyTree,
    key: PRNGKeyArray,
    task: ForecastTask,
    impacts: Array | None = None,
) -> Run:
    """Its one path is the mean."""

    def run(number: Array) -> Run:
        pair_key, sign = jax.random.fold_in(key, number // 2), 1 - 2 * (number % 2)
        paths, info, matched = one_run(law, params, pair_key, task, impacts, sign)
        return Run(jnp.mean(paths, axis=0, keepdims=True), info, matched)

    numbers, has_particles = jnp.arange(2 * task.pairs), task.method in ("importance", "smc")
    runs = jax.lax.map(run, numbers) if has_particles else jax.vmap(run)(numbers)
    mean = jax.tree.map(lambda by_run: by_run.mean(axis=0), runs)
    return Run(mean.paths, mean.info._replace(undefined=jnp.any(runs.info.undefined)), mean.matched)


def run_without_named_shocks(
    floorless: PosteriorLaw, params: PyTree, key: PRNGKeyArray, task: ForecastTask, impacts: Array
) -> Float[Array, "step n"]:
    floored, window = FlooredLaw(floorless, task.floor), task.window
    law, params, future = driven(
        floored, params, impacts, draw_future(floored, params, key, window)
    )
    path = recursive_path(law, params, key, window, None, future._replace(normal=0 * future.normal))
    return jnp.maximum(path, task.floor)

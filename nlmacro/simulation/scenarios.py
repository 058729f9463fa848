"""Choosing how to meet a scenario's conditions, and doing so for every posterior draw."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.draws import Posterior, Sources, map_draws
from nlmacro.simulation.driven import driven, largest_shock
from nlmacro.simulation.forecasts import Window, draw_future, recursive_path
from nlmacro.simulation.joint.linear import linear_path
from nlmacro.simulation.joint.particles import Health, particle_paths

# When a posterior draw serves many paths, one run gives up to one path for so many particles.
PARTICLES_PER_PATH = 16


class Plan(NamedTuple):
    """A scenario, and how to meet it."""

    posterior: Posterior
    window: Window
    constraints: Constraints | None
    joint: bool
    particles: int
    impacts: Float[np.ndarray, "simulation shock n"] | None
    """Of the only shocks that may move."""

    @property
    def method(self) -> str:
        given, law = self.constraints, self.posterior.law
        if given is None or not self.joint:
            return "recursive"
        # In a structural scenario the volatility is given; otherwise it must not be random.
        gaussian = self.impacts is not None or (law.steady and not self.posterior.has_outliers)
        if given.tangled or not gaussian:
            return "particles"
        if law.linear:
            return "linear"
        shocks = np.shape(given.weights)[2] if self.impacts is None else self.impacts.shape[1]
        return "recursive" if given.leaves_no_choice(shocks) else "particles"

    @property
    def shares_runs(self) -> bool:
        """Whether one run can give many paths: nothing may be drawn once for the whole run."""
        if self.method != "particles" or self.constraints is None:
            return False
        return self.impacts is None and not self.constraints.is_uncertain


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Task:
    window: Window
    constraints: Constraints | None
    method: str = static()
    particles: int = static()
    keep: int = static()
    """The paths to take from one run."""
    pairs: int = static()
    """If not zero, the mean of so many pairs of mirrored runs is wanted."""


def scenario_paths(
    plan: Plan, count: int | None, seed: int
) -> tuple[Float[np.ndarray, "path step n"], Health]:
    """Paths, and the health of the particles behind each."""
    run, place, keep, runs = _deal(plan, count)
    paths, health = _map(plan, _one_run, keep, 0, runs, seed)
    return paths[run, place], Health(*(by_run[run] for by_run in health))


def path_sources(plan: Plan, count: int | None) -> Sources:
    """Of the paths of `scenario_paths`."""
    return plan.posterior.sources(count)._replace(run=_deal(plan, count)[0])


def _deal(plan: Plan, count: int | None) -> tuple[np.ndarray, np.ndarray, int, int]:
    """Each path's run and its place in it, the paths that a run gives, and the number of runs."""
    size, selected = plan.posterior.size, plan.posterior.select(count)
    cycle = np.arange(len(selected)) // size
    most = max(plan.particles // PARTICLES_PER_PATH, 1) if plan.shares_runs else 1
    keep = int(min(cycle[-1] + 1, most))
    run = np.arange(len(selected)) if keep == 1 else cycle // keep * size + selected
    runs = len(selected) if keep == 1 else int(cycle[-1] // keep + 1) * size
    return run, cycle % keep, keep, runs


def scenario_means(
    plan: Plan, count: int | None, paths: int, seed: int
) -> tuple[Float[np.ndarray, "draw step n"], Health]:
    """For each draw, the mean of so many paths or more, in pairs that mirror their shocks."""
    pairs = -(-paths // 2)
    if plan.shares_runs:
        pairs = -(-pairs // plan.particles)
    keep = plan.particles if plan.shares_runs else 1
    return _map(plan, _mean_of_runs, keep, pairs, count, seed)


def paths_without_named_shocks(
    plan: Plan, count: int | None, seed: int
) -> Float[np.ndarray, "path step n"]:
    """The free paths of this seed, with the shocks of `plan.impacts` set to zero."""
    return map_draws(
        _without_named_shocks,
        plan.posterior,
        plan.window,
        each=plan.impacts,
        count=count,
        seed=seed,
    )


def _map(
    plan: Plan, simulate: Callable[..., PyTree], keep: int, pairs: int, count: int | None, seed: int
) -> PyTree:
    given, method = plan.constraints, plan.method
    task = _Task(plan.window, given, method, plan.particles * (method == "particles"), keep, pairs)
    # Accept-reject takes very unequal times, which a vectorised chunk would all wait for.
    uneven = method == "linear" and given and given.has_intervals and np.size(given.lower) > 8
    chunk = 1 if pairs or uneven or method == "particles" else None
    return map_draws(
        simulate, plan.posterior, task, each=plan.impacts, count=count, seed=seed, chunk=chunk
    )


def _one_run(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: _Task,
    impacts: Array | None = None,
    sign: Array | int = 1,
) -> tuple[Float[Array, "keep step n"], Health]:
    window, constraints = task.window, task.constraints
    future = draw_future(law, params, key, window)
    future = future._replace(normal=sign * future.normal)
    if impacts is not None:
        law, params, future = driven(law, params, impacts, future)
    # Each step has taken its number from `key`; the next one is free.
    value_key, own_key = jax.random.split(jax.random.fold_in(key, len(window.steps)))
    constraints = constraints and constraints.realise(value_key, sign)
    health = Health(jnp.array(jnp.inf), jnp.array(False))
    if constraints is None or task.method == "recursive":
        paths = recursive_path(law, params, key, window, constraints, future)[None]
    elif task.method == "linear":
        paths = linear_path(law, params, own_key, window, constraints, future)[None]
    else:
        own_key = jax.random.fold_in(own_key, sign > 0)
        sizes = task.particles, task.keep
        paths, health = particle_paths(law, params, own_key, window, constraints, *sizes)
    if impacts is not None:
        health = health._replace(largest_shock=largest_shock(law, params, window, paths[0]))
    return paths, health


def _without_named_shocks(
    law: Law, params: PyTree, key: PRNGKeyArray, window: Window, impacts: Array
) -> Float[Array, "step n"]:
    law, params, future = driven(law, params, impacts, draw_future(law, params, key, window))
    return recursive_path(law, params, key, window, None, future._replace(normal=0 * future.normal))


def _mean_of_runs(
    law: Law, params: PyTree, key: PRNGKeyArray, task: _Task, impacts: Array | None = None
) -> tuple[Float[Array, "step n"], Health]:
    def run(number: Array) -> tuple[Array, Health]:
        pair_key, sign = jax.random.fold_in(key, number // 2), 1 - 2 * (number % 2)
        paths, health = _one_run(law, params, pair_key, task, impacts, sign)
        return paths.mean(axis=0), health

    numbers = jnp.arange(2 * task.pairs)
    means, health = jax.lax.map(run, numbers) if task.particles else jax.vmap(run)(numbers)
    effective, undefined, largest, ancestors = map(jnp.asarray, health)
    overall = Health(effective.mean(), undefined.any(), largest.mean(), ancestors.mean())
    return means.mean(axis=0), overall

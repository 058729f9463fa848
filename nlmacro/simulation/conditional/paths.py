"""Choosing how to meet a scenario's conditions, and doing so for every posterior draw."""

import dataclasses
import math
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.conditional.closed_form import linear_path
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.nowcast import future_given_edge
from nlmacro.simulation.conditional.recursive import recursive_path
from nlmacro.simulation.conditional.smc.filter import particle_paths
from nlmacro.simulation.conditional.smc.step import SMCInfo
from nlmacro.simulation.conditional.structural import driven, largest_shock
from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.draws import Posterior, Sources, map_draws
from nlmacro.simulation.forecasts import Window, draw_future

# Where there are more paths than posterior draws, a run of the filter gives several: at most its
# particles divided by this.
PARTICLES_PER_PATH = 16

Impacts = Float[np.ndarray, "simulation shock n"] | None
"""In a structural scenario: those of the only shocks that may move."""


class Edge(NamedTuple):
    """The ragged edge before a structural scenario. Elsewhere it is among the constraints."""

    values: Float[ArrayLike, "ragged n"]
    settled: Int[ArrayLike, ""]
    """The first steps, in which a named shock would move one of them."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForecastTask:
    window: Window
    constraints: ReducedConstraints | None
    floor: Float[ArrayLike, "step n"] | None
    """If the law is that of shadow values."""
    edge: Edge | None
    candidates: int = static()
    """The futures to choose among, given the `edge`."""
    method: Literal["recursive", "closed form", "smc"] = static()
    particles: int = static()
    shares_runs: bool = static()
    """Whether one run of the filter can give many paths: nothing is drawn once for all of it."""
    keep: int = static()
    """The paths to take from one run."""
    pairs: int = static()
    """If not zero, the mean of so many pairs of antithetic runs is wanted."""

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        window: Window,
        constraints: ReducedConstraints | None,
        impacts: Impacts,
        joint: bool,
        particles: int,
        floor: np.ndarray | None = None,
        edge: Edge | None = None,
    ) -> Self:
        """By an exact method where there is one, and otherwise by the particle filter."""
        law, candidates = posterior.law, 0
        if edge is not None:
            is_exact = len(np.asarray(edge.values)) == 1 and law.homoskedastic
            candidates = particles if joint and (not is_exact or posterior.has_outliers) else 1
        task = cls(window, constraints, floor, edge, candidates, "recursive", 0, False, 1, 0)
        if constraints is None or not joint:
            return task
        # In a structural scenario the volatility is given; otherwise it must not be random.
        gaussian = impacts is not None or (law.homoskedastic and not posterior.has_outliers)
        if gaussian and not constraints.dependent:
            if law.linear:
                return dataclasses.replace(task, method="closed form")
            shocks = np.shape(constraints.weights)[2] if impacts is None else impacts.shape[1]
            if constraints.leaves_no_choice(shocks):
                return task
        shares_runs = impacts is None and not constraints.is_uncertain
        return dataclasses.replace(task, method="smc", particles=particles, shares_runs=shares_runs)

    @property
    def chunk(self) -> int | None:
        """Accept-reject takes very unequal times, which a vectorised chunk would all wait for."""
        given = self.constraints
        uneven = given is not None and given.has_intervals and np.size(given.lower) > 8
        alone = self.pairs or self.method == "smc" or (self.method == "closed form" and uneven)
        alone = alone or self.candidates > 1
        return 1 if alone else None


def conditional_paths(
    posterior: Posterior, task: ForecastTask, impacts: Impacts, count: int, seed: int
) -> tuple[Float[np.ndarray, "path step n"], SMCInfo, Sources]:
    """So many paths, with the particles and the posterior draw behind each."""
    size, sources = posterior.size, posterior.sources(count)
    cycle = np.arange(count) // size
    most = max(task.particles // PARTICLES_PER_PATH, 1) if task.shares_runs else 1
    keep, runs = int(min(cycle[-1] + 1, most)), count
    if keep > 1:
        sources = sources._replace(run=cycle // keep * size + sources.draw)
        runs = int(cycle[-1] // keep + 1) * size
    task = dataclasses.replace(task, keep=keep)
    paths, info = map_draws(
        _one_run, posterior, task, each=impacts, count=runs, seed=seed, chunk=task.chunk
    )
    return paths[sources.run, cycle % keep], SMCInfo(*(own[sources.run] for own in info)), sources


def conditional_means(
    posterior: Posterior, task: ForecastTask, impacts: Impacts, count: int, seed: int, paths: int
) -> tuple[Float[np.ndarray, "draw step n"], SMCInfo, Sources]:
    """For each draw, the mean of so many paths or more, in antithetic pairs."""
    keep = task.particles if task.shares_runs else 1
    task = dataclasses.replace(task, keep=keep, pairs=math.ceil(paths / (2 * keep)))
    means, info = map_draws(
        _mean_of_runs, posterior, task, each=impacts, count=count, seed=seed, chunk=task.chunk
    )
    return means, info, posterior.sources(count)


def paths_without_named_shocks(
    posterior: Posterior, window: Window, impacts: Float[np.ndarray, "path shock n"], seed: int
) -> Float[np.ndarray, "path step n"]:
    """The free paths of this seed, with the named shocks set to zero."""
    return map_draws(
        _without_named_shocks, posterior, window, each=impacts, count=len(impacts), seed=seed
    )


def _one_run(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: ForecastTask,
    impacts: Array | None = None,
    sign: Array | int = 1,
) -> tuple[Float[Array, "keep step n"], SMCInfo]:
    window, constraints = task.window, task.constraints
    if task.edge is None:
        future, candidates = draw_future(law, params, key, window), jnp.array(jnp.inf)
        future = future._replace(normal=sign * future.normal)
    else:
        given = task.edge.values, task.candidates, sign
        future, candidates = future_given_edge(law, params, key, window, *given)
    if impacts is not None:
        settled = 0 if task.edge is None else task.edge.settled
        law, params, future = driven(law, params, impacts, future, settled)
    # Each step has taken its number from `key`; the next one is free.
    value_key, own_key = jax.random.split(jax.random.fold_in(key, len(window.steps)))
    constraints = constraints and constraints.realise(value_key, sign)
    info = SMCInfo(jnp.array(jnp.inf), jnp.array(False))
    if constraints is None or task.method == "recursive":
        paths = recursive_path(law, params, key, window, constraints, future)[None]
    elif task.method == "closed form":
        paths = linear_path(law, params, own_key, window, constraints, future)[None]
    else:
        own_key = jax.random.fold_in(own_key, sign > 0)
        sizes = task.particles, task.keep
        paths, info = particle_paths(law, params, own_key, window, constraints, *sizes)
    if impacts is not None:
        largest, effective = largest_shock(law, params, window, paths[0]), info.effective
        info = info._replace(largest_shock=largest, effective=jnp.minimum(effective, candidates))
    return paths if task.floor is None else jnp.maximum(paths, task.floor), info


def _without_named_shocks(
    law: Law, params: PyTree, key: PRNGKeyArray, window: Window, impacts: Array
) -> Float[Array, "step n"]:
    law, params, future = driven(law, params, impacts, draw_future(law, params, key, window))
    return recursive_path(law, params, key, window, None, future._replace(normal=0 * future.normal))


def _mean_of_runs(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ForecastTask, impacts: Array | None = None
) -> tuple[Float[Array, "step n"], SMCInfo]:
    def run(number: Array) -> tuple[Array, SMCInfo]:
        pair_key, sign = jax.random.fold_in(key, number // 2), 1 - 2 * (number % 2)
        paths, info = _one_run(law, params, pair_key, task, impacts, sign)
        return paths.mean(axis=0), info

    numbers = jnp.arange(2 * task.pairs)
    means, info = jax.lax.map(run, numbers) if task.particles else jax.vmap(run)(numbers)
    effective, undefined, largest, ancestors = map(jnp.asarray, info)
    overall = SMCInfo(effective.mean(), undefined.any(), largest.mean(), ancestors.mean())
    return means.mean(axis=0), overall

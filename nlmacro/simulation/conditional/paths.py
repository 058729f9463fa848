"""Choosing how to meet a scenario's conditions, and doing so for every posterior draw."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlmacro.runtime.compiling import Workload
from nlmacro.runtime.padding import padded_to
from nlmacro.simulation.conditional import pilot
from nlmacro.simulation.conditional.candidates import candidates_for, choose_paths
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.importance import BATCH, Plan
from nlmacro.simulation.conditional.runs import (
    Edge,
    ForecastTask,
    Method,
    Run,
    mean_of_runs,
    one_run,
    run_without_named_shocks,
)
from nlmacro.simulation.conditional.scales import ScaleProposal
from nlmacro.simulation.conditional.smc.step import SMCInfo
from nlmacro.simulation.draws import Posterior, Sources, map_draws
from nlmacro.simulation.forecasts import Window

# Of the filter, if the user gives no number. It takes the second if that lifts the effective ones
# out of this range. Below it, no affordable number would do.
USUAL_PARTICLES, MORE_PARTICLES, TOO_FEW_EFFECTIVE = 200, 800, (5, 20)
# Where there are more paths than posterior draws, a run gives several: at most its particles
# divided by this.
PARTICLES_PER_PATH = 16
# The importance sampler's bias falls with its effective particles. With so many, or two thirds of
# the root of the number of paths, it is below the paths' Monte Carlo error.
ENOUGH_EFFECTIVE = 30
# Below this share of effective particles the filter does better. The second holds where the user
# has fixed their number.
LEAST_EFFICIENCY = 0.12, 0.3
# Each of its particles factorises the covariance of all rows, made of so many products at most.
MOST_ROWS, MOST_PRODUCTS = 128, 2**23
# Up to so many, the importance sampler's products are tiny.
FEW_SERIES = 12
# With one seed for all pilots, the proposal and its particles do not change with the user's.
PILOT_SEED = 2**31 - 1

Impacts = Float[np.ndarray, "simulation shock n"] | None
"""In a structural scenario: those of the only shocks that may move."""


class Simulated(NamedTuple):
    values: Float[np.ndarray, "path step n"]
    info: SMCInfo
    sources: Sources
    particles: int
    """Of each run."""


@dataclasses.dataclass(frozen=True)
class Conditioned:
    """A posterior under a scenario."""

    posterior: Posterior
    window: Window
    constraints: ReducedConstraints | None
    floor: Float[np.ndarray, "step n"] | None
    impacts: Impacts = None
    edge: Edge | None = None
    joint: bool = True
    particles: int | None = None
    """None leaves it to a pilot."""
    enforce: Callable[[np.ndarray], np.ndarray] = np.asarray
    """It turns the paths that miss the conditions by more than rounding into NaN."""

    def paths(self, count: int, seed: int) -> Simulated:
        size, sources = self.posterior.size, self.posterior.sources(count)
        cycle = np.arange(count) // size
        keep, runs = int(min(cycle[-1] + 1, self._most_paths // PARTICLES_PER_PATH or 1)), count
        if keep > 1:
            sources = sources._replace(run=cycle // keep * size + sources.draw)
            runs = int(cycle[-1] // keep + 1) * size
        wanted = max(ENOUGH_EFFECTIVE, 2 * math.isqrt(count) // 3, PARTICLES_PER_PATH * keep)
        options = candidates_for(count * np.size(self._task.floor))
        (paths, info, _), particles = self._tuned_runs(keep, 0, wanted, runs, seed, options)
        info = SMCInfo._make(np.asarray(own)[sources.run] for own in info)
        by_option = np.reshape(paths, (runs, -1, keep, *np.shape(paths)[2:])).swapaxes(0, 1)
        candidates, given = by_option[:, sources.run, cycle % keep], self.constraints
        # Candidates share an uncertain value. Its error would stay, so no one gain would be right.
        if len(candidates) == 1 or given is None or given.is_uncertain:
            return Simulated(candidates[0], info, sources, particles)
        is_free = ~padded_to(given.is_fixed, candidates.shape[2:])
        chosen, removed = choose_paths(candidates, is_free, sources.chain, seed)
        return Simulated(chosen, info, sources._replace(variance_removed=removed), particles)

    def means(self, count: int, seed: int, paths: int) -> Simulated:
        """For each draw, the mean of so many paths or more, in antithetic pairs."""
        keep = self._most_paths
        pairs, wanted = math.ceil(paths / (2 * keep)), max(ENOUGH_EFFECTIVE, keep)
        (means, info, _), particles = self._tuned_runs(keep, pairs, wanted, count, seed)
        return Simulated(np.asarray(means)[:, 0], info, self.posterior.sources(count), particles)

    def paths_without_named_shocks(self, seed: int) -> Float[np.ndarray, "path step n"]:
        """The free paths of this seed, with the named shocks set to zero."""
        assert self.impacts is not None
        task = dataclasses.replace(self._task, constraints=None, method="recursive", particles=0)
        given = run_without_named_shocks, self.posterior, task
        paths = map_draws(*given, each=self.impacts, count=len(self.impacts), seed=seed)
        return np.asarray(paths)[:, : np.size(self.window.rows)]

    @cached_property
    def _method(self) -> Method:
        """An exact one where there is one, and otherwise the filter."""
        law, given, impacts = self.posterior.law, self.constraints, self.impacts
        if given is None or not self.joint:
            return "recursive"
        # In a structural scenario the volatility is given; otherwise it must not be random.
        gaussian = impacts is not None or (law.homoskedastic and not self.posterior.has_outliers)
        if gaussian and not given.dependent:
            if law.linear and self.floor is None:
                return "closed form"
            shocks = np.shape(given.weights)[2] if impacts is None else impacts.shape[1]
            if given.leaves_no_choice(shocks):
                return "recursive"
        return "smc"

    @property
    def _most_paths(self) -> int:
        """Of one run. It gives only one if anything is drawn once for all its particles."""
        is_uncertain = self.constraints is not None and self.constraints.is_uncertain
        if self._method != "smc" or self.impacts is not None or is_uncertain:
            return 1
        return self.particles or USUAL_PARTICLES

    @cached_property
    def _task(self) -> ForecastTask:
        window, particles, candidates = self.window.padded(), self.particles or USUAL_PARTICLES, 0
        steps, n = np.size(window.rows), np.shape(window.observed.y)[1]
        constraints = self.constraints and self.constraints.padded(steps)
        floor = padded_to(np.zeros((0, n)) if self.floor is None else self.floor, (steps,), -np.inf)
        if self.edge is not None:
            is_exact = len(np.asarray(self.edge.values)) == 1 and self.posterior.law.homoskedastic
            is_random = self.joint and (not is_exact or self.posterior.has_outliers)
            candidates = particles if is_random else 1
        settings = candidates, self._method, particles * (self._method == "smc"), 1, 0
        return ForecastTask(window, constraints, floor, self.edge, None, *settings)

    def _tuned_runs(
        self, keep: int, pairs: int, wanted: int, count: int, seed: int, options: int = 1
    ) -> tuple[Run, int]:
        """Also their particles. `wanted` is the number of effective ones.

        Importance sampling gives so many `options` for each path to `keep`.
        """
        task = dataclasses.replace(self._task, keep=keep, pairs=pairs)
        with_options = dataclasses.replace(task, keep=options * keep)
        if plan := self._plan(with_options, wanted):
            runs = self._runs(_sampling(with_options, plan), count, seed)
            # Weights with a long tail look better in a pilot than they are.
            is_efficient = _effective(runs, 0.25) >= LEAST_EFFICIENCY[0] / 2 * plan.particles
            if is_efficient and self._are_precise(np.asarray(runs.paths)[:, 0]):
                return runs, plan.particles
        runs = self._runs(task, count, seed)
        fewest, enough = TOO_FEW_EFFECTIVE
        may_grow = task.method == "smc" and self.particles is None
        if may_grow and fewest <= _effective(runs, 0.5) < enough:
            larger = dataclasses.replace(task, particles=MORE_PARTICLES)
            trial = self._runs(larger, count, seed, every=max(count // pilot.RUNS, 1))
            # A smaller gain means weights with a long tail. It would only hide their warning.
            if _effective(trial, 0.5) >= enough:
                return self._runs(larger, count, seed), MORE_PARTICLES
        return runs, task.particles or task.candidates

    def _are_precise(self, paths: Float[np.ndarray, "path step n"]) -> bool:
        """Importance sampling meets all conditions at once. An explosive draw costs it digits."""
        finite = paths[np.isfinite(paths).all(axis=(1, 2))]
        return not np.isnan(self.enforce(finite)).any()

    def _plan(self, task: ForecastTask, wanted: int) -> Plan | None:
        """Of importance sampling in the filter's place, if that suits the law and the scenario."""
        given, has_linear_part = task.constraints, self.posterior.law.linear_part is not None
        if task.method != "smc" or given is None or self.impacts is not None or not has_linear_part:
            return None
        (d, steps, _), (scales, innovations) = np.shape(given.weights), self.posterior.random_errors
        is_large = d > MOST_ROWS or d**2 * steps * max(innovations, 1) > MOST_PRODUCTS
        if is_large or given.dependent or not given.can_be_met_when_due():
            return None
        is_nonlinear = not self.posterior.law.linear or self.floor is not None

        def trial(proposal: ScaleProposal) -> tuple[np.ndarray, ScaleProposal]:
            plan = Plan(proposal, pilot.PARTICLES, is_nonlinear, is_trial=True)
            _, info, matched = self._runs(_sampling(task, plan), pilot.RUNS, PILOT_SEED)
            assert matched is not None
            return np.asarray(info.effective), matched

        enough = 1 if self.particles else wanted / BATCH
        proposal, efficiency = pilot.fit_proposal(trial, steps, scales, innovations, enough)
        if efficiency < LEAST_EFFICIENCY[self.particles is not None]:
            return None
        particles = self.particles or BATCH * math.ceil(wanted / efficiency / BATCH)
        return Plan(proposal, particles, is_nonlinear)

    def _runs(self, task: ForecastTask, count: int, seed: int, every: int = 1) -> Run:
        horizon = np.size(self.window.rows)
        runs: Run = map_draws(
            mean_of_runs if task.pairs else one_run,
            self.posterior,
            task,
            each=self.impacts,
            count=count,
            every=every,
            seed=seed,
            in_turn=task.method != "recursive" or task.pairs > 0 or task.candidates > 1,
            is_quick=task.method != "smc" and not task.pairs,
            workload=self._workload(task),
            trim=lambda runs: runs._replace(paths=runs.paths[:, :, :horizon]),
        )
        return runs

    def _workload(self, task: ForecastTask) -> Workload:
        if task.method == "smc" or task.candidates > 1 or self.posterior.law.linear_part is None:
            return Workload.LARGE_BATCHES
        is_small = np.shape(task.floor)[1] <= FEW_SERIES
        return Workload.FEW_SERIES if task.plan and is_small else Workload.SINGLE_PATHS


def _sampling(task: ForecastTask, plan: Plan) -> ForecastTask:
    return dataclasses.replace(task, method="importance", plan=plan, particles=0)


def _effective(runs: Run, level: float) -> float:
    return float(np.quantile(np.nan_to_num(np.asarray(runs.info.effective)), level))

"""A question about the future: checked once, then put to the engine."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import (
    InputError,
    SimulationWarning,
    check_choice,
    check_count,
    check_seed,
    warn,
)
from nlmacro.results import delivery, requests
from nlmacro.results.demands import Demands, demands_of, doubt_units
from nlmacro.results.scenario import Scenario
from nlmacro.results.tables import finite_draws
from nlmacro.sampling.memory import check_memory
from nlmacro.simulation.draws import Posterior, Sources
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.joint.particles import Health
from nlmacro.simulation.scenarios import Plan, path_sources, scenario_means, scenario_paths

FEWEST_EFFECTIVE_PARTICLES = 10


class Simulated(NamedTuple):
    """Paths or their means, and what lies behind each."""

    draws: xr.DataArray
    effective_particles: xr.DataArray
    effective_ancestors: xr.DataArray
    sources: Sources


@dataclasses.dataclass(frozen=True)
class Question:
    sample: Sample
    demands: Demands
    plan: Plan
    count: int | None
    seed: int
    refusal: InputError | None
    """To raise if a path fails, where only earlier shocks could deliver a condition."""

    @classmethod
    def checked(
        cls,
        posterior: Posterior,
        sample: Sample,
        scenario: Scenario | None,
        horizon: int,
        origin: object,
        exog: object,
        draws: int | None,
        seed: int,
        method: str = "joint",
        particles: int = 200,
    ) -> Self:
        check_choice("method", method, ["joint", "recursive"])
        if not isinstance(scenario, Scenario | None):
            raise InputError(f"`scenario` must be a Scenario, not {type(scenario).__name__}.")
        scenario, joint = scenario or Scenario(), method == "joint"
        count, seed = requests.draw_count(draws), check_seed(seed)
        particles = check_count("particles", particles, 8)
        check_forecast_size(
            sample, scenario, check_count("horizon", horizon), count or posterior.size, particles
        )
        rows = requests.forecast_rows(sample, horizon, origin)
        window = Window(requests.observed_through(sample, rows, exog), rows)
        demands = demands_of(scenario, sample, rows, nowcast=origin is None)
        if not joint:
            delivery.check_recursive(demands)
        constraints, shocks, impacts, refusal = demands.constraints, scenario._shocks, None, None
        if shocks and constraints:
            found = [shock._identify(posterior, sample, count, seed) for shock in shocks]
            impacts = np.stack([shock.impacts for shock in found], axis=1)
            delivery.check_distinct(shocks, impacts, sample)
            if late := delivery.not_on_impact(constraints, impacts, sample, rows):
                in_time = joint and posterior.law.linear and not constraints.tangled
                refusal = delivery.undeliverable(shocks, late, in_time)
                if not in_time:
                    raise refusal
        doubt_units(demands, sample)
        plan = Plan(posterior, window, constraints, joint, particles, impacts)
        return cls(sample, demands, plan, count, seed, refusal)

    def paths(self) -> Simulated:
        values, health = scenario_paths(self.plan, self.count, self.seed)
        return self._labelled(values, health, path_sources(self.plan, self.count), "paths")

    def means(self, paths: int) -> Simulated:
        """Each draw's mean of so many paths."""
        values, health = scenario_means(self.plan, self.count, paths, self.seed)
        return self._labelled(values, health, self.plan.posterior.sources(self.count), "draws")

    def check_delivery(self) -> None:
        """Raise the refusal, unless earlier shocks can deliver."""
        self._delivered(scenario_paths(self.plan, self.count, self.seed)[0], "paths")

    def _delivered(self, values: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The values with their conditions exact, and which draws have their named shocks."""
        values = self.demands.enforce(values, self.sample.data.to_numpy())
        identified = None
        if (impacts := self.plan.impacts) is not None:
            identified = np.isfinite(impacts).all(axis=(1, 2))
            failed = np.isnan(values[identified]).any(axis=(1, 2))
            # To drop these paths would select among the other shocks, and so move them.
            if self.refusal and failed.any():
                raise delivery.out_of_reach(self.refusal, failed, what)
        return values, identified

    def _labelled(
        self, values: np.ndarray, health: Health, sources: Sources, what: str
    ) -> Simulated:
        sample, (values, identified) = self.sample, self._delivered(values, what)
        kept = finite_draws(values, what, identified)
        effective, undefined, largest, ancestors = (np.asarray(by_draw)[kept] for by_draw in health)
        delivery.doubt_large_shocks(largest, what)
        _warn_of_trouble(effective, ancestors, undefined, self.plan.particles)
        time = sample.timeline.labels(np.asarray(self.plan.window.rows))
        labels = {"draw": kept, "time": time, "variable": sample.variables}
        return Simulated(
            xr.DataArray(values[kept], labels),
            xr.DataArray(effective, {"draw": kept}),
            xr.DataArray(ancestors, {"draw": kept}),
            sources,
        )


def check_forecast_size(
    sample: Sample, scenario: Scenario, horizon: int, paths: int, particles: int
) -> None:
    cells = horizon * len(sample.variables)
    conditioned = 8 * cells * (cells + 4 * particles) * bool(scenario._conditions)
    advice = "Ask for fewer `draws`, periods or `particles`."
    check_memory(24 * cells * paths + conditioned, "This forecast", advice)


def _warn_of_trouble(
    effective: np.ndarray, ancestors: np.ndarray, undefined: np.ndarray, particles: int
) -> None:
    if (typical := np.median(effective)) < FEWEST_EFFECTIVE_PARTICLES:
        warn(
            f"The particles have degenerated: a typical path rests on {typical:.1f} of "
            f"{particles}, with {np.median(ancestors):.1f} effective ancestors in the first "
            "period, so early periods may anticipate later conditions too little. The scenario is "
            "far from what the model expects, or the model's mean is too rough to steer by. Raise "
            "`particles` until `effective_ancestors` grows and the results settle. For a forest "
            "alone under many tight conditions, that can take over 100 times as many: fit "
            '`BARTVAR(linear="minnesota")` instead.',
            SimulationWarning,
        )
    if undefined.any():
        warn(
            f"For {undefined.sum()} of {len(undefined)} paths, some particles exploded or left the "
            "domain of the mean function. Those paths are also conditioned on not doing so.",
            SimulationWarning,
        )

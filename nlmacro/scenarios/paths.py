"""From constraints, through the engine, to labelled paths."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from nlmacro.errors import ModelWarning, SimulationWarning, warn
from nlmacro.results.tables import finite_draws
from nlmacro.scenarios import feasibility
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.plausibility import warn_if_in_other_units
from nlmacro.simulation.conditional.paths import Conditioned
from nlmacro.simulation.conditional.runs import Edge
from nlmacro.simulation.draws import Posterior, Sources
from nlmacro.structural.together import driving_impacts

FEWEST_EFFECTIVE_PARTICLES = 10
LARGE_SHOCK, NOTABLE_SHARE = 10, 0.05


class Paths(NamedTuple):
    """Paths or their means, and what lies behind each."""

    draws: xr.DataArray
    sources: Sources
    effective_particles: xr.DataArray
    effective_ancestors: xr.DataArray


def feasible_impacts(
    posterior: Posterior, constraints: Constraints, options: Options
) -> tuple[Posterior, np.ndarray | None]:
    """Check that the constraints can be met. Returns any named shocks' draws and impacts."""
    impacts = None
    if options.method == "recursive":
        feasibility.check_recursive(constraints)
    if constraints.shocks and constraints.reduced:
        given = posterior, constraints.sample, options.draws, options.seed
        posterior, impacts = driving_impacts(constraints.shocks, *given)
        linear_and_joint = posterior.law.linear and options.method == "joint"
        feasibility.check_shocks(constraints, impacts, linear_and_joint)
    warn_if_in_other_units(constraints)
    return posterior, impacts


def simulate(
    posterior: Posterior,
    constraints: Constraints,
    impacts: np.ndarray | None,
    options: Options,
    mean_of: int = 0,
) -> Paths:
    """A path for each draw, or its mean of so many."""
    sample, joint, what = constraints.sample, options.method == "joint", "paths"
    edge = None
    if constraints.edge is not None and impacts is not None:
        edge = Edge(constraints.edge, np.array(feasibility.settled_steps(constraints, impacts)))
    conditions = constraints.window, constraints.for_engine, constraints.floor, impacts, edge
    conditioned = Conditioned(posterior, *conditions, joint, options.particles, constraints.enforce)
    given = options.draws, options.seed
    if mean_of:
        (values, info, sources, particles), what = conditioned.means(*given, mean_of), "draws"
    else:
        values, info, sources, particles = conditioned.paths(*given)
    values, identified = constraints.enforce(values), None
    if impacts is not None:
        feasibility.check_paths(constraints, impacts, values, what)
        identified = np.isfinite(impacts).all(axis=(1, 2))
    kept = finite_draws(values, what, identified)
    effective, undefined, largest, ancestors = (np.asarray(by_draw)[kept] for by_draw in info)
    _warn_if_large_shocks(largest, what)
    _warn_if_degenerate(effective, ancestors, undefined, particles)
    time = sample.timeline.labels(constraints.future)
    return Paths(
        xr.DataArray(values[kept], {"draw": kept, "time": time, "variable": sample.variables}),
        sources,
        xr.DataArray(effective, {"draw": kept}),
        xr.DataArray(ancestors, {"draw": kept}),
    )


def _warn_if_large_shocks(largest: np.ndarray, what: str) -> None:
    if (share := np.mean(largest > LARGE_SHOCK)) > NOTABLE_SHARE:
        warn(
            f"{share:.0%} of the {what} need a named shock of over {LARGE_SHOCK} standard "
            "deviations, far beyond what the model has seen. Name more shocks, or ask less.",
            ModelWarning,
        )


def _warn_if_degenerate(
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

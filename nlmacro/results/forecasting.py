"""Running the engine on a forecast request, and checking what comes back."""

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import SimulationWarning, warn
from nlmacro.results.forecast import Forecast
from nlmacro.results.scenario import Scenario
from nlmacro.results.tables import (
    finite_draws,
)
from nlmacro.simulation.conditions import Conditions
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.forecasts import ForecastTask, recursive_path
from nlmacro.simulation.joint.constraints import Constraints
from nlmacro.simulation.joint.particles import Health
from nlmacro.simulation.joint.paths import joint_paths
from nlmacro.simulation.paths import Observed

FEWEST_EFFECTIVE_PARTICLES = 10


def simulate_forecast(
    posterior: Posterior,
    sample: Sample,
    observed: Observed,
    rows: np.ndarray,
    scenario: Scenario,
    method: str,
    *,
    count: int | None,
    particles: int,
    seed: int,
) -> Forecast:
    """Run the engine on a checked request, and label its paths."""
    lower, upper = scenario._bounds(sample, rows)
    conditions = Conditions.from_bounds(lower, upper)
    if conditions is None or method == "recursive":
        task = ForecastTask(observed, rows, conditions)
        paths = map_draws(recursive_path, posterior, task, count=count, seed=seed)
        health = None
    else:
        constraints = Constraints.from_bounds(lower, upper)
        paths, health = joint_paths(
            posterior, observed, rows, constraints, count=count, particles=particles, seed=seed
        )
    paths = _onto_bounds(paths, lower, upper, sample.data.to_numpy())
    kept = finite_draws(paths, "paths")
    effective = np.full(len(kept), np.inf) if health is None else _checked(health, kept, particles)
    labels = {"time": sample.timeline.labels(rows), "variable": sample.variables}
    return Forecast(
        xr.DataArray(paths[kept], {"draw": kept, **labels}),
        xr.DataArray(effective, {"draw": kept}),
        sample.data.iloc[: rows[0]],
        xr.Dataset({"lower": (list(labels), lower), "upper": (list(labels), upper)}, labels),
        method,
    )


def _checked(health: Health, kept: np.ndarray, particles: int) -> np.ndarray:
    """The effective particles behind the kept paths, after warning about any trouble."""
    effective, undefined = (np.asarray(by_path)[kept] for by_path in health)
    if (typical := np.median(effective)) < FEWEST_EFFECTIVE_PARTICLES:
        warn(
            f"The particles have degenerated: a typical path rests on {typical:.1f} of "
            f"{particles}, so early periods anticipate later conditions too little. The scenario "
            "is far from what the model expects. Raise `particles` until the results settle.",
            SimulationWarning,
        )
    if undefined.any():
        warn(
            f"For {undefined.sum()} of {len(kept)} paths, some particles exploded or left the "
            "domain of the mean function. Those paths are also conditioned on not doing so.",
            SimulationWarning,
        )
    return effective


def _onto_bounds(
    paths: np.ndarray, lower: np.ndarray, upper: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Remove rounding errors from the conditions. A path that misses one by more becomes NaN."""
    met = paths.clip(lower, upper)
    size = np.abs(paths).max(axis=1, keepdims=True) + np.abs(data).max(axis=0)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(met - paths) <= 1e-6 * size, met, np.nan)

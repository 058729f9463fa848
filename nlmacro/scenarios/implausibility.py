"""How far a scenario lies from what the model expects."""

from typing import NamedTuple

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, collected_warnings
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.feasibility import not_on_impact
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.paths import feasible_impacts, simulate
from nlmacro.scenarios.scenario import Scenario, check_conditioned
from nlmacro.simulation.conditional.paths import Conditioned
from nlmacro.simulation.draws import Posterior

REFERENCE_PATHS = 4000
PATHS_PER_CONDITION = 20


class Implausibility(NamedTuple):
    """The result of `Fit.implausibility`."""

    distance: float
    """From the baseline's mean to the nearest path that meets the scenario, in standard deviations
    of the baseline: a Mahalanobis distance."""
    binding: int
    """The conditions that this path meets with nothing to spare."""
    tail_share: float
    """The share of baseline paths that are as far from the mean, in those conditions."""


def implausibility(
    posterior: Posterior, sample: Sample, scenario: Scenario, options: Options
) -> Implausibility:
    """In a structural scenario, the yardstick is the variation that the named shocks cause."""
    check_conditioned(scenario)
    stressed = Constraints.of(scenario, sample, options)
    if stressed.edge is not None:
        raise InputError(
            "The implausibility of a structural scenario is not measured on ragged data. Pass "
            f"origin='{sample.data.index[-1]}' to start from the last complete period."
        )
    with collected_warnings():  # they would repeat those of the scenario
        free = Constraints.of(Scenario(floors=scenario.floors), sample, options)
    posterior, impacts = feasible_impacts(posterior, stressed, options)
    if (reduced := stressed.reduced) is None:
        return Implausibility(0.0, 0, 1.0)
    weights, lower, upper = map(np.asarray, (reduced.weights, reduced.lower, reduced.upper))
    if options.draws < (needed := PATHS_PER_CONDITION * len(lower)):
        raise InputError(f"{len(lower)} conditions need `draws` of at least {needed}.")
    paths = simulate(posterior, free, None, options).draws
    values = np.tensordot(paths, weights, ((1, 2), (1, 2)))
    centre = values.mean(axis=0)
    deviations = values - centre
    if impacts is not None:
        if not_on_impact(stressed, impacts):  # this raises, unless earlier shocks can deliver
            simulate(posterior, stressed, impacts, options)
        driven = Conditioned(posterior, stressed.window, None, stressed.floor, impacts)
        idle = driven.paths_without_named_shocks(options.seed)[paths["draw"]]
        deviations = values - np.tensordot(idle, weights, ((1, 2), (1, 2)))
        deviations = deviations[np.isfinite(deviations).all(axis=1)]
    sd = deviations.std(axis=0)
    unknown = sd > 1e-12 * np.abs(centre)  # the others are observed, or always at a floor
    if never_met := np.sum(~unknown & ~np.isclose(centre, centre.clip(lower, upper))):
        return Implausibility(np.inf, int(never_met), 0.0)
    if not unknown.any():
        return Implausibility(0.0, 0, 1.0)
    gaps = (np.stack([lower, upper]) - centre)[:, unknown] / sd[unknown]
    return _distance(deviations[:, unknown] / sd[unknown], *gaps)


def _distance(deviations: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Implausibility:
    """From zero to a box, in the metric of standardised (path, condition) deviations."""
    from scipy.optimize import lsq_linear

    def whitener(chosen: np.ndarray) -> np.ndarray:
        correlation = np.atleast_2d(np.cov(deviations[:, chosen].T))
        # The ridge admits conditions that are combinations of others.
        return np.linalg.inv(np.linalg.cholesky(correlation + 1e-10 * np.eye(chosen.sum())))

    box = lower, np.maximum(upper, np.nextafter(lower, np.inf))
    white = whitener(np.ones(len(lower), bool))
    nearest = lsq_linear(white, np.zeros(len(lower)), box, method="bvls", max_iter=100 * len(lower))
    if not (binding := nearest.active_mask != 0).any():
        return Implausibility(0.0, 0, 1.0)
    distance = float(np.linalg.norm(white @ nearest.x))
    usual = np.linalg.norm(deviations[:, binding] @ whitener(binding).T, axis=1)
    return Implausibility(distance, int(binding.sum()), float(np.mean(usual >= distance)))

"""Fitting the importance sampler's proposal on a few posterior draws.

This is the cross-entropy method (Rubinstein and Kroese, 2004): each round's proposal matches the
weighted particles of the round before.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from nlmacro.simulation.conditional.importance import BATCH
from nlmacro.simulation.conditional.scales import ScaleProposal

RUNS, PARTICLES = 32, BATCH
FEWEST_ROUNDS, MOST_ROUNDS = 2, 6
# A round must raise the efficiency by this factor for another to follow.
GAIN = 1.1
# No outlier may become so rare that its weight would be huge. So this share of the mass stays
# that of the first round, in which each step holds one with the second probability.
DEFENSIVE_SHARE, FIRST_PROBABILITY = 0.08, 0.25

Trial = Callable[[ScaleProposal], tuple[Float[np.ndarray, " run"], ScaleProposal]]
"""From a proposal to each run's effective particles, and the proposal that matches them."""


def fit_proposal(
    trial: Trial, steps: int, scales: int, innovations: int, enough: float
) -> tuple[ScaleProposal, float]:
    """The best that was tried, and its share of effective particles in the worse draws.

    A share beyond `enough` would save no particles.
    """
    first = np.ones((steps, scales)) * FIRST_PROBABILITY / max(scales - 1, 1)
    first[:, 0] = 1 - first[:, 1:].sum(axis=1)
    proposal = best = ScaleProposal(first, np.zeros((steps, innovations)))
    highest = 0.0
    for number in range(MOST_ROUNDS if scales > 1 or innovations else 1):
        effective, (mass, shift) = trial(proposal)
        efficiency = float(np.quantile(np.nan_to_num(effective), 0.25)) / PARTICLES
        is_stuck = number >= FEWEST_ROUNDS and efficiency < GAIN * highest
        if efficiency > highest:
            best, highest = proposal, efficiency
        if is_stuck or GAIN * highest > 1 or (number and highest >= enough):
            break
        proposal = ScaleProposal(
            DEFENSIVE_SHARE * first + (1 - DEFENSIVE_SHARE) * np.mean(mass, axis=0),
            _beyond_chance(np.asarray(shift)),
        )
    return best, highest


def _beyond_chance(shifts: Float[np.ndarray, "run step innovation"]) -> np.ndarray:
    """Their mean, shrunk by its standard error: hundreds of idle shifts would spoil the weights."""
    mean, chance = shifts.mean(axis=0), 2 * shifts.var(axis=0) / len(shifts)
    return np.asarray(mean * (1 - chance / np.maximum(mean**2, chance + 1e-300)))

"""Warming up and running the smooth-transition VAR's chains, and its evidence."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from nlmacro.errors import InputError, ModelWarning, warn
from nlmacro.models.st import sampler
from nlmacro.models.st.conjugate import Design, Point, condition
from nlmacro.models.st.sampler import Data, PointPrior
from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.parallel import in_parallel
from nlmacro.runtime.runner import Schedule, run_chains
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.exploration import Batch, explore, importance_batch
from nlmacro.sampling.priors import ScalarPrior
from nlmacro.sampling.proposal import Proposal

# Each sweep of warm-up buys so many evaluations for exploring, and a tenth of a real sweep.
EVALUATIONS_PER_SWEEP = 3
PRESENT_SHARE, WIDE_SHARE = 0.05, 0.02
RARE_SHARE = 0.01
SURVEY_DRAWS, EVIDENCE_BATCHES = 500, 16


class Explorations(NamedTuple):
    """Each chain's own search from the prior. All chains then propose what any has found."""

    points: Float[np.ndarray, "chain point d"]
    prior: PointPrior

    @classmethod
    def of(cls, data: Data, schedule: Schedule) -> "Explorations":
        def of_chain(chain: int) -> np.ndarray:
            key = jax.random.fold_in(jax.random.key(schedule.seed), 2**31 + chain)
            centre, spread = data.prior.bulk
            budget = EVALUATIONS_PER_SWEEP * schedule.warmup
            return explore(_density, jax.device_put(data[:2]), key, centre, spread, budget)

        if not data.prior.free:
            return cls(np.zeros((schedule.chains, 1, 0)), data.prior)
        return cls(np.array(in_parallel(of_chain, range(schedule.chains))), data.prior)

    def proposal(self, present: float, wide: float) -> Proposal | None:
        if not self.prior.free:
            return None
        centre, spread = self.prior.bulk
        return Proposal.around(np.concatenate(self.points), centre, spread, present, wide)


def sample(data: Data, schedule: Schedule, progress: bool) -> Iterator[tuple[Draws, float]]:
    """Each round's draws, and the share of the unrestricted posterior within the restrictions."""
    found = Explorations.of(data, schedule)
    data = data._replace(proposal=found.proposal(PRESENT_SHARE, WIDE_SHARE))
    starts, schedule = found.points[:, -1], schedule._replace(warmup=max(schedule.warmup // 10, 10))
    if data.restrictions is None:
        yield from ((draws, 1.0) for draws in _run(data, starts, schedule, progress))
        return

    counting = data._replace(enforced=np.array(False))
    short = Schedule(SURVEY_DRAWS, 20, 1, len(starts), schedule.seed)
    survey = next(_run(counting, starts, short, False))
    passing = survey["passing"]
    if not passing.any():
        raise InputError(
            f"None of {passing.size * sampler.SURVEY_TRIES:,} draws from the unrestricted "
            "posterior meets the restrictions. Drop a sign that the data contradict, or with "
            "stable=True take differences of series that trend."
        )
    if passing.mean() < RARE_SHARE:
        warn(
            f"Only {passing.mean():.2%} of the unrestricted posterior meets the restrictions, so "
            "the data speak against them, and the chains will be slow. Trending series in levels "
            "are seldom stable.",
            ModelWarning,
        )
    likely = survey["free"][passing > 0]
    starts = likely[np.linspace(0, len(likely) - 1, len(starts)).astype(int)]
    for draws in _run(data, starts, schedule, progress):
        if not draws["passing"].all():
            raise InputError(
                f"Only {passing.mean():.2%} of the draws meet the restrictions, and a chain had "
                "found none by the end of its warm-up. Raise `warmup`, or restrict less."
            )
        yield draws, float(passing.mean())


def log_evidence(data: Data, seed: int, known: Point) -> tuple[float, float]:
    """Without restrictions, and its standard error, by importance sampling.

    It proposes around a new search's points, and around `known` draws, whose modes it might miss.
    """
    found = Explorations.of(data, Schedule(1, 1000, 1, 2, seed))
    pairs = [
        (p, at) for p, at in zip(data.prior.parts, known, strict=True) if isinstance(p, ScalarPrior)
    ]
    if pairs:
        with jax.enable_x64(True):
            free = np.transpose([prior.free(np.ravel(draws)) for prior, draws in pairs])
        spread = np.linspace(0, len(free) - 1, found.points.shape[1]).astype(int)
        found = found._replace(points=np.vstack([found.points, free[None, spread]]))
    proposal = found.proposal(0, 0.1)
    if proposal is None:
        with jax.enable_x64(True):
            return float(_density(np.zeros(0), data[:2])[1]), 0.0

    def batch(number: int) -> Batch:
        key = jax.random.fold_in(jax.random.key(seed), number)
        return importance_batch(_density, jax.device_put(data[:2]), key, proposal)

    batches = in_parallel(batch, range(EVIDENCE_BATCHES))
    log_weights = np.concatenate([b.log_prior + b.log_likelihood - b.log_proposal for b in batches])
    weights = np.nan_to_num(np.exp(log_weights - np.nanmax(log_weights)))
    se = weights.std() / weights.mean() / np.sqrt(len(weights))
    return float(np.nanmax(log_weights) + np.log(weights.mean())), float(se)


def _run(data: Data, starts: np.ndarray, schedule: Schedule, progress: bool) -> Iterator[Draws]:
    with jax.enable_x64(True):
        states = [compiled(sampler.first_state)(None, start, data) for start in starts]
    return run_chains(sampler.SAMPLER, states, data, schedule, progress)


def _density(free: Array | np.ndarray, model: tuple[Design, PointPrior]) -> tuple[Array, Array]:
    design, prior = model
    return prior.log_density(free), condition(prior.point_at(free), design).log_evidence

"""Running the smooth-transition VAR's chains, and integrating over where they went."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.errors import InputError
from nlmacro.models.st import sampler
from nlmacro.models.st.sampler import Data, Position
from nlmacro.sampling.archive import ARCHIVE_SIZE
from nlmacro.sampling.compiling import compiled
from nlmacro.sampling.parallel import in_parallel
from nlmacro.sampling.runner import Draws, Schedule, run_chains

IMPORTANCE_DRAWS, BATCHES = 4000, 4


def run(data: Data, schedule: Schedule, progress: bool = False, enforced: bool = True) -> Draws:
    data = data._replace(enforced=np.array(enforced), warmup=np.array(schedule.warmup))  # type: ignore[arg-type]
    with jax.enable_x64(True):
        keys = jax.random.split(
            jax.random.fold_in(jax.random.key(schedule.seed), 2**31), schedule.chains
        )
        starts = [compiled(sampler.first_state)(None, key, data) for key in keys]
    return run_chains(sampler.SAMPLER, starts, data, schedule, progress)


def survey(data: Data, seed: int) -> Draws:
    """A short run that ignores the restrictions, and only counts the draws that meet them."""
    return run(data, Schedule(draws=256, warmup=400, thin=1, chains=2, seed=seed), enforced=False)


def run_restricted(data: Data, schedule: Schedule, progress: bool) -> tuple[Draws, float]:
    """Also the share of the unrestricted posterior that meets the restrictions."""
    passing = survey(data, schedule.seed)["passing"]
    if not passing.any():
        raise InputError(
            f"None of {passing.size * sampler.SURVEY_TRIES:,} draws from the unrestricted "
            "posterior meets the restrictions. Drop a sign that the data contradict, or with "
            "stable=True take differences of series that trend."
        )
    draws = run(data, schedule, progress)
    if not draws["passing"].all():
        raise InputError(
            f"Only {passing.mean():.2%} of the draws meet the restrictions, and a chain had found "
            "none by the end of its warm-up. Raise `warmup`, or restrict less."
        )
    return draws, float(passing.mean())


def log_evidence(data: Data, free: Float[np.ndarray, "draw d"], seed: int) -> tuple[float, float]:
    """And its standard error, by importance sampling around draws of the unrestricted posterior."""
    archive = free[np.linspace(0, len(free) - 1, ARCHIVE_SIZE).astype(int)]

    def batch(number: int) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), number)
        return compiled(_log_weights)(IMPORTANCE_DRAWS // BATCHES, key, archive, data)

    log_weights = np.concatenate(in_parallel(batch, range(BATCHES)))
    weights = np.exp(log_weights - log_weights.max())
    se = weights.std() / weights.mean() / np.sqrt(len(weights))
    return float(log_weights.max() + np.log(weights.mean())), float(se)


def _log_weights(count: int, key: PRNGKeyArray, archive: Array, data: Data) -> Array:
    if not data.prior.free:
        return Position.at(archive[0], data.design, data.prior).log_density[None]
    proposal = data.prior.proposal(archive, jnp.ones(len(archive), bool), jnp.array([0.8, 0, 0.2]))

    def log_weight(key: PRNGKeyArray) -> Array:
        free = proposal.draw(key, archive[0])
        log_density = Position.at(free, data.design, data.prior).log_density
        return log_density - proposal.log_density(archive[0], free)

    return jax.lax.map(log_weight, jax.random.split(key, count))

"""Geweke's joint-distribution test, on many short independent chains.

Draw parameters from the prior, and data given them. Alternating a sweep with fresh data must leave
that joint distribution as it is. The chains are independent, so the standard errors are exact. The
priors are simulated here with SciPy, from the paper's formulas and not from the package.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from nlmacro.runtime.random import seed_key
from nlmacro.sampling.shrinkage import Horseshoe
from nlmacro.sampling.volatility import Dynamics, Volatility
from tests.montecarlo import critical, z_scores


def drift_of(sweep, data, statistics, prior_states, rounds):
    """The largest |z| of any statistic's change, and the bound that a correct sampler keeps.

    `sweep(key, state, y)` is the sampler, and `data(key, state)` draws y.
    """

    def chain(start):
        key, state = start

        def round_(state, key):
            data_key, sweep_key = jax.random.split(key)
            y = data(data_key, state)
            new = sweep(sweep_key, state, y)
            return new, (statistics(state, y), statistics(new, y))

        before, after = jax.lax.scan(round_, state, jax.random.split(key, rounds))[1]
        return after[-1] - before[0]

    keys = jax.random.split(seed_key(0), len(jax.tree.leaves(prior_states)[0]))
    z = z_scores(jax.jit(lambda starts: jax.lax.map(chain, starts))((keys, prior_states)), 0.0)
    assert np.isfinite(z).all()
    return np.abs(z).max(), critical(z.size)


def volatility_draws(rng, shape, periods, level, stochastic=True):
    """From the GP-VAR paper's prior, around these levels."""
    if not stochastic:
        return Volatility(np.repeat(level[..., None], periods, -1), level, None)
    persistence = 2 * rng.beta(25, 5, shape) - 1
    variance = stats.invgamma.rvs(3, scale=0.2, size=shape, random_state=rng)
    path = [rng.normal(0, np.sqrt(variance / (1 - persistence**2)))]
    for _ in range(periods - 1):
        path.append(rng.normal(persistence * path[-1], np.sqrt(variance)))
    return Volatility(level[..., None] + np.stack(path, -1), level, Dynamics(persistence, variance))


def volatility_statistics(state):
    found = [state.level, state.level**2, state.path, state.path**2]
    if state.dynamics is not None:
        persistence, variance = state.dynamics
        deviation = state.path - state.level
        news = (deviation[1:] - persistence * deviation[:-1]) ** 2 / variance
        first = deviation[0] ** 2 * (1 - persistence**2) / variance
        found += [persistence, persistence**2, jnp.log(variance), jnp.log(variance) ** 2]
        found += [news.mean(), first]
    return jnp.hstack(found)


def horseshoe_draws(rng, chains, used):
    """Scales, and coefficients that are zero where not `used`."""
    overall = np.abs(rng.standard_cauchy((chains, *used.shape[:-1])))
    local = np.where(used, np.abs(rng.standard_cauchy((chains, *used.shape))), 1)
    return Horseshoe(overall, local), used * rng.normal(0, overall[..., None] * local)

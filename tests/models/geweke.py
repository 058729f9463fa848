"""Geweke's joint-distribution test, on many short independent chains.

Draw parameters from the prior, and data given them. Alternating a sweep with fresh data must leave
that joint distribution as it is. The chains are independent, so the standard errors are exact. The
priors are simulated here with SciPy, from the paper's formulas and not from the package.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from nlmacro.models.noise import Noise
from nlmacro.sampling import covariance, equations, outliers
from nlmacro.sampling.shrinkage import Horseshoe
from nlmacro.sampling.volatility import Dynamics, Volatility
from tests.montecarlo import critical, z_scores


def noise_prior(rng, chains, periods, scale, with_outliers):
    n = len(scale)
    mixing = stats.invgamma.rvs(0.5, scale=1 / scale**2, size=(chains, n), random_state=rng)
    standard = stats.invwishart.rvs(2 + n - 1, np.eye(n), size=chains, random_state=rng)
    root = np.sqrt(4 / mixing)
    matrix = standard * root[:, :, None] * root[:, None, :]
    state = covariance.Covariance(matrix, np.linalg.inv(matrix), mixing)
    if not with_outliers:
        return Noise(state, None)
    probability = rng.beta(1, 50, chains)
    hit = rng.random((chains, periods)) < probability[:, None]
    scales = np.where(hit, rng.integers(2, 7, hit.shape), 1.0)
    return Noise(state, outliers.Outliers(scales, probability))


def draw_data(key, fitted, noise):
    errors = jax.random.normal(key, fitted.shape) @ jnp.linalg.cholesky(noise.covariance.matrix).T
    return fitted + (errors if noise.outliers is None else errors * noise.outliers.scale[:, None])


def noise_statistics(noise, residuals):
    matrix = noise.covariance.matrix
    sd = jnp.sqrt(jnp.diag(matrix))
    scale = jnp.ones(len(residuals)) if noise.outliers is None else noise.outliers.scale
    shocks = residuals / scale[:, None]
    correlation = matrix[0, 1] / sd[0] / sd[1]
    found = [
        jnp.log(sd),
        jnp.log(noise.covariance.mixing),
        jnp.tanh(jnp.log(noise.covariance.mixing * sd**2)),
        correlation,
        correlation**2,
        jnp.log(jnp.sum(shocks @ noise.covariance.precision * shocks)),
        jnp.log(jnp.sum(shocks**2, axis=0) / sd**2),
        jnp.tanh(correlation * jnp.mean(shocks[:, 0] * shocks[:, 1]) / sd[0] / sd[1]),
    ]
    if noise.outliers is not None:
        probability = noise.outliers.probability
        found += [probability, jnp.mean(scale), jnp.mean(scale == 2), probability * jnp.mean(scale)]
    return jnp.hstack(found)


def drift(sweep, fitted, mean_statistics, prior_states, rounds):
    """The largest |z| of any statistic's change, and the bound that a correct sampler keeps.

    `sweep(key, state, y)` is the sampler, and `fitted(state)` the mean of the data.
    """

    def statistics(state, y):
        residuals = y - fitted(state)
        return jnp.hstack([noise_statistics(state.noise, residuals), mean_statistics(state, y)])

    def data(key, state):
        return draw_data(key, fitted(state), state.noise)

    return drift_of(sweep, data, statistics, prior_states, rounds)


def drift_of(sweep, data, statistics, prior_states, rounds):
    """The same for any errors: `data(key, state)` draws y."""

    def chain(start):
        key, state = start

        def round_(state, key):
            data_key, sweep_key = jax.random.split(key)
            y = data(data_key, state)
            new = sweep(sweep_key, state, y)
            return new, (statistics(state, y), statistics(new, y))

        before, after = jax.lax.scan(round_, state, jax.random.split(key, rounds))[1]
        return after[-1] - before[0]

    keys = jax.random.split(jax.random.key(0), len(jax.tree.leaves(prior_states)[0]))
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


def wrong_sign(residuals, precision, i):
    """Section 2.1 as printed."""
    return 2 * residuals[i] - precision[i] @ residuals / precision[i, i]


def all_at_once(update, items, residuals, precision):
    """Every equation from the same residuals, which is not a Gibbs step."""
    surprises = precision @ residuals.T / jnp.diag(precision)[:, None]
    updated, changes = jax.lax.map(lambda pair: update(*pair), (items, surprises))
    return updated, residuals - changes.T


MISPRINTS = {
    "sign of the adjustment": (equations, "surprise", wrong_sign),
    "shape of the mixing variable": (covariance, "mixing_shape", lambda n, T: (2 + T) / 2),
    "outlier scale not squared": (outliers, "variance_factor", lambda scale: scale),
}

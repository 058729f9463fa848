import jax
import numpy as np
from scipy import stats

from nlmacro.sampling import ghk
from tests.montecarlo import assert_mean

BATCH = 20_000
RNG = np.random.default_rng(0)
ROOT = RNG.standard_normal((6, 9))
MEAN, COVARIANCE = RNG.standard_normal(6), ROOT @ ROOT.T
LOWER = np.array([1.0, -2.0, 0.5, -np.inf, 2.0, -3.0])
UPPER = np.array([1.0, -2.0, np.inf, 0.0, 6.0, 3.0])


def test_the_weights_average_to_the_density_of_the_values_times_the_chance_of_the_box(x64):
    padded = np.pad(COVARIANCE, (0, 2))[..., None] * np.ones(BATCH)
    given = (np.pad(part, (0, 2)) for part in (LOWER, UPPER))
    uniform, free = (
        RNG.random((8, BATCH)),
        np.pad(RNG.standard_normal((6, BATCH)), ((0, 2), (0, 0))),
    )
    found = jax.jit(ghk.simulate)(np.pad(MEAN, (0, 2)), padded, *given, uniform, free, 6)

    slopes = COVARIANCE[2:, :2] @ np.linalg.inv(COVARIANCE[:2, :2])
    rest = MEAN[2:] + slopes @ (LOWER - MEAN)[:2], COVARIANCE[2:, 2:] - slopes @ COVARIANCE[:2, 2:]
    chance = stats.multivariate_normal.cdf(UPPER[2:], *rest, lower_limit=LOWER[2:], abseps=1e-7)
    density = stats.multivariate_normal.pdf(LOWER[:2], MEAN[:2], COVARIANCE[:2, :2])
    assert_mean(np.exp(found.log_weight) / (2 * np.pi), density * chance)
    values = np.asarray(found.values[:6]).T
    np.testing.assert_allclose(values, values.clip(LOWER, UPPER))
    gaps = (values - MEAN).T - free[:6]
    np.testing.assert_allclose(COVARIANCE @ found.multipliers[:6], gaps, atol=1e-9)

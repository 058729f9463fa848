import jax
import numpy as np
import pytest
from scipy import stats

from nlmacro.sampling import ghk
from tests.montecarlo import assert_mean

pytestmark = pytest.mark.optimised

BATCH = 20_000
RNG = np.random.default_rng(0)
STEPS = np.array([4, 2, 3, 4, 1, 3, 0, 0])
LOADINGS = RNG.standard_normal((8, 5, 3)) * (np.arange(5) < STEPS[:, None])[..., None]
MEAN = RNG.standard_normal(8)
LOWER = np.array([1.0, -2.0, 0.5, -np.inf, 2.0, -3.0, -np.inf, -np.inf])
UPPER = np.array([1.0, -2.0, np.inf, 0.0, 6.0, 3.0, np.inf, np.inf])
SUMS = ghk.Sums(MEAN, LOADINGS, LOWER, UPPER, STEPS)


def simulated(sd):
    batch = sd.shape[-1]
    rng = np.random.default_rng(1)
    random = rng.standard_normal((5, 3, batch)), rng.random((8, batch))
    return jax.jit(lambda *given: ghk.simulate(*given))(SUMS, sd, *random)


def test_the_weights_average_to_the_density_of_the_values_times_the_chance_of_the_box(x64):
    sd = np.linspace(0.5, 2, 15).reshape(5, 3)
    found = simulated(sd[..., None] * np.ones(BATCH))

    root = (LOADINGS * sd)[:6].reshape(6, -1)
    covariance, mean, lower, upper = root @ root.T, MEAN[:6], LOWER[:6], UPPER[:6]
    slopes = covariance[2:, :2] @ np.linalg.inv(covariance[:2, :2])
    rest = mean[2:] + slopes @ (lower - mean)[:2], covariance[2:, 2:] - slopes @ covariance[:2, 2:]
    chance = stats.multivariate_normal.cdf(upper[2:], *rest, lower_limit=lower[2:], abseps=1e-7)
    density = stats.multivariate_normal.pdf(lower[:2], mean[:2], covariance[:2, :2])
    assert_mean(np.exp(found.log_weight) / (2 * np.pi), density * chance)
    values = mean + (root @ np.reshape(found.normals, (15, BATCH))).T
    np.testing.assert_allclose(values, values.clip(lower, upper), atol=1e-9)


@pytest.mark.parametrize("scales", [1, 3])
def test_the_loops_of_a_cpu_agree_with_the_matrices_of_an_accelerator(scales, monkeypatch, x64):
    sd = np.exp(np.random.default_rng(2).standard_normal((5, scales, 16)))
    loops = simulated(sd)
    monkeypatch.setattr(ghk, "is_batched", lambda: True)
    matrices = simulated(sd)
    np.testing.assert_allclose(loops.normals, matrices.normals, atol=1e-8)
    np.testing.assert_allclose(loops.log_weight, matrices.log_weight, atol=1e-8)

import jax
import numpy as np
import pytest
from scipy import stats

from nlmacro.models.terms import correlations
from nlmacro.models.terms.gaussian_process import FLOAT32_RATIO


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("rank", [None, 30])
def test_the_marginal_is_the_dense_one_and_float32_is_enough_up_to_its_limit(rank):
    rng, periods, kappa = np.random.default_rng(0), 500, np.array([[1e-3, 1e-2, 0.3]])
    x, sd = rng.standard_normal((periods, 6)), np.exp(np.sin(np.arange(periods) / 40))
    distance, residuals = np.sum((x[:, None] - x) ** 2, axis=-1), sd * rng.standard_normal(periods)
    xi, given = FLOAT32_RATIO * sd.min() / np.sqrt(np.mean(sd**-2)), (distance[None], kappa, 0)
    held = correlations.LowRank.of(*given, rank) if rank else correlations.Whole.of(*given)

    def found(held, at, dtype):
        choice, total = correlations.Hyperparameters(at[None], np.array([xi])), residuals[:, None]
        marginal = held.marginal(choice, jax.numpy.array(1 / sd), dtype)
        log_density = marginal.log_density(total) - np.sum(np.log(2 * np.pi * sd**2)) / 2
        return log_density, held.means(choice, marginal, total)[0]

    for at, rate in enumerate(kappa[0]):
        kernel = xi * np.exp(-rate / 2 * distance)
        if rank:
            modes = held.modes[0, at].astype(float)
            kernel = xi * (modes.T @ modes + np.diag(held.rest[0, at]))
        covariance = kernel + np.diag(sd**2)
        expected = stats.multivariate_normal.logpdf(residuals, cov=covariance)
        for dtype, tolerance in [(np.float64, 1e-5), (np.float32, 0.1)]:
            log_density, means = jax.jit(found, static_argnums=2)(held, at, dtype)
            assert log_density == pytest.approx(expected, abs=tolerance)
            gaps = (means - kernel @ np.linalg.solve(covariance, residuals)) / sd
            assert np.sqrt(np.mean(gaps**2)) < tolerance / 10

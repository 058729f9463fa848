import jax
import numpy as np
import pytest
from scipy import stats

from nlmacro.models.terms import gaussian_process as gp


@pytest.mark.usefixtures("x64")
def test_the_marginal_is_the_dense_one_and_float32_is_enough_up_to_its_limit():
    rng, periods, kappa = np.random.default_rng(0), 500, np.array([[1e-3, 1e-2, 0.3]])
    x, sd = rng.standard_normal((periods, 6)), np.exp(np.sin(np.arange(periods) / 40))
    distance, residuals = np.sum((x[:, None] - x) ** 2, axis=-1), sd * rng.standard_normal(periods)
    xi = gp.FLOAT32_RATIO * sd.min() / np.sqrt(np.mean(sd**-2))
    kernels = gp.Kernels.of(distance[None], kappa, np.array([[xi]]), None, 0)

    @jax.jit
    def log_density(kernels, places):
        marginal = gp.GaussianProcess(kernels, 1.0, None)._marginal(places, 1 / sd)
        return marginal.log_density(residuals[:, None]) - np.sum(np.log(2 * np.pi * sd**2)) / 2

    single = kernels._replace(distances=kernels.distances.astype(np.float32))
    for at, rate in enumerate(kappa[0]):
        covariance = xi * np.exp(-rate / 2 * distance) + np.diag(sd**2)
        expected, places = (
            stats.multivariate_normal.logpdf(residuals, cov=covariance),
            np.array([[at, 0]]),
        )
        assert log_density(kernels, places) == pytest.approx(expected, abs=1e-6)
        assert log_density(single, places) == pytest.approx(expected, abs=0.1)

import jax
import numpy as np
import pytest

from nlmacro.sampling import spectra

RNG = np.random.default_rng(0)
INPUTS = RNG.standard_normal((450, 5))
DISTANCE = np.sum((INPUTS[:, None] - INPUTS) ** 2, axis=-1)


@pytest.mark.parametrize("kappa", [1e-4, 0.05, 0.5])
def test_the_leading_modes_leave_little_more_than_the_best_ones(kappa):
    matrix = np.exp(-kappa / 2 * DISTANCE)
    values, vectors = spectra.leading_modes(matrix, 40)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(40), atol=1e-12)
    left = np.linalg.eigvalsh(matrix - vectors.T * values @ vectors)
    assert left.min() > -1e-10
    assert left.sum() < 1.01 * np.linalg.eigvalsh(matrix)[:-40].sum() + 1e-6


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("kappa", "size"), [(1e-4, 60), (0.5, 60), (20, 60), (0.5, 0), (0.5, 1e5)])
def test_conjugate_gradients_give_the_fitted_values_of_a_dense_solve(kappa, size):
    kernel, noise = size * np.exp(-kappa / 2 * DISTANCE), np.exp(np.sin(np.arange(450) / 40))
    right = noise * RNG.standard_normal(450) + np.sin(INPUTS[:, 0])
    found = jax.jit(spectra.solve_with_noise)(
        kernel.astype("f" if size < 500 else "d"), noise, right
    )
    expected = np.linalg.solve(kernel + np.diag(noise**2), right)
    assert np.linalg.norm(kernel @ (found - expected) / noise) < 2 * spectra.TOLERANCE
    assert np.linalg.norm((found - expected) * noise) < 2 * spectra.TOLERANCE

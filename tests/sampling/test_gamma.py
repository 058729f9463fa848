import jax
import numpy as np
import pytest
from scipy import stats

from nlmacro.runtime.random import seed_key
from nlmacro.sampling.gamma import draw_gamma

pytestmark = pytest.mark.usefixtures("x64")


def test_draws_have_the_gamma_distribution():
    shapes = np.array([0.05, 0.5, 0.99, 1, 1.5, 7, 20_000])
    draws = jax.jit(draw_gamma)(seed_key(0), np.tile(shapes, (200_000, 1)))
    for shape, own in zip(shapes, np.asarray(draws).T, strict=True):
        assert stats.kstest(own, stats.gamma(shape).cdf).pvalue > 1e-4


def test_a_shape_that_is_no_number_ends_the_loop():
    assert np.isnan(draw_gamma(seed_key(0), np.array([np.nan, 2.0]))).tolist() == [True, False]

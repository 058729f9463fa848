import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from nlmacro.sampling import gig, mixtures
from tests.montecarlo import FALSE_ALARM, assert_mean

ORDERS = [-500.5, -0.999, -0.4, 0.0, 0.5, 7.0]


def log_area(order, a, b):
    root = mpmath.sqrt(mpmath.mpf(a) * b)
    return float(mpmath.log(2 * mpmath.besselk(order, root)) + order * mpmath.log(root / a))


@pytest.mark.parametrize("order", ORDERS)
def test_moments_match_bessel_functions_at_extreme_arguments(order, x64):
    a, b = np.transpose(list(itertools.product([1e-3, 1.0, 1e4], [1e-16, 1e-6, 0.5, 1e5])))
    below, here, above = np.array([list(map(log_area, [order + j] * 12, a, b)) for j in (-1, 0, 1)])
    found = jax.jit(gig.moments)(order, a, b)
    np.testing.assert_allclose(found.log_area, here, 1e-10, 1e-6)
    np.testing.assert_allclose(np.log(found[1:]), [above - here, below - here], atol=1e-6)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("a", "b"), [(1.0, 1e-40), (2.0, 0.3), (1e4, 1e3)])
def test_draws_follow_the_density(order, a, b, x64):
    logs = np.asarray(jax.jit(gig.draw_log)(jax.random.key(0), order, a, np.full(40_000, b)))
    grid = np.linspace(logs.min() - 6 * logs.std(), logs.max() + 6 * logs.std(), 400_001)
    with np.errstate(over="ignore"):
        log_density = order * grid - (a * np.exp(grid) + b * np.exp(-grid)) / 2
    mass = np.exp(log_density - log_density.max()).cumsum()
    ranks = np.interp(logs, grid, mass / mass[-1])
    assert stats.kstest(ranks, "uniform").pvalue > FALSE_ALARM / 18
    assert_mean(np.column_stack([ranks < 0.005, ranks > 0.995]), 0.005)


@pytest.mark.parametrize("count", [1, 2, 5, 20_000])
def test_a_half_cauchy_scale_matches_the_confluent_hypergeometric_function(count, x64):
    squares, shape = count * np.array([1e-14, 1e-5, 0.3, 1e4]), mpmath.mpf(count + 1) / 2

    def log_integral(shape, total):
        return mpmath.loggamma(shape) + mpmath.log(mpmath.hyperu(shape, shape, total / 2))

    if count > 100:  # the series are too slow here, and a gamma's quantiles do as well
        levels = (np.arange(200_000) + 0.5) / 200_000

        def log_integral(shape, total):
            u = stats.gamma.ppf(levels, float(shape)) / (total / 2)
            return mpmath.loggamma(shape) - shape * np.log(total / 2) + np.log(np.mean(1 / (1 + u)))

    here, above = np.array([[log_integral(shape + j, s) for s in squares] for j in (0, 1)], float)
    found = jax.jit(mixtures.half_cauchy)(count, squares)
    expected = here - np.log(np.pi) - count / 2 * np.log(2 * np.pi)
    np.testing.assert_allclose(found.log_evidence, expected, 1e-12, 1e-5)
    np.testing.assert_allclose(np.log(found.harmonic_mean), here - above, atol=1e-5)

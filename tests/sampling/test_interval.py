import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from nlmacro.sampling.interval import Interval, log_mass, moments, open_uniform, quantile_offset

pytestmark = pytest.mark.usefixtures("x64")

# Both sides of every threshold at which the quantile changes its formula are on the grid.
STARTS = [-40, -9, -3, -0.5, -4e-6, -1e-10, 0, 1e-3, 0.7, 2, 5, 10, 29.9, 30.1, 40, 1e3, 1e6]
WIDTHS = [1e-14, 1e-9, 9e-6, 1.1e-5, 1e-3, 0.1, 1, 4, 18, 80, np.inf]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(100):
        yield


@pytest.fixture
def bounds():
    right = [(mp.mpf(start), mp.mpf(start) + width) for start in STARTS for width in WIDTHS]
    return [*right, *((-b, -a) for a, b in right), (-mp.inf, mp.inf)]


def as_interval(bounds):
    return Interval(*jnp.array([[float(a), float(b), float(b - a)] for a, b in bounds]).T)


def mode(a, b):
    return min(max(0, a), b)


def mass(a, b):
    return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)


def closed_forms(a, b):
    total = mass(a, b)
    mean = (mp.npdf(a) - mp.npdf(b)) / total
    edge_a, edge_b = (x * mp.npdf(x) if mp.isfinite(x) else 0 for x in (a, b))
    variance = 1 + (edge_a - edge_b) / total - mean**2
    return mp.log(total), mp.log(total / mp.npdf(mode(a, b))), mean, mean - mode(a, b), variance


def test_moments_match_the_closed_forms_in_high_precision(bounds):
    found = jax.jit(moments)(as_interval(bounds))
    log_total, log_area, mean, offset, variance = np.array(
        [closed_forms(a, b) for a, b in bounds], dtype=float
    ).T
    np.testing.assert_allclose(found.log_mass, log_total, rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(found.log_area, log_area, rtol=0, atol=1e-13)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose((found.offset - offset) / np.sqrt(variance), 0, atol=1e-12)
    np.testing.assert_allclose(found.variance, variance, rtol=1e-12)


def test_the_quick_log_mass_has_ten_digits(bounds):
    exact = np.array([mp.log(mass(a, b)) for a, b in bounds], dtype=float)
    np.testing.assert_allclose(jax.jit(log_mass)(as_interval(bounds)), exact, 1e-10, 1e-10)


@pytest.mark.parametrize("probability", [1e-9, 0.02, 0.5, 0.9, 1 - 1e-9])
def test_quantiles_invert_the_distribution_function(bounds, probability):
    offsets = np.array(jax.jit(quantile_offset)(as_interval(bounds), probability))
    for (a, b), offset in zip(bounds, offsets, strict=True):
        error = mass(a, mode(a, b) + offset) / mass(a, b) - probability
        spacing = 2**-52 * min(max(1, abs(mode(a, b))), 30)  # of floats, where `ndtri` is used
        assert abs(error) < 1e-11 + 8 * spacing / max(min(b - a, 1), 1e-5), (a, b)


@pytest.mark.parametrize("probability", [2.0**-53, 1 - 2.0**-53])
def test_the_most_extreme_uniforms_give_finite_points_of_the_interval(bounds, probability):
    interval = as_interval(bounds)
    offset = jax.jit(quantile_offset)(interval, probability)
    start, stop = interval.offsets()
    assert np.all(np.isfinite(offset) & (start <= offset) & (offset <= stop))


@pytest.mark.parametrize(("a", "b"), [(-np.inf, np.inf), (-1, 2), (-np.inf, -10), (40, 40.05)])
def test_draws_and_density_match_scipy(a, b):
    interval, exact = as_interval([(a, b)]), stats.truncnorm(a, b)
    offset = jax.jit(quantile_offset)(interval, open_uniform(jax.random.key(0), (20_000,)))
    x = np.array(interval.mode + offset)
    assert stats.kstest(x, exact.cdf).pvalue > 1e-4
    log_density = jax.jit(moments)(interval).log_density(offset)
    np.testing.assert_allclose(log_density, exact.logpdf(x), rtol=0, atol=1e-10)


def test_a_narrow_interval_keeps_its_mass_when_shifted_far():
    a, b = mp.mpf(0), mp.mpf(1e-12)
    found = jax.jit(moments)(as_interval([(a, b)]).standardise(-1e5))
    assert found.log_area[0] == pytest.approx(float(closed_forms(a + 1e5, b + 1e5)[1]), abs=1e-13)

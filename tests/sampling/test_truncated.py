import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from nlmacro.sampling import truncated
from nlmacro.sampling.truncated import accept_reject, draw_truncated_normal, propose, solve_tilt

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

INF = np.inf
N = 20_000
LEVEL = 1e-4

solve = jax.jit(solve_tilt)


@jax.jit
def sample(tilt):
    return jax.vmap(accept_reject, (0, None))(jax.random.split(jax.random.key(1), N), tilt)


@jax.jit
def proposals(tilt):
    return jax.vmap(propose, (0, None))(jax.random.split(jax.random.key(2), N), tilt)


def equicorrelated(d, rho):
    return rho + (1 - rho) * np.eye(d)


def padded(cov, lower, upper, d=5):
    """A centred problem with free coordinates appended, so that the tests share compiled code."""
    extra = d - len(lower)
    full = np.eye(d)
    full[: len(lower), : len(lower)] = cov
    return np.zeros(d), full, np.r_[lower, [-INF] * extra], np.r_[upper, [INF] * extra]


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) <= 4.5 * stats.sem(values) + 1e-8


def log_mass(a, b):
    a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    return special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))


def marginal(rho, lower, upper, k):
    """Distribution function of coordinate `k` of two, and the box's log mass, by quadrature."""
    sd = np.sqrt(1 - rho**2)

    def log_density(x):
        a, b = (lower[1 - k] - rho * x) / sd, (upper[1 - k] - rho * x) / sd
        width = (upper[1 - k] - lower[1 - k]) / sd
        if width < 1e-6:
            return stats.norm.logpdf(x) + stats.norm.logpdf((a + b) / 2) + np.log(width)
        return stats.norm.logpdf(x) + log_mass(a, b)

    start, stop = max(lower[k], -100), min(upper[k], 100)
    for _ in range(3):  # zoom in on the mass
        steps = np.linspace(0, stop - start, 20_001)
        grid = start + steps
        logs = log_density(grid)
        first, last = np.flatnonzero(logs > logs.max() - 30)[[0, -1]]
        start, stop = grid[max(first - 1, 0)], grid[min(last + 1, grid.size - 1)]
    area = integrate.cumulative_simpson(np.exp(logs - logs.max()), x=steps, initial=0)
    return lambda x: np.interp(x, grid, area / area[-1]), np.log(area[-1]) + logs.max()


PAIRS = {
    "moderate": (0.6, [-1, 0.5], [1, 2]),
    "ten out": (0.9, [10, 10], [INF, 11]),
    "forty out": (0.999, [40, 40], [INF, INF]),
    "opposing tails": (0.9, [10, -INF], [INF, -10]),
    "opposing tails, forty out": (0.999, [40, -INF], [INF, -40]),
    "thin wedge": (-0.999, [0, 0], [INF, INF]),
    "one bound is slack": (0.95, [10, 0], [INF, INF]),
    "narrow": (0.8, [0.3, 1], [0.3 + 1e-9, INF]),
    "narrow, forty out": (-0.99, [40, -39.7], [40 + 1e-9, -39]),
    "both narrow": (0.999, [40, -10], [40 + 1e-9, -10 + 1e-9]),
    "one is free": (0.999, [-INF, 10], [INF, INF]),
}


@pytest.mark.parametrize(("rho", "lower", "upper"), PAIRS.values(), ids=PAIRS)
def test_pairs_match_quadrature(rho, lower, upper):
    tilt = solve(*padded(equicorrelated(2, rho), lower, upper))
    x = np.array(sample(tilt)[0])[:, :2]
    assert np.all((lower <= x) & (x <= upper))
    log_weights = np.array(proposals(tilt)[1])
    assert log_weights.max() <= tilt.log_bound
    for k in range(2):
        cdf, log_probability = marginal(rho, lower, upper, k)
        assert stats.kstest(x[:, k], cdf).pvalue > LEVEL
    assert_mean(np.exp(log_weights - log_probability), 1)


def test_proposals_alone_fail_the_check_that_accepted_draws_pass():
    rho, lower, upper = PAIRS["thin wedge"]
    tilt = solve(*padded(equicorrelated(2, rho), lower, upper))
    cdf, _ = marginal(rho, lower, upper, 0)
    assert stats.kstest(sample(tilt)[0][:, 0], cdf).pvalue > LEVEL
    assert stats.kstest(proposals(tilt)[0][:, 0], cdf).pvalue < 1e-10


def test_three_coordinates_far_out_match_quadrature():
    cov = np.array([[1, 0.9, 0.5], [0.9, 1, 0.7], [0.5, 0.7, 1]])
    lower, upper = np.array([10, 9.5, 4]), np.array([11, 10.5, 5])
    nodes, weights = special.roots_sh_legendre(40)
    grid = lower + np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1)
    cells = stats.multivariate_normal(cov=cov).pdf(grid) * np.einsum("i,j,k", *[weights] * 3)
    tilt = solve(*padded(cov, lower, upper))
    x = np.array(sample(tilt)[0])
    assert_mean(np.exp(proposals(tilt)[1]) / cells.sum(), 1)
    centre = np.einsum("ijk,ijkl", cells, grid) / cells.sum()
    for i in range(3):
        assert_mean(x[:, i], centre[i])
        for j in range(i + 1):
            moment = np.average((grid - centre)[..., i] * (grid - centre)[..., j], weights=cells)
            assert_mean((x[:, i] - centre[i]) * (x[:, j] - centre[j]), moment)


def test_mixed_bounds_in_wild_units_match_plain_rejection():
    rng = np.random.default_rng(0)
    mean, cov = np.array([1, -1, 0.5, 0, 2]), np.cov(rng.normal(size=(5, 8)))
    lower, upper = np.array([-INF, -1, -INF, -0.5, 1]), np.array([INF, INF, 0.5, 0.5, 4])
    plain = rng.multivariate_normal(mean, cov, 500_000)
    plain = plain[np.all((lower <= plain) & (plain <= upper), axis=1)]
    units = np.array([1e-6, 1e12, 1, 1e-6, 1e12])
    tilt = solve(mean * units, cov * np.outer(units, units), lower * units, upper * units)
    x = np.array(sample(tilt)[0]) / units
    for direction in [*np.eye(5), *rng.normal(size=(5, 5))]:
        assert stats.ks_2samp(x @ direction, plain @ direction).pvalue > LEVEL


@pytest.mark.parametrize("d", [5, 40])
def test_weights_average_to_the_orthant_probability(d):
    tilt = solve(np.zeros(d), equicorrelated(d, 0.5), np.zeros(d), np.full(d, INF))
    assert_mean(np.exp(proposals(tilt)[1]), 1 / (d + 1))


@pytest.mark.long
def test_forty_coordinates_far_out_match_quadrature_over_their_common_factor():
    d, rho = 40, 0.9
    lower = np.linspace(9.5, 10.5, d)
    factor, sd = np.sqrt(rho) * np.linspace(9, 13, 4001)[:, None], np.sqrt(1 - rho)
    a, b = (lower - factor) / sd, (lower + 2 - factor) / sd
    weights = special.softmax(log_mass(a, b).sum(axis=1) - factor[:, 0] ** 2 / (2 * rho))
    means = factor + sd * (stats.norm.pdf(a) - stats.norm.pdf(b)) / np.exp(log_mass(a, b))
    x = np.array(sample(solve(np.zeros(d), equicorrelated(d, rho), lower, lower + 2))[0])
    assert_mean(x.mean(axis=1), weights @ means.mean(axis=1))
    for k in range(d):
        assert_mean(x[:, k], weights @ means[:, k])


@pytest.mark.parametrize("bound", [-INF, 10])
def test_free_coordinates_cost_no_acceptance(bound):
    lower = np.array([-INF, -INF, -INF, bound, -INF])
    _, counts = sample(solve(np.zeros(5), equicorrelated(5, 0.99), lower, np.full(5, INF)))
    assert counts.mean() < 1.001


def test_one_coordinate_matches_scipy_under_vmap_and_scan():
    lower, upper = np.array([[-INF, -1, 83, -INF], [INF, 4, INF, -17]])

    def step(_, keys):
        draw = jax.vmap(draw_truncated_normal, (0, None, None, 0, 0))
        return None, draw(keys, jnp.array([3]), jnp.array([[4]]), lower[:, None], upper[:, None])

    _, x = jax.lax.scan(step, None, jax.random.split(jax.random.key(3), (N, 4)))
    for k in range(4):
        exact = stats.truncnorm((lower[k] - 3) / 2, (upper[k] - 3) / 2, loc=3, scale=2)
        assert stats.kstest(x[:, k, 0], exact.cdf).pvalue > LEVEL


def test_an_interval_narrower_than_the_rounding_of_its_mean_is_resolved():
    mean, *rest = padded(equicorrelated(2, 0.5), [0, 0], [1e-20, 1])
    x, _ = sample(solve(mean + 40, *rest))
    assert stats.kstest(x[:, 0], stats.uniform(0, 1e-20).cdf).pvalue > LEVEL


@pytest.mark.parametrize("d", [1, 5])
def test_bad_input_gives_nan_and_leaves_the_rest_of_the_batch_alone(d):
    faults = [(0, np.nan), (0, INF), (1, np.nan), (1, -1), (1, 0), (1, INF)]
    faults += [(2, np.nan), (2, 1), (2, 2), (3, np.nan)]
    good = np.zeros(d), equicorrelated(d, 0.5), np.zeros(d), np.ones(d)
    batch = [np.stack([part] * (len(faults) + 1)) for part in good]
    for row, (argument, value) in enumerate(faults):
        batch[argument][row].flat[-1] = value
    x = jax.vmap(draw_truncated_normal)(jax.random.split(jax.random.key(4), len(batch[0])), *batch)
    assert np.isnan(x[:-1]).all()
    assert np.all((x[-1] >= 0) & (x[-1] <= 1))


@pytest.mark.parametrize(
    ("rho", "lower"), [(1.0, [0, 0]), (1.5, [0, -INF]), (0.5, [1e8, 1e8]), (0.5, [np.nan, 0])]
)
def test_without_a_trustworthy_bound_nothing_is_proposed(rho, lower):
    x, counts = sample(solve(*padded(equicorrelated(2, rho), lower, [INF, INF])))
    assert np.isnan(x).all()
    assert not counts.any()


def test_an_unfinished_solve_gives_no_bound_but_valid_weights(monkeypatch):
    monkeypatch.setattr(truncated, "_MAX_EVALUATIONS", 1)
    problem = np.zeros(5), equicorrelated(5, 0.5), np.zeros(5), np.full(5, INF)
    tilt = jax.jit(lambda: solve_tilt(*problem))()
    assert np.isnan(tilt.log_bound)
    assert_mean(np.exp(proposals(tilt)[1]), 1 / 6)


@pytest.mark.parametrize(("error", "expected"), [(100, 7), (-100, 1)])
def test_reaching_the_cap_or_exceeding_the_bound_gives_nan(error, expected):
    tilt = solve(*padded(equicorrelated(2, 0.5), [0, 0], [1, 1]))
    wrong = tilt._replace(log_bound=tilt.log_bound + error)
    x, count = jax.jit(accept_reject)(jax.random.key(5), wrong, 7)
    assert np.isnan(x).all()
    assert count == expected


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        draw_truncated_normal(jax.random.key(0), *padded(np.eye(1), [0], [1]))


def hard_problem(rng, d):
    if rng.random() < 0.5:
        cov = rng.choice([0.9, 0.999, -0.999]) ** np.abs(np.subtract.outer(range(d), range(d)))
    else:
        loadings = rng.normal(size=(d, rng.integers(1, d + 1)))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        noise = 10 ** rng.uniform(-3, 0)
        cov = (1 - noise) * loadings @ loadings.T + noise * np.eye(d)
    lower = rng.choice([1, 3, 10, 40]) * rng.uniform(-1, 1, d)
    upper = lower + 10 ** rng.uniform(rng.choice([-9, -1]), 1, d)
    unbounded = rng.random((2, d)) < rng.choice([0, 0.5, 1], (2, 1))
    lower, upper = np.where(unbounded, [[-INF], [INF]], [lower, upper])
    units = 10 ** rng.uniform(-6, 12, d)
    mean = rng.normal(size=d) * units
    return mean, cov * np.outer(units, units), mean + lower * units, mean + upper * units


@pytest.mark.parametrize(
    "d", [5, *(pytest.param(d, marks=pytest.mark.long) for d in (2, 3, 10, 20, 40))]
)
def test_hard_random_problems_are_all_drawn_inside_their_boxes(d):
    rng = np.random.default_rng(d)
    for key in jax.random.split(jax.random.key(6), 2000):
        mean, cov, lower, upper = hard_problem(rng, d)
        x = np.array(draw_truncated_normal(key, mean, cov, lower, upper))
        assert np.all(np.isfinite(x) & (lower <= x) & (x <= upper))

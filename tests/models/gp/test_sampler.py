import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from nlmacro.models.errors import triangular
from nlmacro.models.gp import kernels, sampler
from nlmacro.sampling import volatility
from tests.models import geweke
from tests.montecarlo import assert_mean, cases

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

PERIODS = 10
KAPPA, XI = np.array([0.1, 0.3, 0.8, 1.5, 3.0]), np.array([0.3, 1.5, 4.0])
MASS = np.outer([0.3, 0.1, 0.3, 0.2, 0.1], [0.3, 0.3, 0.4])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that ten rows have modes beyond the leading ones, and four columns several widths."""
    monkeypatch.setattr(sampler, "LEADING_MODES", 3)
    monkeypatch.setattr(sampler, "COLUMN_STEP", 1)


def function_prior(rng, chains, inputs, rank):
    distance = np.sum((inputs[:, None] - inputs) ** 2, axis=-1)
    at = np.unravel_index(rng.choice(MASS.size, chains, p=MASS.ravel()), MASS.shape)
    values, vectors = np.linalg.eigh(np.exp(-KAPPA[:, None, None] / 2 * distance))
    if rank:
        values[:, :-rank] = values[:, :-rank].mean(axis=1, keepdims=True)
    roots = vectors * np.sqrt(values)[:, None]
    normals = np.sqrt(XI[at[1], None]) * rng.standard_normal((chains, PERIODS))
    kernel = kernels.decompose(distance, KAPPA, XI, np.log(MASS), np.float32, 0, rank)
    return kernel, kernels.Choice(*at), np.einsum("cij,cj->ci", roots[at[0]], normals)


def drift(stochastic, chains=8000, rounds=6, rank=None):
    rng = np.random.default_rng(0)
    (own, own_at, f), (other, other_at, g) = (
        function_prior(rng, chains, rng.standard_normal((PERIODS, width)), rank) for width in (2, 4)
    )
    x = np.vstack([np.ones(PERIODS), rng.standard_normal((4, PERIODS))])
    shrunk, mean, sd = np.array([0, 0, 1, 1, 0]) > 0, np.eye(5)[1], np.array([2, 0.5, 1, 1, 0])
    horseshoe, coefficients = geweke.horseshoe_draws(rng, chains, shrunk)
    coefficients += ~shrunk * rng.normal(mean, sd, (chains, 5))
    paths = geweke.volatility_draws(rng, chains, PERIODS, rng.gumbel(-1, 0.7, chains), stochastic)
    prior = triangular.volatility_prior({"volatility_level": dist.Gumbel(-1.0, 0.7)})
    data = jax.device_put(sampler.Data(None, x, mean, sd, shrunk, own, other, prior))

    def draw(key, state):
        total = state.f + state.g + jax.random.normal(key, (PERIODS,))
        return state.coefficients @ x + jnp.exp(state.volatility.path / 2) * total

    def statistics(state, y):
        e = (y - state.coefficients @ x) * jnp.exp(-state.volatility.path / 2) - state.f - state.g
        found = [geweke.volatility_statistics(state.volatility), jnp.log(jnp.mean(e**2))]
        for at, values in [(state.own, state.f), (state.other, state.g)]:
            size = jnp.mean(values**2) / jnp.array(XI)[at.xi]
            found += [at.kappa == np.arange(5), at.xi == np.arange(3), jnp.log(size)]
            found += [jnp.mean(values) ** 2, jnp.mean(values * e), at.kappa * jnp.var(values)]
            found.append(jnp.log(size) * state.volatility.level)
        standard = (state.coefficients - mean) / jnp.where(shrunk, state.horseshoe.sd, 1)
        found += [standard[:4], standard[:4] ** 2, jnp.log(state.horseshoe.sd[2:4])]
        return jnp.hstack([*found, jnp.mean(state.f * state.g)])

    start = sampler.State(coefficients, horseshoe, paths, own_at, other_at, f, g)
    return geweke.drift_of(
        lambda key, state, y: sampler.sweep(key, state, data._replace(y=y)),
        draw,
        statistics,
        start,
        rounds,
    )


@pytest.mark.parametrize("kind", cases(["stochastic", "constant", "low rank"], ["stochastic"]))
def test_the_sweep_keeps_the_joint_distribution(kind):
    largest, bound = drift(kind != "constant", rank=4 if kind == "low rank" else None)
    assert largest < bound


@pytest.mark.long
def test_the_sweep_keeps_the_joint_distribution_closely():
    largest, bound = drift(True, chains=100_000, rounds=15)
    assert largest < bound


def without_the_mean(key, state, prior, errors, shift, used):
    """As if the volatility did not scale the functions."""
    rest = errors - jnp.exp(state.path / 2) * shift
    return volatility.update_volatility(key, state, prior, rest, 0 * shift, used)


def centred_window(uniforms, *arguments):
    return kernels.update_choice(uniforms.at[1].set(0.5), *arguments)


MUTANTS = {
    "Jacobian of the strong modes": (sampler, "level_power", lambda periods, modes: periods / 2),
    "volatility without the mean": (sampler, "update_volatility", without_the_mean),
    "window always centred": (sampler, "update_choice", centred_window),
}


@pytest.mark.parametrize("mutant", cases(MUTANTS, ["Jacobian of the strong modes"]))
def test_a_wrong_conditional_is_caught(mutant, monkeypatch):
    monkeypatch.setattr(*MUTANTS[mutant])
    largest, bound = drift(True)
    assert largest > bound


def test_the_modes_give_the_dense_formulas_in_float32():
    rng, periods = np.random.default_rng(0), 400
    inputs = rng.standard_normal((periods, 2))
    target = np.sin(inputs[:, 0]) + rng.standard_normal(periods)
    distance = np.sum((inputs[:, None] - inputs) ** 2, axis=-1)
    kernel = jax.device_put(kernels.decompose(distance, KAPPA, XI, np.log(MASS), np.float32))
    dense = XI[:, None, None] * np.exp(-KAPPA[:, None, None, None] / 2 * distance)
    log_posterior = np.log(MASS) + [
        [stats.multivariate_normal.logpdf(target, cov=k + np.eye(periods)) for k in row]
        for row in dense
    ]
    posterior, count = special.softmax(log_posterior).ravel(), 20_000

    before = np.unravel_index(rng.choice(MASS.size, count, p=posterior), MASS.shape)
    after = jax.lax.map(
        lambda one: kernels.update_choice(*one, kernel, jnp.array(target))[0],
        (rng.random((count, 3)), kernels.Choice(*before)),
    )
    assert np.mean(after.kappa != before[0]) > 0.2
    visits = np.ravel_multi_index(after, MASS.shape)[:, None] == np.arange(MASS.size)
    assert_mean(visits[:, posterior > 0.002], posterior[posterior > 0.002])

    at, matrix = kernels.Choice(1, 2), dense[1, 2]

    def function(normal):
        modes = kernel.to_modes(at.kappa, jnp.array(target))
        return kernel.from_modes(at.kappa, kernels.draw_modes(normal, kernel.spectrum(at), modes))

    gain = matrix @ np.linalg.inv(matrix + np.eye(periods))
    root = jax.jacfwd(function)(jnp.zeros(periods))
    np.testing.assert_allclose(function(jnp.zeros(periods)), gain @ target, atol=1e-5)
    np.testing.assert_allclose(root @ root.T, matrix - gain @ matrix, atol=1e-5)


@pytest.mark.parametrize("rank", [None, 3])
def test_the_modes_keep_the_products_of_the_real_rows_alone(rank):
    rng = np.random.default_rng(0)
    inputs, series = rng.standard_normal((10, 1)), rng.standard_normal((2, 16))
    kernel = kernels.decompose((inputs - inputs.T) ** 2, KAPPA, XI, 0, np.float64, 6, rank)
    modes = jax.device_put(kernel).to_modes(jnp.array(2), jnp.array(series))
    np.testing.assert_allclose(modes @ modes.T, series[:, :10] @ series[:, :10].T)

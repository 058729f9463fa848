import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlmacro.models import triangular
from nlmacro.models.bvar import priors, sampler, stochastic
from nlmacro.sampling import shrinkage
from tests.models import geweke
from tests.montecarlo import cases

pytestmark = pytest.mark.usefixtures("x64")

N, LAGS, PERIODS = 2, 2, 6
LAGGED = N * LAGS


def drift(prior_name, with_outliers, chains=20_000, rounds=8):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.standard_normal((PERIODS, LAGGED + 1)), np.ones(PERIODS)])

    def half_cauchy(*shape):
        return np.abs(rng.standard_cauchy((chains, *shape)))

    if prior_name == "horseshoe":
        prior = priors.Horseshoe(np.zeros((N, LAGGED)))
        scales = {"global_scale": half_cauchy(), "local_scale": half_cauchy(N, LAGGED)}
        sd = scales["global_scale"][:, None, None] * scales["local_scale"]
    else:
        prior = priors.Minnesota(np.eye(N, LAGGED), rng.uniform(0.5, 4, (N, LAGGED)))
        scales = {"own_tightness": 0.2 * half_cauchy(), "cross_tightness": 0.1 * half_cauchy()}
        own, cross = (scale[:, None, None] for scale in scales.values())
        sd = np.where(np.tile(np.eye(N), LAGS), own, cross) * prior.pattern
    coefficients = np.dstack([rng.normal(prior.mean, sd), rng.normal(0, 10, (chains, N, 2))])
    noise = geweke.noise_prior(rng, chains, PERIODS, np.ones(N), with_outliers)

    def statistics(state, y):
        shrunk = state.coefficients[:, :LAGGED] - prior.mean
        logs = [jnp.log(scale).ravel() for _, scale in sorted(state.scales.items())]
        standard = (shrunk / prior.sd(state.scales)).ravel()
        unshrunk = state.coefficients[:, LAGGED:].ravel()
        return jnp.hstack([*logs, logs[0] ** 2, standard, standard**2, unshrunk, unshrunk**2])

    return geweke.drift(
        lambda key, state, y: sampler.sweep(key, state, sampler.Data(y, jnp.array(x), prior)),
        lambda state: x @ state.coefficients.T,
        statistics,
        sampler.State(coefficients, scales, noise),
        rounds,
    )


@pytest.mark.parametrize(("prior", "with_outliers"), [("horseshoe", True), ("minnesota", False)])
def test_the_sweep_keeps_the_joint_distribution(prior, with_outliers):
    largest, bound = drift(prior, with_outliers)
    assert largest < bound


@pytest.mark.long
@pytest.mark.parametrize("with_outliers", [True, False])
@pytest.mark.parametrize("prior", ["horseshoe", "minnesota"])
def test_the_sweep_keeps_the_joint_distribution_closely(prior, with_outliers):
    largest, bound = drift(prior, with_outliers, chains=100_000, rounds=20)
    assert largest < bound


def one_coefficient_short(key, scale, squares, count=None):
    return shrinkage.update_scale(key, scale, squares, None if count is None else count - 1)


MUTANTS = geweke.MISPRINTS | {
    "equations all at once": (sampler, "update_equations", geweke.all_at_once),
    "shape of the global scale": (priors, "update_scale", one_coefficient_short),
}
QUICK = ["shape of the mixing variable", "outlier scale not squared"]  # the sign is in BART's


@pytest.mark.parametrize("mutant", cases(MUTANTS, QUICK))
def test_a_wrong_conditional_is_caught(mutant, monkeypatch):
    monkeypatch.setattr(*MUTANTS[mutant])
    largest, bound = drift("horseshoe", True)
    assert largest > bound


def volatile_drift(chains=10_000, rounds=8):
    rng, n = np.random.default_rng(0), 3
    x = np.column_stack([rng.standard_normal((PERIODS, n)), np.ones(PERIODS)])
    prior = priors.Minnesota(np.eye(n), np.full((n, n), 3.0))
    own, cross = np.abs(rng.standard_cauchy((2, chains))) * [[0.2], [0.1]]
    sd = 3 * np.where(np.eye(n), own[:, None, None], cross[:, None, None])
    coefficients = np.dstack([rng.normal(prior.mean, sd), rng.normal(0, 10, (chains, n, 1))])
    horseshoe, contemporaneous = geweke.horseshoe_draws(rng, chains, free := np.tri(n, k=-1) > 0)
    level = rng.normal(0, 10**0.5, (chains, n))
    volatility = geweke.volatility_draws(rng, (chains, n), PERIODS, level)
    errors = stochastic.Errors(contemporaneous, horseshoe, volatility)
    start = stochastic.State(coefficients, {"own_tightness": own, "cross_tightness": cross}, errors)
    volatility_prior = triangular.volatility_prior({})

    def data(key, state):
        shocks = jnp.exp(state.errors.volatility.path / 2) * jax.random.normal(key, (n, PERIODS))
        mixing = jnp.eye(n) - state.errors.contemporaneous
        return x @ state.coefficients.T + jnp.linalg.solve(mixing, shocks).T

    def statistics(state, y):
        contemporaneous, horseshoe, volatility = state.errors
        shocks = (jnp.eye(n) - contemporaneous) @ (y - x @ state.coefficients.T).T
        standard = (contemporaneous / horseshoe.overall[:, None] / horseshoe.local)[free]
        return jnp.hstack(
            [
                *jax.vmap(geweke.volatility_statistics)(volatility),
                jnp.log(jnp.mean(shocks**2 * jnp.exp(-volatility.path), axis=1)),
                jnp.log(horseshoe.overall),
                standard**2,
                ((state.coefficients[:, :n] - prior.mean) / prior.sd(state.scales)).ravel() ** 2,
                state.coefficients[:, n] ** 2,
            ]
        )

    def sweep(key, state, y):
        regression = sampler.Data(y, jnp.array(x), prior)
        return stochastic.sweep(key, state, stochastic.Data(regression, volatility_prior))

    return geweke.drift_of(sweep, data, statistics, start, rounds)


def test_the_sweep_under_stochastic_volatility_keeps_the_joint_distribution():
    largest, bound = volatile_drift()
    assert largest < bound


@pytest.mark.long
def test_coefficients_that_ignore_the_other_equations_are_caught(monkeypatch):
    def alone(key, state, data, update=stochastic._update_coefficients):
        errors = state.errors._replace(contemporaneous=0 * state.errors.contemporaneous)
        return update(key, state._replace(errors=errors), data)

    monkeypatch.setattr(stochastic, "_update_coefficients", alone)
    largest, bound = volatile_drift()
    assert largest > bound

"""Geweke's test of what only a BVAR's sweep does, and mutants that fail it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nlmacro.models import gibbs
from nlmacro.models.bvar import sampler
from nlmacro.models.errors import common_scale
from nlmacro.models.terms.linear import Linear
from nlmacro.sampling import coefficients, conjugate, decay, missing
from nlmacro.sampling.coefficients import Coefficients, Shrinkage
from nlmacro.sampling.covariance import Covariance
from tests.models import geweke, parts
from tests.models.parts import PERIODS, Drawn
from tests.montecarlo import cases

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

N, LAGS = 2, 2
K = N * LAGS + 1
MEAN, CENTRE = 0.5 * np.eye(N, K), np.array([[0.5, -1], [1, 0]])
UNITS, OFFSET = np.array([1.2, 0.8, 1, 0.9]), np.array([0.1, 0, -0.2, 0.3])
# One in the first rows, a whole row, the last cell, and two that keep a sum as it is.
COLUMNS, STARTS = np.array([0, 0, 1, 1, 1, 0]), np.array([1, 4, 4, 9, 1, 6])
PATTERNS = np.array([[1.0, 0, 0]] * 4 + [[1, -1, 0], [-2, 1, 0.5]])


def conjugate_draws(rng, chains):
    """The prior as Giannone, Lenza and Primiceri state it: dummy rows under a Minnesota prior."""
    precision, scatter = np.array([1.0, 2, 4, 8, 0]), np.array([0.5, 1.0])
    rows = [rng.normal(0, 0.5, (2, K + N)), rng.normal(0, 0.5, (1, K + N))]
    scales = np.column_stack(
        [rng.gamma(1.6404, 0.3123, chains), *rng.gamma(2.618, 0.618, (2, chains))]
    )
    values, matrices = [], []
    for tightness, *widths in scales:
        x, y = np.hsplit(np.vstack([own / w for own, w in zip(rows, widths, strict=True)]), [K])
        before = np.diag(precision / tightness**2 + np.eye(K)[-1])
        centre = np.linalg.solve(after := before + x.T @ x, x.T @ y)
        errors = y - x @ centre
        spread = np.diag(scatter) + errors.T @ errors + centre.T @ before @ centre
        matrices.append(stats.invwishart.rvs(N + 2 + len(x), spread, random_state=rng))
        roots = np.linalg.cholesky(np.linalg.inv(after)), np.linalg.cholesky(matrices[-1])
        values.append(MEAN + (centre + roots[0] @ rng.standard_normal((K, N)) @ roots[1].T).T)
    prior = conjugate.ConjugatePrior(
        np.r_[np.eye(K)[-1], scatter],
        np.r_[precision, np.zeros(N)],
        np.stack([own.T @ own for own in rows]),
        np.array(N + 5.0),
    )
    return prior, scales, np.array(values), np.array(matrices)


def is_stable(values):
    companions = np.tile(np.eye(N * LAGS, k=-N), (len(values), 1, 1))
    companions[:, :N] = values[..., :-1] * UNITS
    return np.abs(np.linalg.eigvals(companions)).max(axis=1) < 1


def drift(name, chains=4000, rounds=6):
    rng, prior, sd = np.random.default_rng(0), None, np.full((N, K), 0.35)
    if "volatile" in name:
        errors = parts.stochastic_errors(rng, chains, N)
    else:
        errors = parts.common_scale_errors(rng, chains, N, anchored=True)
    values, scales = rng.normal(MEAN, sd, (chains, N, K)), np.zeros((chains, 0))
    if "conjugate" in name:
        prior, scales, values, matrix = conjugate_draws(rng, chains)
        covariance = Covariance(matrix, np.linalg.inv(matrix), None)
        errors = errors._replace(states=common_scale.State(covariance, errors.states.outliers))
    model = gibbs.State((Coefficients(values, scales, np.ones_like(values)),), errors.states)
    if "stable" in name:
        model = jax.tree.map(lambda leaf: leaf[is_stable(values)], model)
    shrinkage = Shrinkage(MEAN, sd, np.zeros((0, N, K), bool), None)
    term = Linear(np.ones((PERIODS, K)), shrinkage, False)
    cells = missing.Cells.of(COLUMNS, STARTS, PATTERNS, LAGS, LAGS + PERIODS)
    start = np.vstack([CENTRE, np.zeros((PERIODS, N))])
    data = sampler.Data(
        gibbs.Parts(np.zeros((PERIODS, N)), (term,), errors.part, None),
        UNITS,
        prior,
        sampler.Gaps(cells, start, OFFSET, np.zeros((2, 0), int)),
        "stable" in name,
    )
    data = jax.device_put(data)

    def mean(model, last, before):
        return model.terms[0].values @ jnp.append(jnp.append(last, before) * UNITS + OFFSET, 1)

    def simulate(key, model):
        first_key, error_key = jax.random.split(key)
        rows = list(CENTRE + jax.random.normal(first_key, CENTRE.shape))
        for error in errors.errors(error_key, model.errors):
            rows.append(mean(model, rows[-1], rows[-2]) + error)
        return jnp.stack(rows)

    def statistics(state, _):
        model, y = state.model, state.series
        residuals = y[LAGS:] - jax.vmap(mean, (None, 0, 0))(model, y[1:-1], y[:-2])
        own, logs = jnp.tanh(model.terms[0].values - MEAN).ravel(), jnp.log(model.terms[0].overall)
        surprises = jnp.tanh(jnp.vstack([y[:LAGS] - CENTRE, residuals]))
        found = [own, own**2, logs, logs**2, logs * jnp.mean(own**2), surprises.ravel()]
        found += [
            surprises.ravel() ** 2,
            surprises.prod(axis=1),
            surprises[1:, 0] * surprises[:-1, 0],
        ]
        return jnp.hstack([*found, errors.statistics(model.errors, residuals)])

    keys = jax.random.split(jax.random.key(1), len(model.terms[0].values))
    states = sampler.State(model, jax.jit(jax.vmap(simulate))(keys, model), np.ones(len(keys), int))
    return geweke.drift_of(
        lambda key, state, y: sampler.sweep(key, state._replace(series=y), data),
        lambda key, state: simulate(key, state.model),
        statistics,
        states,
        rounds,
    )


MODELS = ["conjugate", "stable", "volatile", "conjugate and stable"]


@pytest.mark.parametrize("name", cases(MODELS, ["conjugate and stable"]))
def test_the_sweep_with_gaps_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setattr(missing, "SMALLEST_BLOCK", 2)
    largest, bound = drift(name)
    assert largest < bound


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_it_does_so_closely(name):
    largest, bound = drift(name, 40_000, 10)
    assert largest < bound


def without_jacobian(scales, density=conjugate.log_hyperprior):
    return density(scales) - jnp.log(scales).sum()


def one_degree_short(key, products, degrees, n):
    return conjugate.draw_parameters(key, products, degrees - 1, n)


def blind_to_the_future(key, series, cells, slopes, *given):
    return missing.draw_cells(key, series, cells, 0 * slopes, *given)


MUTANTS = {
    "no Jacobian": ("conjugate", conjugate, "log_hyperprior", without_jacobian),
    "degrees of freedom": ("conjugate", sampler, "draw_parameters", one_degree_short),
    "gaps that later rows do not inform": ("volatile", sampler, "draw_cells", blind_to_the_future),
    "unstable draws": ("stable", sampler, "is_stable", lambda lags: jnp.abs(lags[0, 0]) < 1),
}


@pytest.mark.long
@pytest.mark.parametrize("mutant", MUTANTS)
def test_a_wrong_conditional_is_caught(mutant, monkeypatch):
    name, *change = MUTANTS[mutant]
    monkeypatch.setattr(*change)
    largest, bound = drift(name)
    assert largest > bound


def learnt_decay(rng, chains, n):
    """Three lags, of which the first equation has only its own: it is an exogenous block."""
    lags, x = np.append(np.repeat([1.0, 2, 3], n), 1), rng.standard_normal((PERIODS, 3 * n + 1))
    base_sd = np.tile(1 / lags, (n, 1))
    base_sd[0, 1:-1:n], shrunk = 0, np.arange(len(lags)) < 3 * n
    prior = Shrinkage(np.eye(*base_sd.shape), base_sd, (shrunk & (base_sd > 0))[None], None)
    overall, power = parts.half_cauchy(rng, chains, 1), rng.gamma(4, 1 / 4, chains)

    def sd(overall, power):
        return jnp.where(shrunk, overall * lags ** (1 - power), 1) * base_sd

    def statistics(state, residuals):
        deviation = state.values - prior.mean
        standard = (deviation / sd(state.overall, state.decay))[base_sd > 0]
        logs = jnp.log(jnp.append(state.overall, state.decay))
        return jnp.hstack([logs, logs**2, logs.prod(), standard**2, deviation[base_sd == 0] ** 2])

    values = rng.normal(prior.mean, sd(overall[:, None], power[:, None, None]))
    states = Coefficients(values, overall, np.ones_like(values), power)
    return Drawn(Linear(x, prior, False, log_lags=np.log(lags)), states, statistics)


@pytest.mark.long
@pytest.mark.parametrize("whole_system", [0, 400])
def test_a_learnt_decay_and_an_exogenous_block(whole_system, monkeypatch):
    monkeypatch.setattr(coefficients, "WHOLE_SYSTEM", whole_system)
    largest, bound = parts.drift([learnt_decay], parts.known_errors, 2, 20_000, 8)
    assert largest < bound
    monkeypatch.setattr(decay, "decay_log_prior", lambda power: 2 * jnp.log(power) - 4 * power)
    largest, bound = parts.drift([learnt_decay], parts.known_errors, 2, 4000, 6)
    assert largest > bound

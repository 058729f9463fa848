"""Each term and error model with draws from its prior, for the joint-distribution tests.

The priors are simulated with NumPy and SciPy, from the manual's formulas and not from the package.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from nlmacro.models import gibbs
from nlmacro.models.errors import common_scale, stochastic, triangular
from nlmacro.models.terms import correlations
from nlmacro.models.terms import gaussian_process as gp
from nlmacro.models.terms.forest import backfit
from nlmacro.models.terms.forest.term import Forest
from nlmacro.models.terms.linear import Linear
from nlmacro.sampling.coefficients import Coefficients, Shrinkage
from nlmacro.sampling.covariance import Covariance
from nlmacro.sampling.equations import Precision
from nlmacro.sampling.kronecker import NearlyKronecker
from nlmacro.sampling.outliers import Outliers
from tests.models import geweke
from tests.models.terms.forest import reference

PERIODS = 8
USED = np.ones(PERIODS, bool)


class Drawn(NamedTuple):
    part: Any
    states: Any
    statistics: Callable
    """Of a state and the residuals."""
    errors: Callable | None = None
    """For an error model: `(key, state) -> errors`."""


def drift(terms, errors, n, chains, rounds):
    """Of the sweep of these parts: see `geweke.drift_of`."""
    rng = np.random.default_rng(0)
    *terms, errors = (make(rng, chains, n) for make in (*terms, errors))
    parts = jax.device_put(gibbs.Parts(None, tuple(t.part for t in terms), errors.part, None))

    def statistics(state, y):
        residuals, states = y - parts.fitted(state), (*state.terms, state.errors)
        found = [d.statistics(s, residuals) for d, s in zip((*terms, errors), states, strict=True)]
        precision = parts.errors.precision(state.errors)
        squares = jnp.einsum("mij,mt,ti,tj->", *precision, residuals, residuals)
        return jnp.hstack([*found, jnp.log(squares), jnp.log(squares) ** 2])

    return geweke.drift_of(
        lambda key, state, y: gibbs.sweep(key, state, parts._replace(y=y)),
        lambda key, state: parts.fitted(state) + errors.errors(key, state.errors),
        statistics,
        gibbs.State(tuple(term.states for term in terms), errors.states),
        rounds,
    )


def half_cauchy(rng, *shape):
    return np.abs(rng.standard_cauchy(shape))


def linear(rng, chains, n, name):
    """Two lags that are nearly collinear, and a constant."""
    first, lagged = rng.standard_normal((PERIODS, n)), 2 * n
    second = first + rng.standard_normal((PERIODS, n)) / 3
    # Between regressors of one size, a swap of local scales would hardly change the determinant.
    x = np.column_stack([first, second * (5 if name == "horseshoe" else 1), np.ones(PERIODS)])
    shrunk, own = np.arange(lagged + 1) < np.full((n, 1), lagged), np.tile(np.eye(n), 2) > 0
    local, base_sd = np.ones((chains, *shrunk.shape)), np.where(shrunk, 1.0, 3)
    if name == "horseshoe":
        prior = Shrinkage(0 * base_sd, base_sd, shrunk[None], shrunk)
        local[..., :lagged] = half_cauchy(rng, chains, n, lagged)
    else:
        base_sd[:, :lagged] = rng.uniform(0.1, 1, (n, lagged))
        groups = np.pad([own, ~own], ((0, 0), (0, 0), (0, 1)))
        prior = Shrinkage(np.eye(n, lagged + 1), base_sd, groups, None)
    if name == "kronecker":
        base_sd[:, :lagged] = np.outer(rows := rng.uniform(0.5, 1.5, n), base_sd[0, :lagged])
        exceptions = np.nonzero(np.column_stack([own, ~shrunk[:, -1]]))[1].reshape(n, -1)
        prior = prior._replace(form=NearlyKronecker(rows, exceptions, 1))
    if name == "mixed":  # as in a GP-VAR's equation, where one group alone has local scales
        prior = Shrinkage(0 * base_sd, base_sd, np.eye(3, dtype=bool)[:2, None], np.eye(1, 3) > 0)
        local[..., 0] = half_cauchy(rng, chains, n)
    overall = half_cauchy(rng, chains, len(prior.groups))
    sd = base_sd * local * (np.tensordot(overall, prior.groups, 1) + ~shrunk)

    def statistics(state, residuals):
        standard = ((state.values - prior.mean) / prior.sd(state.overall, state.local)).ravel()
        logs = jnp.log(jnp.append(state.overall, state.local[:, :lagged]))
        return jnp.hstack([logs, logs**2, logs[0] * logs[1:].mean(), standard, standard**2])

    states = Coefficients(rng.normal(prior.mean, sd), overall, local)
    return Drawn(Linear(x, prior, name == "horseshoe"), states, statistics)


minnesota = functools.partial(linear, name="minnesota")
kronecker = functools.partial(linear, name="kronecker")
mixed = functools.partial(linear, name="mixed")
horseshoe = functools.partial(linear, name="horseshoe")
TREES, MAX_LEAVES, CHANCES = 2, 5, np.array([0.7, 0.3])


@functools.cache
def standard_forests(chains, n, fewest_rows):
    """Their sums have variance one."""
    rng, shape = np.random.default_rng(1), (chains, n, TREES)
    bins = rng.integers(0, 101, (2, PERIODS)).astype(np.int8)
    drawn = []
    while len(drawn) < np.prod(shape):
        tree = reference.draw_tree(rng, 2, TREES**-0.5, MAX_LEAVES, CHANCES)
        counts = Counter(reference.value_of(tree, bins).tolist())
        if all(counts[leaf] >= (fewest_rows or 0) for leaf in reference.leaves_of(tree)):
            drawn.append(tree)
    values = np.reshape([reference.value_of(tree, bins) for tree in drawn], (*shape, -1))
    slots = jax.tree.map(
        lambda a: np.moveaxis(a, -1, 1), reference.in_slots(drawn, MAX_LEAVES, shape)
    )
    return (
        backfit.Rules(bins, None, CHANCES, fewest_rows),
        *slots,
        values.sum(axis=2).swapaxes(1, 2),
    )


def forest(rng, chains, n, alone=False):
    rules, trees, leaves, total = standard_forests(chains, n, None if alone else 1)
    width = np.linspace(2, 3, n)
    scale = width * (np.ones((chains, n)) if alone else np.abs(rng.standard_normal((chains, n))))
    leaves = leaves * scale[:, None, :, None].astype(np.float32)

    def statistics(state, residuals):
        used, fitted = state.trees.source >= 0, state.total / state.scale
        size, logs = used.sum(axis=0), jnp.log(state.scale)
        found = [jnp.mean(size == count) for count in range(MAX_LEAVES)]
        found += [jnp.sum(used * field) for field in state.trees[1:]]
        found += [fitted.mean(), jnp.mean(fitted**2), jnp.var(fitted, axis=0), logs, state.scale**2]
        found += [jnp.tanh(jnp.mean(fitted * residuals)), fitted[0, 0] * fitted[0, -1]]
        first = state.leaves[0, :, 0] / state.scale
        found += [fitted.mean(axis=0) ** 2, first**2, first * fitted.mean(axis=0)]
        return jnp.hstack([*found, jnp.tanh(jnp.var(residuals)) * size.sum(), logs * size.sum(1)])

    part = Forest(rules, np.full((PERIODS, n), 0.5 * alone), width, 2, TREES, MAX_LEAVES, alone)
    return Drawn(part, backfit.Forests(trees, leaves, total * scale[:, None], scale), statistics)


KAPPA, XI = np.array([0.1, 0.3, 0.8, 1.5, 3.0]), np.array([0.05, 0.5, 2.0, 8.0])
MASS, UNIT = np.outer([0.3, 0.1, 0.3, 0.2, 0.1], [0.2, 0.3, 0.1, 0.4]), 1.5


def gaussian_process(rng, chains, n, mean=mixed, rank=None):
    inputs, mean = rng.standard_normal((2, PERIODS, 2)), mean(rng, chains, n)
    distances = np.sum((inputs[:, :, None] - inputs[:, None]) ** 2, axis=-1)
    kappa, xi = np.unravel_index(rng.choice(MASS.size, (chains, 2), p=MASS.ravel()), MASS.shape)
    matrices = np.exp(-KAPPA[:, None, None, None] / 2 * distances)
    if rank:
        values, vectors = np.linalg.eigh(matrices)
        leading = (vectors * values[..., None, :])[..., -rank:] @ vectors[..., -rank:].mT
        matrices = np.where(np.eye(PERIODS), 1, leading)
    roots = np.linalg.cholesky(matrices)
    normals = UNIT * np.sqrt(XI[xi, None]) * rng.standard_normal((chains, 2, PERIODS))
    values = np.einsum("cfij,cfj->cfi", roots[kappa, [0, 1]], normals)

    def statistics(state, residuals):
        (kappa, xi), found = state.places.T, [mean.statistics(state.mean, residuals)]
        standard = state.values / jnp.sqrt(jnp.array(XI)[xi, None])
        found += [(at[:, None] == np.arange(4)).ravel() for at in (kappa, xi)]
        found += [jnp.log(jnp.mean(standard**2, axis=1)), kappa * jnp.var(standard, axis=1)]
        return jnp.hstack([*found, jnp.tanh(standard @ residuals[:, 0]), jnp.vdot(*standard)])

    grids = [np.array([values] * 2) for values in (KAPPA, XI, np.log(MASS))]
    given = distances, grids[0], 0
    held = correlations.LowRank.of(*given, rank) if rank else correlations.Whole.of(*given)
    part = gp.GaussianProcess(gp.Kernels(*grids, held), UNIT, mean.part)
    return Drawn(part, gp.State(np.stack([kappa, xi], -1), values, mean.states), statistics)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Known:
    """A term of zero, or errors with a known precision, so that the other can be tried alone."""

    value: Any
    visits: int = 1

    def update(self, key, state, *given):
        return state

    def fitted(self, state):
        return self.value

    def level(self, state):
        return None

    precision = fitted


def no_mean(rng, chains, n):
    return Drawn(Known(np.zeros((PERIODS, n))), np.zeros(chains), lambda state, _: state)


def known_errors(rng, chains, n):
    """Highly correlated, and of another size in each period."""
    covariance, sd = 0.95 + 0.05 * np.eye(n), np.linspace(0.5, 2, PERIODS)

    def errors(key, state):
        return sd[:, None] * jax.random.normal(key, (PERIODS, n)) @ np.linalg.cholesky(covariance).T

    part = Known(Precision(np.linalg.inv(covariance)[None], sd[None] ** -2))
    return Drawn(part, np.zeros(chains), lambda state, _: state, errors)


def common_scale_errors(rng, chains, n, has_outliers=True, anchored=False):
    scale, mixing, outliers = np.linspace(0.5, 1, n), None, None
    if anchored:
        matrix = stats.invwishart.rvs(n + 21, np.diag(20 * scale**2), chains, rng)
    else:
        mixing = stats.invgamma.rvs(0.5, scale=1 / scale**2, size=(chains, n), random_state=rng)
        root = np.sqrt(4 / mixing)
        matrix = (
            stats.invwishart.rvs(n + 1, np.eye(n), chains, rng) * root[:, None] * root[..., None]
        )
    if has_outliers:
        hit = rng.random((chains, PERIODS)) < (probability := rng.beta(1, 50, chains))[:, None]
        outliers = Outliers(np.where(hit, rng.integers(2, 7, hit.shape), 1.0), probability)

    def errors(key, state):
        normal = jax.random.normal(key, (PERIODS, n))
        usual = normal @ jnp.linalg.cholesky(state.covariance.matrix).T
        return usual * state.outliers.scale[:, None] if has_outliers else usual

    def statistics(state, residuals):
        (matrix, _, mixing), outliers = state
        sd, size = jnp.sqrt(jnp.diag(matrix)), outliers.scale if has_outliers else jnp.ones(PERIODS)
        shocks, correlation = residuals / size[:, None] / sd, matrix[0, 1] / sd[0] / sd[1]
        found = [jnp.log(sd), correlation, correlation**2, jnp.log(jnp.sum(shocks**2, axis=0))]
        found.append(jnp.tanh(correlation * jnp.mean(shocks[:, 0] * shocks[:, 1])))
        if not anchored:
            found += [jnp.log(mixing), jnp.tanh(jnp.log(mixing * sd**2))]
        if has_outliers:
            chance = outliers.probability
            found += [chance, size.mean(), jnp.mean(size == 2), chance * size.mean()]
        return jnp.hstack(found)

    part = common_scale.CommonScaleErrors(scale, scale, USED, has_outliers, anchored)
    states = common_scale.State(Covariance(matrix, np.linalg.inv(matrix), mixing), outliers)
    return Drawn(part, states, statistics, errors)


def stochastic_errors(rng, chains, n, moving=True):
    scales, contemporaneous = geweke.horseshoe_draws(rng, chains, free := np.tri(n, k=-1) > 0)
    level = rng.gumbel(-1, 0.7, (chains, n))
    volatility = geweke.volatility_draws(rng, (chains, n), PERIODS, level, moving)

    def errors(key, state):
        shocks = jnp.exp(state.volatility.path / 2) * jax.random.normal(key, (n, PERIODS))
        return jnp.linalg.solve(jnp.eye(n) - state.contemporaneous, shocks).T

    def statistics(state, residuals):
        contemporaneous, (overall, local), volatility = state
        shocks = (jnp.eye(n) - contemporaneous) @ residuals.T
        return jnp.hstack(
            [
                *jax.vmap(geweke.volatility_statistics)(volatility),
                jnp.log(jnp.mean(shocks**2 * jnp.exp(-volatility.path), axis=1)),
                jnp.log(overall),
                jnp.log(local[free]),
                (contemporaneous / overall[:, None] / local)[free] ** 2,
            ]
        )

    prior = triangular.volatility_prior({"volatility_level": dist.Gumbel(-1.0, 0.7)})
    part = stochastic.StochasticErrors(prior, np.ones(n), USED, moving)
    return Drawn(part, stochastic.State(contemporaneous, scales, volatility), statistics, errors)

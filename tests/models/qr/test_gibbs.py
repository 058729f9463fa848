"""Joint-distribution tests. The priors are simulated with NumPy, as the paper writes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlmacro.models.qr import gibbs, regression
from nlmacro.models.qr.likelihood import Laplace, Latent
from nlmacro.models.qr.local import DirichletLaplace, Horseshoe, NormalGamma
from nlmacro.models.qr.priors import Scales
from nlmacro.models.qr.variational import Problem
from nlmacro.sampling import gig
from tests.models.geweke import drift_of
from tests.models.qr.answers import PRIORS, part
from tests.montecarlo import cases

CHAINS, LEVEL, COUNT = 6000, 0.25, 4
THETA, TAU2 = (1 - 2 * LEVEL) / LEVEL / (1 - LEVEL), 2 / LEVEL / (1 - LEVEL)


def scales_from_prior(name, rng):
    shape, nothing = (CHAINS, COUNT), np.ones((CHAINS, 0))
    if name == "ridge":
        return 1 / rng.gamma(3, 1 / 2, (CHAINS, 1)), nothing
    if name == "minnesota":
        return np.tile([0.5, 0.2], (CHAINS, 1)), nothing
    if name == "minnesota-gamma":
        first, second = rng.exponential([0.8, 0.5], (CHAINS, 2)).T
        return np.column_stack([first, first * second]), second
    if name == "horseshoe":
        overall = rng.standard_cauchy(CHAINS) ** 2
        return overall[:, None] * rng.standard_cauchy(shape) ** 2, overall
    if name == "dirichlet-laplace":
        scale = rng.dirichlet([1 / COUNT] * COUNT, CHAINS) * rng.gamma(1, 2, (CHAINS, 1))
        return rng.exponential(2, shape) * scale**2, scale
    theta, overall = PRIORS[name].theta, rng.gamma(3, 1 / 2, CHAINS)
    return rng.gamma(theta, 2 / theta / overall[:, None], shape), overall


def largest_drift(name, rows):
    rng = np.random.default_rng(0)
    parts = [regression.Part.intercept(rows), part(name, rng.standard_normal((COUNT, rows)))]
    variances, shared = scales_from_prior(name, rng)
    intercept = Scales(np.full((CHAINS, 1), np.log(100)), np.ones((CHAINS, 0)))
    blocks = [
        gibbs.Block(rng.normal(0, 10, (CHAINS, 1)), intercept),
        gibbs.Block(
            rng.normal(0, parts[1].by_feature(variances) ** 0.5),
            Scales(np.log(variances), np.log(shared)),
        ),
    ]
    precision = rng.gamma(3, 1 / 2, CHAINS)
    latent = Latent(
        -np.log(rng.exponential(1 / precision[:, None], (CHAINS, rows))), np.log(precision)
    )

    def data(key, state):
        v, sigma = jnp.exp(-state.latent.rows), jnp.exp(-state.latent.precision)
        errors = THETA * v + jnp.sqrt(TAU2 * sigma * v) * jax.random.normal(key, (rows,))
        return gibbs.fitted(parts, state.blocks) + errors

    def statistics(state, y):
        (beta, scales), (log_inverse_v, log_precision) = state.blocks[1], state.latent
        errors = y - gibbs.fitted(parts, state.blocks) - THETA * jnp.exp(-log_inverse_v)
        white = errors * jnp.exp((log_inverse_v + log_precision) / 2) / TAU2**0.5
        ratio = beta**2 / parts[1].by_feature(jnp.exp(scales.variance))
        logs = jnp.hstack(
            [scales.variance.mean(), scales.variance[0], scales.shared, log_precision]
        )
        means = [white, white**2, ratio, log_inverse_v - log_precision, jnp.tanh(beta**2)]
        return jnp.hstack([logs, jnp.tanh(logs / 2) ** 2, jnp.tanh(beta), *map(jnp.mean, means)])

    def sweep(key, state, y):
        return gibbs.sweep(
            key, state, Problem(y, regression.with_kernels(parts), Laplace(LEVEL, 3.0, 2.0))
        )

    return drift_of(sweep, data, statistics, gibbs.State(latent, blocks, np.zeros((CHAINS, 2))), 6)


CASES = {name: (name, 4) for name in PRIORS} | {"more rows than features": ("ridge", 12)}
# The lasso is a normal-gamma prior, and the fixed Minnesota prior has no conditional of its own.
QUICK = [case for case in CASES if case not in ("ridge", "lasso", "minnesota")]


@pytest.mark.parametrize("case", cases(CASES, QUICK))
def test_the_sweep_keeps_the_joint_distribution(case, x64):
    found, bound = largest_drift(*CASES[case])
    assert found < bound


def changed(owner, name, change):
    original = getattr(owner, name)
    return owner, name, lambda *arguments: change(original, *arguments)


MUTANTS = {
    "the kernel of footnote 4": (
        "ridge",
        changed(gig, "draw_log", lambda f, key, order, a, b: f(key, order, 2 * a, b)),
    ),
    "sigma's shape as if v were given": (
        "minnesota",
        changed(Laplace, "precision_given", lambda f, self, e: (3 + 1.5 * len(e), f(self, e)[1])),
    ),
    "a joint scale move without its Jacobian": (
        "horseshoe",
        changed(
            Horseshoe,
            "shift_log_scale",
            lambda f, self, s, by: (f(self, s, by)[0], f(self, s, by)[1] - by),
        ),
    ),
    "the global rate without its half": (
        "normal-gamma",
        changed(NormalGamma, "_given", lambda f, self, count, total: f(self, count, 2 * total)),
    ),
    "fresh scales from another Dirichlet": (
        "dirichlet-laplace",
        changed(
            DirichletLaplace,
            "fresh",
            lambda f, self, key, n: jax.tree.map(
                lambda a: a[: len(n)], f(self, key, jnp.tile(n, 2))
            ),
        ),
    ),
}


@pytest.mark.parametrize("mutant", cases(MUTANTS, ["the kernel of footnote 4"]))
def test_a_wrong_conditional_is_caught(mutant, monkeypatch, x64):
    name, patch = MUTANTS[mutant]
    monkeypatch.setattr(*patch)
    found, bound = largest_drift(name, 4)
    assert found > bound

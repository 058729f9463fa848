"""Geweke's test of sums of terms with each error model, and mutants that fail it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlmacro.models import joint_moves
from nlmacro.models.errors import stochastic
from nlmacro.models.terms import correlations
from nlmacro.models.terms import gaussian_process as gp
from nlmacro.models.terms.forest import backfit, term, trees
from nlmacro.models.terms.forest.term import Forest
from nlmacro.sampling import (
    coefficients,
    covariance,
    equations,
    kronecker,
    outliers,
    regression,
    shrinkage,
)
from tests.models import parts
from tests.models.parts import forest, gaussian_process, horseshoe, known_errors, minnesota, no_mean
from tests.montecarlo import cases

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

with_outliers, volatile = parts.common_scale_errors, parts.stochastic_errors
constant = partial(with_outliers, has_outliers=False)
anchored = partial(with_outliers, anchored=True)
# The terms, the errors, and the number of equations. "In blocks" is as a large system is drawn.
MODELS = {
    "recommended BART in blocks": ([parts.kronecker, forest], with_outliers, 2),
    "volatile horseshoe in blocks": ([horseshoe], volatile, 3),
    "recommended GP": ([gaussian_process], volatile, 1),
    "paper's BART, anchored": ([partial(forest, alone=True)], anchored, 2),
    "forest, batched": ([forest], known_errors, 3),
    "volatile BART, batched": ([minnesota, forest], volatile, 3),
    "recommended BART, batched": ([minnesota, forest], with_outliers, 2),
    "GP of low rank": ([partial(gaussian_process, mean=minnesota, rank=2)], known_errors, 1),
    "GP of low rank in float32": ([partial(gaussian_process, rank=2)], volatile, 1),
    "paper's BART": ([partial(forest, alone=True)], constant, 2),
    "horseshoe and forest": ([horseshoe, forest], constant, 2),
    "volatile BART": ([minnesota, forest], volatile, 2),
    "volatile Minnesota in blocks": ([minnesota], volatile, 3),
    "constant GP": (
        [partial(gaussian_process, mean=minnesota)],
        partial(volatile, moving=False),
        1,
    ),
    "GP in float32": ([partial(gaussian_process, mean=horseshoe)], known_errors, 1),
    "horseshoe": ([horseshoe], known_errors, 1),
    "Minnesota in blocks": ([minnesota], known_errors, 2),
    "Kronecker, not in blocks": ([parts.kronecker], known_errors, 3),
    "linear and forest": ([minnesota, forest], known_errors, 2),
    "forest": ([forest], known_errors, 2),
    "GP": ([partial(gaussian_process, mean=minnesota)], known_errors, 1),
    "outliers": ([no_mean], with_outliers, 2),
    "anchored": ([no_mean], anchored, 2),
    "volatility": ([no_mean], volatile, 1),
}


def drift(name, monkeypatch, chains=4000, rounds=6):
    if "in blocks" in name:
        monkeypatch.setattr(coefficients, "WHOLE_SYSTEM", 0)
        monkeypatch.setattr(term, "BLOCK_LEAVES", 4)
    if "batched" in name:
        monkeypatch.setenv("NLMACRO_BATCHED", "1")
    if "float32" in name:
        monkeypatch.setattr(gp, "MANY_ROWS", 0)
    return parts.drift(*MODELS[name], chains, rounds)


@pytest.mark.parametrize(
    "name", cases(MODELS, [*list(MODELS)[:4], "forest, batched", "GP of low rank"])
)
def test_the_sweep_keeps_the_joint_distribution(name, monkeypatch):
    largest, bound = drift(name, monkeypatch)
    assert largest < bound


@pytest.mark.long
@pytest.mark.parametrize("name", list(MODELS)[:16])
def test_the_sweep_keeps_the_joint_distribution_closely(name, monkeypatch):
    largest, bound = drift(name, monkeypatch, chains=40_000, rounds=10)
    assert largest < bound


def wrong_sign(residuals, precision, i, score_of=equations.score_of):
    """Section 2.1 as printed."""
    return 2 * precision.own(i) * residuals[i] - score_of(residuals, precision, i)


def all_at_once(key, update, items, residuals, precision):
    """Every equation from the same residuals, which is not a Gibbs step."""

    def alone(pair):
        score = equations.score_of(residuals.T, precision, pair[0])
        return update(pair[1], score, precision.own(pair[0]))

    updated, changes = jax.lax.map(alone, (jnp.arange(residuals.shape[1]), items))
    return updated, residuals - changes.T


def one_short(key, scale, squares, count, *width):
    update = shrinkage.update_normal_scale if width else shrinkage.update_scale
    return update(key, scale, squares, count - 1, *width)


def without_determinant(gram, score, prior_sd):
    return jnp.sum(regression._factorise(gram, score, prior_sd)[1] ** 2) / 2


def stale_score(key, block, information, draw=coefficients._draw_by_row):
    return draw(key, block, information)[0], information


def level_from_the_likelihood(key, state, prior, errors, used):
    change = jnp.log(jnp.sum(errors**2 * jnp.exp(-state.path)) / jax.random.chisquare(key, 8))
    return state._replace(path=state.path + change, level=state.level + change)


def half_way(*arguments, means=correlations.Whole.means):
    return means(*arguments) / 2


def no_latent_noise(*arguments, bound=equations._diagonal_bound):
    diagonal, root = bound(*arguments)
    return diagonal, 0 * root


def without_the_diagonal(self, *arguments, means=correlations.LowRank.means):
    return means(self._replace(rest=0 * self.rest), *arguments)


MUTANTS = {
    "a leaf scale's shape": ("forest", backfit, "update_normal_scale", one_short),
    "a forest's level with too wide a prior": (
        "linear and forest",
        Forest,
        "level",
        lambda self, state, level=Forest.level: level(self, state)._replace(variance=self.width**2),
    ),
    "exceptions without their covariance": (
        "Kronecker, not in blocks",
        kronecker,
        "_covariance_among",
        lambda *given, among=kronecker._covariance_among: 0 * among(*given),
    ),
    "a scale without its determinant": (
        "Kronecker, not in blocks",
        kronecker,
        "_log_volume",
        lambda from_data, *_: jnp.sum(jnp.log1p(from_data)),
    ),
    "leaves of any size": ("forest", backfit, "_is_small", lambda *_: False),
    "candidates without their weights": (
        "horseshoe",
        regression,
        "candidate_log_weight",
        jnp.zeros_like,
    ),
    "a score that misses a block's move": (
        "Minnesota in blocks",
        coefficients,
        "_draw_by_row",
        stale_score,
    ),
    "kernels without their determinant": (
        "GP",
        correlations.Marginal,
        "log_density",
        lambda self, r: -jnp.sum(self.whiten(r) ** 2) / 2,
    ),
    "a level without its prior": (
        "volatility",
        stochastic,
        "shift_level",
        level_from_the_likelihood,
    ),
    "a joint draw that forgets the other equation": (
        "linear and forest",
        joint_moves,
        "score_of",
        wrong_sign,
    ),
    "shape of the mixing variable": (
        "outliers",
        covariance,
        "mixing_shape",
        lambda n, T: (2 + T) / 2,
    ),
    "outlier scale not squared": ("outliers", outliers, "variance_factor", lambda scale: scale),
    "an anchor that weighs too little": ("anchored", covariance, "ANCHOR_ROWS", 5),
    "sign of the adjustment": ("forest", equations, "score_of", wrong_sign),
    "equations all at once": ("forest", backfit, "update_equations", all_at_once),
    "probability of ending for splitting": (
        "forest",
        trees,
        "split_probability",
        lambda depth: 1 - 0.95 / (1.0 + depth) ** 2,
    ),
    "leaves without their determinant": (
        "forest",
        backfit,
        "log_evidence_ratio",
        lambda score, variance: (variance[1] * score[1] ** 2 - variance[0] * score[0] ** 2) / 2,
    ),
    "a shared scale's shape": ("Minnesota in blocks", coefficients, "update_scale", one_short),
    "swaps without their determinant": (
        "horseshoe",
        coefficients,
        "log_evidence",
        without_determinant,
    ),
    "functions that move half way": ("GP", correlations.Whole, "means", half_way),
    "no latent variable": ("forest, batched", equations, "_diagonal_bound", no_latent_noise),
    "no diagonal": ("GP of low rank", correlations.LowRank, "means", without_the_diagonal),
}


@pytest.mark.parametrize(
    "mutant",
    cases(
        MUTANTS, [name for name in list(MUTANTS)[:11] if MUTANTS[name][0] != "linear and forest"]
    ),
)
def test_a_wrong_conditional_is_caught(mutant, monkeypatch):
    name, *change = MUTANTS[mutant]
    monkeypatch.setattr(*change)
    # The draw that follows a swap all but mends its error, so only the close test can see it.
    largest, bound = drift(name, monkeypatch, *((40_000, 10) if "swaps" in mutant else ()))
    assert largest > bound


@pytest.mark.usefixtures("x64")
def test_the_joint_draw_takes_whole_trees(monkeypatch):
    """Each has every row in one leaf, and so all rows are in equally many of the block's."""
    monkeypatch.setattr(term, "BLOCK_LEAVES", 3)
    part, states, *_ = forest(np.random.default_rng(0), 200, 1)
    x = jax.jit(jax.vmap(lambda state: part.block(jax.random.key(0), state, 0).x))(states)
    leaves = np.asarray(x).sum(axis=2)
    assert leaves.any()
    assert not np.ptp(leaves, axis=1).any()

"""Coefficients of a Gaussian regression with independent Gaussian priors."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.runtime.compiling import as_one_kernel

# New local scales are proposed so many at a time. Their logs are logistic, and reach far enough
# above the prior's bulk to switch a coefficient on.
CANDIDATES, CANDIDATE_CENTRE, CANDIDATE_WIDTH = 3, 1.0, 1.5


def cross_products(
    x: Float[Array, "time k"], weights: Float[ArrayLike, "*time"] = 1.0
) -> Float[Array, "k k"]:
    """`X'WX`. The barrier keeps XLA from a transposed product, which takes twice as long."""
    return jax.lax.optimization_barrier(x.T * weights) @ x


def draw_coefficients(
    key: PRNGKeyArray,
    gram: Float[Array, "k k"],
    score: Float[Array, " k"],
    prior_mean: Float[Array, " k"],
    prior_sd: Float[Array, " k"],
) -> Float[Array, " k"]:
    """One posterior draw, given `gram = X'WX` and `score = X'Wy` for error precisions W."""
    normal = jax.random.normal(key, score.shape)
    return prior_mean + draw_deviations(normal, gram, score - gram @ prior_mean, prior_sd)


def draw_deviations(
    normal: Float[Array, " k"],
    gram: Float[Array, "k k"],
    score: Float[Array, " k"],
    prior_sd: Float[Array, " k"],
) -> Float[Array, " k"]:
    """The same for a prior mean of zero, from standard normals."""
    root, half = _factorise(gram, score, prior_sd)
    return prior_sd * solve_triangular(root, half + normal, lower=True, trans="T")


class Candidates(NamedTuple):
    """Half-Cauchy local scales to choose from. The first is the present one."""

    scales: Float[Array, "*shape candidate"]
    log_weights: Float[Array, "*shape candidate"]
    """Prior over proposal, plus Gumbel noise, so that the largest is a draw."""

    @classmethod
    def around(
        cls, key: PRNGKeyArray, local: Float[Array, "*shape"], movable: Bool[Array, "*shape"]
    ) -> Self:
        uniform = jax.random.uniform(key, (2, *local.shape, CANDIDATES + 1), jnp.float32, 1e-30)
        is_present = jnp.arange(CANDIDATES + 1) == 0
        proposed = CANDIDATE_CENTRE + CANDIDATE_WIDTH * jnp.log(uniform[0] / (1 - uniform[0]))
        logs = jnp.where(is_present, jnp.log(local)[..., None], proposed)
        log_weights = candidate_log_weight(logs) - jnp.log(-jnp.log(uniform[1]))
        allowed = is_present | movable[..., None]
        return cls(jnp.exp(logs), jnp.where(allowed, log_weights, -jnp.inf))


def candidate_log_weight(logs: Array) -> Array:
    """The density of a half-Cauchy's log is 1 / cosh, and the logistic's 1 / cosh^2 of half."""
    half = (logs - CANDIDATE_CENTRE) / CANDIDATE_WIDTH / 2
    return jnp.log(jnp.cosh(half) ** 2 / jnp.cosh(logs))


def draw_with_local_scales(
    normal: Float[Array, " k"],
    gram: Float[Array, "k k"],
    score: Float[Array, " k"],
    prior_sd: Float[Array, " k"],
    candidates: Candidates,
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Coefficients with prior mean zero, and the local scales that are factors of `prior_sd`.

    Back substitution meets each coefficient given the later ones, with the earlier ones integrated
    out. At that moment its local scale is chosen with the coefficient integrated out too, by
    importance resampling among the present scale and new ones (Tjelmeland, 2004). That needs no
    further factorisation, and lets a coefficient that was shrunk away take over from its rivals.
    """
    root, half = _factorise(gram, score, prior_sd)
    # The squared pivots less the prior's one, without adding it first and so losing small values.
    information = jnp.diag(gram) * prior_sd**2 - jnp.sum(jnp.tril(root, -1) ** 2, axis=1)
    ratios = candidates.scales / candidates.scales[:, :1]
    variances = 1 / (jnp.maximum(information, 0)[:, None] + ratios**-2)
    log_weights = candidates.log_weights + jnp.log(variances / ratios**2) / 2
    rows = jnp.arange(len(half)), root, variances, log_weights, normal
    values, chosen = as_one_kernel(_substitute, half, rows)
    return prior_sd * values, jnp.take_along_axis(candidates.scales, chosen[:, None], 1)[:, 0]


def _substitute(half: Float[Array, " k"], rows: tuple[Array, ...]) -> tuple[Array, Array]:
    def step(half: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        j, factors, variances, log_weights, normal = row
        score = factors[j] * half[j]
        chosen = jnp.argmax(log_weights + variances * score**2 / 2)
        value = variances[chosen] * score + jnp.sqrt(variances[chosen]) * normal
        return half - factors * value, (value, chosen)

    return jax.lax.scan(step, half, rows, reverse=True)[1]


def log_evidence(gram: Array, score: Array, prior_sd: Array) -> Float[Array, ""]:
    """The log marginal likelihood for a prior mean of zero, up to what the data alone decide."""
    root, half = _factorise(gram, score, prior_sd)
    return jnp.sum(half**2 / 2 - jnp.log(jnp.diag(root)))


def _factorise(gram: Array, score: Array, prior_sd: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the posterior precision, and the score solved by it."""
    # In units of prior standard deviations the precision has no eigenvalue below one, however
    # hard a shrinkage prior pulls and however collinear the regressors are.
    precision = gram * jnp.outer(prior_sd, prior_sd) + jnp.eye(len(score))
    root = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    return root, solve_triangular(root, prior_sd * score, lower=True)

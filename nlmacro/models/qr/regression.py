"""The coefficients given everything else: a weighted regression under a diagonal Gaussian prior.

With more coefficients than rows, only the rows' T by T covariance is factorised. A part whose prior
pools its coefficients then costs nothing per coefficient, since its kernels are made once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.models.qr.priors import Fixed, Prior, Scales
from nlmacro.sampling.linalg import cholesky, invert_lower
from nlmacro.sampling.regression import draw_coefficients

INTERCEPT_VARIANCE = 100.0
# Features are multiplied in blocks that stay in the cache.
BLOCK = 1024


class Part(NamedTuple):
    """Features that share a prior."""

    features: Float[Any, "feature time"]
    prior: Prior
    groups: Float[Any, "group feature"] | None = None
    """Ones for the features that share a variance. None if each has its own."""
    kernels: Float[Any, "group time time"] | None = None
    used: Float[Any, "#feature"] = 1.0
    """Zero for features that only pad a fit."""

    @classmethod
    def pooled(cls, features: np.ndarray, prior: Prior, groups: np.ndarray | None = None) -> Self:
        groups = np.ones((1, len(features))) if groups is None else groups.astype(float)
        return cls(features, prior, groups)

    @classmethod
    def intercept(cls, periods: int) -> Self:
        return cls.pooled(np.ones((1, periods)), Fixed(np.array([INTERCEPT_VARIANCE])))

    def start(self, periods: int) -> Scales:
        """Where the part explains a modest share of a standardised target."""
        count = len(np.asarray(self.features if self.groups is None else self.groups))
        total = np.square(self.features).sum() / periods
        return self.prior.start(np.full(count, 0.3 / max(total, 1)))

    @property
    def sizes(self) -> Array:
        """The real features in each group."""
        return self.by_group(self.used * np.ones(np.shape(self.features)[0]))

    def by_group(self, values: Array) -> Array:
        return values if self.groups is None else self.groups @ values

    def by_feature(self, values: Array) -> Array:
        return values if self.groups is None else values @ self.groups

    def average(self, values: Array) -> Array:
        """Of each group's value, over the real features."""
        return (self.used * self.by_feature(values)).sum() / self.sizes.sum()

    def kernel(self, variance: Array) -> Float[Array, "time time"]:
        if self.kernels is None:
            return _gram(self.features, self.by_feature(variance))
        return jnp.sum(variance[:, None, None] * self.kernels, axis=0)


def with_kernels(parts: list[Part]) -> list[Part]:
    """Ready for many regressions. Narrow ones need no kernels, and may have too many rows."""

    def prepared(part: Part) -> Part:
        if part.groups is None:
            return part
        members = [part.features[group > 0] for group in part.groups]
        return part._replace(kernels=np.array([own.T @ own for own in members]))

    return list(map(prepared, parts)) if _is_wide(parts) else parts


class Gaussian(NamedTuple):
    """The posterior of all parts. Each list has an entry per part."""

    fitted: Float[Array, " time"]
    fitted_variance: Float[Array, " time"]
    log_ratio: Float[Array, ""]
    """The log-determinant of the prior's covariance over the posterior's."""
    squares: list[Float[Array, " group"]]
    """Of the means."""
    learnt: list[Float[Array, " group"]]
    """The share of each prior variance that the data remove, summed over the group."""
    means: list[Float[Array, " feature"]]
    variances: list[Float[Array, " feature"]]
    """These and the means are only computed if compiled code uses them."""


def posterior(
    parts: Sequence[Part], variances: Sequence[Array], weights: Array, y: Array
) -> Gaussian:
    return (by_rows if _is_wide(parts) else by_columns)(parts, variances, weights, y)


def by_columns(
    parts: Sequence[Part], variances: Sequence[Array], weights: Array, y: Array
) -> Gaussian:
    features, sd = _stacked(parts, variances)
    scaled = features * sd[:, None]
    inverse = invert_lower(cholesky(jnp.eye(len(sd)) + (scaled * weights) @ scaled.T))
    white, kept = inverse @ scaled, jnp.sum(inverse**2, axis=0)
    mean = sd * (white @ (weights * y) @ inverse)
    means = _split(parts, mean)
    return Gaussian(
        mean @ features,
        jnp.sum(white**2, axis=0),
        -2 * jnp.log(jnp.diag(inverse)).sum(),
        [part.by_group(own**2) for part, own in zip(parts, means, strict=True)],
        [part.by_group(1 - own) for part, own in zip(parts, _split(parts, kept), strict=True)],
        means,
        _split(parts, sd**2 * kept),
    )


def by_rows(
    parts: Sequence[Part], variances: Sequence[Array], weights: Array, y: Array
) -> Gaussian:
    inverse = invert_lower(_rows_root(parts, variances, weights))
    whiten = inverse * jnp.sqrt(weights)
    dual, precision = whiten @ y @ whiten, whiten.T @ whiten

    def of_part(part: Part, variance: Array) -> tuple[Array, ...]:
        each, features = part.by_feature(variance), jnp.asarray(part.features)
        reach = jax.lax.map(lambda one: jnp.sum((one @ whiten.T) ** 2), features, batch_size=BLOCK)
        mean, learnt = each * (features @ dual), each * reach
        sums = part.by_group(mean**2), part.by_group(learnt)
        if part.kernels is not None:
            traces = jnp.reshape(part.kernels, (len(variance), -1)) @ precision.ravel()
            sums = variance**2 * (part.kernels @ dual @ dual), variance * traces
        return *sums, mean, each * jnp.maximum(1 - learnt, 0)

    by_part = zip(*map(of_part, parts, variances), strict=True)
    left = jnp.maximum(1 - jnp.sum(inverse**2, axis=0), 1e-15)
    log_ratio = -2 * jnp.log(jnp.diag(inverse)).sum()
    return Gaussian(y - dual / weights, left / weights, log_ratio, *map(list, by_part))


def draw(
    key: PRNGKeyArray, parts: Sequence[Part], variances: Sequence[Array], weights: Array, y: Array
) -> list[Array]:
    """If wide, a draw from the prior is moved by its residuals (Bhattacharya and others, 2016)."""
    features, sd = _stacked(parts, variances)
    if not _is_wide(parts):
        gram, score = (features * weights) @ features.T, features @ (weights * y)
        return _split(parts, draw_coefficients(key, gram, score, 0 * sd, sd))
    prior, noise = jnp.split(jax.random.normal(key, (len(sd) + len(y),)), [len(sd)])
    gap = jnp.sqrt(weights) * (y - (sd * prior) @ features) - noise
    dual = jnp.sqrt(weights) * cho_solve((_rows_root(parts, variances, weights), True), gap)
    return _split(parts, sd * (prior + sd * (features @ dual)))


def _gram(features: Array, variances: Array) -> Array:
    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        # XLA's product is far slower if it has to transpose its left side itself.
        left = jax.lax.optimization_barrier(block[0].T * block[1])
        return total + left @ block[0], None

    blocks, periods = len(features) // BLOCK, features.shape[1]
    whole = blocks * BLOCK
    rest, _ = add(jnp.zeros((periods, periods)), (features[whole:], variances[whole:]))
    stacked = features[:whole].reshape(-1, BLOCK, periods), variances[:whole].reshape(-1, BLOCK)
    return jax.lax.scan(add, rest, stacked)[0] if blocks else rest


def _is_wide(parts: Sequence[Part]) -> bool:
    shapes = [np.shape(part.features) for part in parts]
    return sum(count for count, _ in shapes) > shapes[0][1]


def _rows_root(parts: Sequence[Part], variances: Sequence[Array], weights: Array) -> Array:
    kernel = sum(part.kernel(variance) for part, variance in zip(parts, variances, strict=True))
    root = jnp.sqrt(weights)
    return cholesky(jnp.eye(len(weights)) + root[:, None] * kernel * root)


def _stacked(parts: Sequence[Part], variances: Sequence[Array]) -> tuple[Array, Array]:
    each = [part.by_feature(variance) for part, variance in zip(parts, variances, strict=True)]
    return jnp.vstack([part.features for part in parts]), jnp.sqrt(jnp.concatenate(each))


def _split(parts: Sequence[Part], values: Array) -> list[Array]:
    return jnp.split(values, np.cumsum([np.shape(part.features)[0] for part in parts[:-1]]))

"""The quantile regression's log-density, with the scales of its prior integrated out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike

from nlmacro.models.qr.features import Features
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.parts import parts_of
from nlmacro.models.qr.priors import Squares
from nlmacro.models.qr.regression import INTERCEPT_VARIANCE

# Sparse priors have a pole at zero, where a draw in float32 can land.
SMALLEST_SQUARE = 1e-80


def log_density_of(
    features: Features,
    levels: Sequence[float],
    prior: Any,
    hyperprior: tuple[float, float],
    target: str,
) -> Callable[[Mapping[str, ArrayLike]], Array]:
    outcomes, x = features.predictors.outcomes, features.training
    named = parts_of(features, prior, hyperprior, target) if isinstance(prior, str) else None

    def log_prior(values: Array) -> Array:
        """Of the standardised intercept and coefficients."""
        if named is None:
            intercept = norm.logpdf(values[0], 0, INTERCEPT_VARIANCE**0.5)
            return intercept + jnp.sum(prior.log_prob(values[1:]))
        parts, factors = named
        squares = jnp.maximum((values / factors) ** 2, SMALLEST_SQUARE)
        ends = np.cumsum([len(part.features) for part in parts[:-1]])
        each = [
            part.prior.log_marginal(Squares(part.by_group(own), jnp.asarray(part.sizes)))
            for part, own in zip(parts, jnp.split(squares, ends), strict=True)
        ]
        return sum(each) - jnp.log(factors).sum()

    def of_quantile(draw: tuple) -> Array:
        (level, intercept, slopes, scale), sd = draw, outcomes.std()
        values = jnp.append(intercept - outcomes.mean(), slopes) / sd
        errors = features.y - values[0] - x @ values[1:]
        log_units = (len(outcomes) + len(values) + 1) * np.log(sd)
        return Laplace(level).log_density(errors, scale / sd) + log_prior(values) - log_units

    def log_density(params: Mapping[str, ArrayLike]) -> Array:
        draw = [jnp.asarray(params[name], float) for name in ("intercept", "coefficients", "scale")]
        return jax.lax.map(of_quantile, (jnp.asarray(levels), *draw)).sum()

    return log_density

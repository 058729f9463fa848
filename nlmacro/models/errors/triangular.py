"""Recursive errors with their own volatilities: `(I - Q) u_t = exp(h_t / 2) e_t`.

The GP-VAR and every model with stochastic volatility share their priors, their names in a
posterior, and their part of the one-step law.

The factorisation is that of Cogley and Sargent (2005).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from nlmacro.errors import InputError
from nlmacro.models.design import Variables
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.linalg import invert_lower
from nlmacro.sampling.priors import ScalarPrior
from nlmacro.sampling.shrinkage import Horseshoe, scale_log_prior
from nlmacro.sampling.volatility import (
    Dynamics,
    Volatility,
    VolatilityPrior,
    volatility_log_prior,
)
from nlmacro.simulation.contract import Gaussian, Law, Outliers, static

RANGES = {
    "volatility_level": (-np.inf, np.inf),
    "volatility_persistence": (-1.0, 1.0),
    "volatility_variance": (0.0, np.inf),
}


def volatility_prior(priors: Mapping[str, Any]) -> VolatilityPrior:
    """The GP-VAR paper's, unless the user has another. The level is of standardised series."""
    import numpyro.distributions as dist

    stretch = dist.transforms.AffineTransform(-1.0, 2.0)
    usual = [
        dist.Normal(0.0, 10**0.5),
        dist.TransformedDistribution(dist.Beta(25.0, 5.0), stretch),
        dist.InverseGamma(3.0, 0.2),
    ]
    chosen = []
    for (name, bounds), default in zip(RANGES.items(), usual, strict=True):
        chosen.append(prior := ScalarPrior.of(priors.get(name, default), *bounds))
        if np.isnan(prior.centre):
            raise InputError(f"The prior of {name!r} has no mass from {bounds[0]} to {bounds[1]}.")
    return VolatilityPrior(*chosen)


def initial_volatility(
    prior: VolatilityPrior, periods: int, stochastic: bool, level: float | None = None
) -> Volatility:
    """Flat, at the medians of the priors, or at a `level` as far as its prior allows."""
    with jax.enable_x64(True):
        median, *dynamics = (np.asarray(p.bounded(p.centre), float) for p in prior)
        ends = (prior.level.bounded(prior.level.centre + z * prior.level.spread) for z in (-3, 3))
        low, high = map(float, ends)
    start = median if level is None else np.array(np.clip(level, low, high))
    path = np.full(periods, start)
    return Volatility._make([path, start, Dynamics._make(dynamics) if stochastic else None])


def record_errors(
    contemporaneous: Array, horseshoe: Horseshoe, volatility: Volatility
) -> dict[str, Array]:
    kept = {
        "contemporaneous": contemporaneous,
        "contemporaneous_global_scale": horseshoe.overall,
        "contemporaneous_local_scale": horseshoe.local,
        "volatility_level": volatility.level,
    }
    if volatility.dynamics is not None:
        kept["log_variance"] = volatility.path.astype(jnp.float32)
        kept["volatility_persistence"], kept["volatility_variance"] = volatility.dynamics
    return kept


def error_variables(draws: Draws, y_scale: np.ndarray, periods: int) -> Variables:
    """The records, (chain, draw, equation, ...), in the user's units. Changes them in place."""
    pair, one, log_units = ("variable", "variable_2"), ("variable",), 2 * np.log(y_scale)
    covariance = np.empty_like(contemporaneous := draws["contemporaneous"])
    paths = draws.get("log_variance", draws["volatility_level"][..., None])[..., :periods]
    for chain, (rows, logs) in enumerate(zip(contemporaneous, paths, strict=True)):
        for part in np.array_split(np.arange(len(rows)), len(rows) // 256 + 1):
            variance = np.exp(logs[part], dtype=float).mean(axis=-1)
            root = np.linalg.inv(np.eye(len(y_scale)) - rows[part]) * variance[:, None] ** 0.5
            covariance[chain, part] = root @ root.swapaxes(1, 2) * np.outer(y_scale, y_scale)
    contemporaneous *= np.outer(y_scale, 1 / y_scale)
    variables: Variables = {
        "covariance": (pair, covariance),
        "contemporaneous": (pair, contemporaneous),
        "contemporaneous_global_scale": (one, draws["contemporaneous_global_scale"]),
        "contemporaneous_local_scale": (pair, draws["contemporaneous_local_scale"]),
        "volatility_level": (one, draws["volatility_level"] + log_units),
    }
    if "log_variance" in draws:
        draws["log_variance"] += log_units[:, None]
        variables["log_variance"] = ("time", "variable"), draws["log_variance"].swapaxes(2, 3)
        variables |= {name: (one, draws[name]) for name in list(RANGES)[1:]}
    return variables


def log_variances(params: Mapping[str, Array], periods: int) -> Float[Array, "time n"]:
    level = params["volatility_level"]
    return jnp.broadcast_to(params.get("log_variance", level), (periods, len(level))).astype(float)


def errors_log_prior(
    params: Mapping[str, Array], prior: VolatilityPrior, y: np.ndarray
) -> Float[Array, ""]:
    """Of Q, its scales, and the volatilities, for one draw in the user's units."""
    (periods, n), y_scale = y.shape, y.std(axis=0)
    free = np.tril_indices(n, -1)
    overall, local = params["contemporaneous_global_scale"], params["contemporaneous_local_scale"]
    sd = overall[:, None] * local * np.outer(y_scale, 1 / y_scale)
    total = jnp.sum(norm.logpdf(params["contemporaneous"][free], 0, sd[free]))
    total += scale_log_prior(overall) + scale_log_prior(local[free])
    dynamics = None
    if "log_variance" in params:
        dynamics = Dynamics(params["volatility_persistence"], params["volatility_variance"])
    paths = (log_variances(params, periods) - 2 * np.log(y_scale)).T
    volatility = Volatility(paths, params["volatility_level"] - 2 * np.log(y_scale), dynamics)
    return total + jax.vmap(volatility_log_prior, (0, None))(volatility, prior).sum()


class TriangularParams(NamedTuple):
    mean: PyTree
    factor: Float[Array, "n n"]
    """The inverse of I - Q."""
    draw: dict[str, Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TriangularLaw:
    """The latent state is the log-variances. Subclasses supply `mean`."""

    concurrent: ClassVar[bool] = True
    memory: int = static()
    homoskedastic: bool = static()

    @property
    def linear(self) -> bool:
        return False

    @property
    def linear_part(self) -> Law | None:
        return None

    @property
    def workspace(self) -> int:
        return 0

    def prepare_mean(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        return draw

    def mean(
        self,
        params: TriangularParams,
        history: Float[Array, "batch memory n"],
        sd: Float[Array, "batch n"],
        exog: Float[Array, "batch exog"],
    ) -> Float[Array, "batch n"]:
        raise NotImplementedError

    def prepare(self, key: PRNGKeyArray, draw: dict[str, Array]) -> TriangularParams:
        factor = invert_lower(jnp.eye(len(draw["contemporaneous"])) - draw["contemporaneous"])
        return TriangularParams(self.prepare_mean(key, draw), factor, draw)

    def latent_at(self, params: TriangularParams, row: Int[Array, ""]) -> Float[Array, " n"]:
        if self.homoskedastic:
            return params.draw["volatility_level"]
        return params.draw["log_variance"][jnp.maximum(row - self.memory, 0)].astype(float)

    def innovation_count(self, params: TriangularParams) -> int:
        return 0 if self.homoskedastic else len(params.factor)

    def advance(self, params: TriangularParams, latent: Array, normals: Array) -> Array:
        if self.homoskedastic:
            return latent
        level, persistence, variance = (params.draw[name] for name in RANGES)
        return level + persistence * (latent - level) + jnp.sqrt(variance) * normals

    def outliers(self, params: TriangularParams) -> Outliers:
        return Outliers.never()

    def step(
        self,
        params: TriangularParams,
        history: Float[Array, "batch memory n"],
        latent: Float[Array, "batch n"],
        exog: Float[Array, "batch exog"],
    ) -> Gaussian:
        mean = self.mean(params, history, sd := jnp.exp(latent / 2), exog)
        if self.homoskedastic:
            return Gaussian(mean, params.factor * sd[0], jnp.ones((len(mean), 1)))
        return Gaussian(mean, params.factor, sd)

    def shock_covariance(self, params: TriangularParams) -> Float[Array, "n n"]:
        return params.draw["covariance"]

"""The GP-VAR's one-step law, with whole functions drawn for each simulation.

A function is drawn from the prior, as a sum of waves with random frequencies, and then moved by its
regression on the data (Wilson and others, 2020). Its mean and covariance are exactly those of the
posterior, at any inputs, and every path of a simulation meets the same function.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.models.design import Scaling, regressors
from nlmacro.models.errors.triangular import TriangularLaw, TriangularParams, log_variances
from nlmacro.models.gp.functions import FEATURES, Equation, Kernels, Waves, in_lanes
from nlmacro.runtime.devices import map_independent
from nlmacro.runtime.padding import entry
from nlmacro.sampling.spectra import MOST_FACTORISED, solve_with_noise
from nlmacro.simulation.contract import static
from nlmacro.simulation.paths import InSample, latent_in

# Up to this ratio of variances, float32 distances and factorisations move a function by at most
# about a thousandth of the errors' standard deviation. They take half the time.
WELL_CONDITIONED = 5
# From an input, its squared length and a one, to the turns of each wave and the squared distance to
# each row of the data. An exogenous block, which sees fewer inputs, has a second.
Projections = tuple[Float[Array, "input+2 feature+time"], ...]


class Functions(NamedTuple):
    projections: Projections
    equations: Equation


class Inputs(NamedTuple):
    """A batch of inputs. What all inputs give is found once; each equation takes out its own."""

    lags: Float[Array, "batch lag n"]
    projected: tuple[Float[Array, "batch feature+time"], ...]

    def of(self, equation: Equation) -> tuple[Array, Array, Array]:
        """Its own lags, and the turns and distances of all that it sees."""
        projected = self.projected[0]
        if equation.in_block is not None:
            projected = jnp.where(equation.in_block, self.projected[1], projected)
        own = entry(self.lags, equation.number, axis=2).T
        return own, projected[:, :FEATURES], projected[:, FEATURES:]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GPLaw(TriangularLaw):
    x: Float[ArrayLike, "time input"]
    y: Float[ArrayLike, "time n"]
    used: Bool[ArrayLike, " time"]
    scaling: Scaling
    units: Float[ArrayLike, " n"] | None
    """What multiplies each equation's functions. None is its shock's standard deviation."""
    dtype: str = static()
    """Of the kernels, the waves and the weights."""
    allowed: Bool[ArrayLike, "n input"] | None = None
    """Where there is an exogenous block. Its equations come first."""
    well_conditioned: bool = static(default=False)
    """Whether the functions' variance is at most `WELL_CONDITIONED` times the errors'."""

    def amplitude(self, sd: Float[Array, "batch n"]) -> Float[Array, "batch n"]:
        return sd if self.units is None else jnp.broadcast_to(self.units, sd.shape)

    @property
    def workspace(self) -> int:
        return 8 * jnp.shape(self.y)[0] ** 2

    def prepare_mean(self, key: PRNGKeyArray, draw: dict[str, Array]) -> Functions:
        frequency_key, phase_key, noise_key = jax.random.split(key, 3)
        x, y, used = map(jnp.asarray, (self.x, self.y, self.used))
        frequencies = (
            jax.random.normal(frequency_key, (x.shape[1], FEATURES), self.dtype) / math.tau
        )
        # Distances within the data stay in float64, so that the kernels remain positive definite.
        projections = self._projections(frequencies)
        inputs = self._inputs(x, projections)
        allowed = (
            jnp.ones((y.shape[1], x.shape[1]), bool)
            if self.allowed is None
            else jnp.asarray(self.allowed)
        )
        has_inputs = allowed.sum(axis=1, keepdims=True) > jnp.array([0, self.memory])
        kappa, xi = draw["kappa"], draw["xi"] * has_inputs
        # A quarter turn back, the cosines are sines, on which a saved fit's forecasts depend.
        phases = jax.random.uniform(phase_key, (y.shape[1], 2, FEATURES), self.dtype) - 0.25
        prior = Equation(
            jnp.arange(y.shape[1]),
            None if self.allowed is None else ~allowed.all(axis=1),
            Waves.of(kappa, xi, phases, self._by_lag(frequencies.T).T),
            Kernels.of(kappa, xi, inputs.lags.T),
            jnp.zeros(y.T.shape, self.dtype),
        )
        sd = jnp.exp(log_variances(draw, len(y)) / 2)
        noise = sd / self.amplitude(sd)
        totals = structural_errors(draw, x, y) / self.amplitude(sd)
        totals -= noise * jax.random.normal(noise_key, y.shape, jnp.float32)

        def weights_of(item: tuple[Equation, Array, Array]) -> Array:
            equation, total, noise = item
            lags, turns, distance = inputs.of(equation)
            kernel = jnp.add(*equation.kernels.at(lags, distance)) * jnp.outer(used, used)
            gap = (total - jnp.add(*equation.waves.at(lags, turns)).sum(1)) * used
            if self.well_conditioned and len(y) <= MOST_FACTORISED:
                noise, gap = noise.astype(self.dtype), gap.astype(self.dtype)
            return solve_with_noise(kernel, noise, gap).astype(self.dtype)

        weights = map_independent(weights_of, (prior, totals.T, noise.T))
        kernels = prior.kernels._replace(lags=in_lanes(prior.kernels.lags))
        exact_enough = self.dtype if self.well_conditioned else float
        return Functions(
            tuple(in_lanes(projection.astype(exact_enough)) for projection in projections),
            prior._replace(kernels=kernels, weights=in_lanes(weights)),
        )

    def mean(
        self,
        params: TriangularParams,
        history: Float[Array, "batch memory n"],
        sd: Float[Array, "batch n"],
        exog: Float[Array, "batch exog"],
    ) -> Float[Array, "batch n"]:
        x = regressors(history, exog)
        functions = self.amplitude(sd) * self.values(params.mean, x)
        return (linear_part(params.draw, x) + functions) @ params.factor.T

    def values(
        self, functions: Functions, x: Float[Array, "batch input"], kernels: slice = slice(None)
    ) -> Float[Array, "batch n"]:
        """f + g, or the one of them that `kernels` picks."""
        inputs = self._inputs(x, functions.projections)
        by_equation = map_independent(
            lambda equation: equation.values(*inputs.of(equation), kernels), functions.equations
        )
        return by_equation.T.astype(float)

    def _projections(self, frequencies: Float[Array, "input feature"]) -> Projections:
        def of(x: Float[Array, "time input"]) -> Array:
            to_distances = jnp.vstack([-2 * x.T, jnp.ones(len(x)), jnp.sum(x**2, axis=1)])
            return jnp.hstack([jnp.pad(frequencies, ((0, 2), (0, 0))), to_distances])

        return tuple(map(of, self._seen(jnp.asarray(self.x))))

    def _inputs(self, x: Float[Array, "batch input"], projections: Projections) -> Inputs:
        """In the projections' type. Distances are differences of products, which need all bits."""
        product = partial(jnp.matmul, precision="highest")

        def projected(x: Float[Array, "batch input"], projection: Array) -> Array:
            lengths = product(x**2, jnp.ones(x.shape[1], x.dtype))
            extended = jnp.column_stack([x, lengths, jnp.ones_like(lengths)])
            return product(extended, projection).astype(self.dtype)

        seen = [own.astype(projections[0].dtype) for own in self._seen(x)]
        lags = self._by_lag(seen[0]).astype(self.dtype)
        return Inputs(lags, tuple(map(projected, seen, projections)))

    def _seen(self, x: Float[Array, "batch input"]) -> list[Float[Array, "batch input"]]:
        """Standardised. Then as an exogenous block sees them, if there is one."""
        x = self.scaling.standardise_x(x)
        return [x] if self.allowed is None else [x, x * jnp.asarray(self.allowed)[0]]

    def _by_lag(self, x: Float[Array, "batch input"]) -> Float[Array, "batch lag n"]:
        n = jnp.shape(self.y)[1]
        return x[:, : self.memory * n].reshape(-1, self.memory, n)


def linear_part(draw: Mapping[str, Any], x: Float[Any, "batch input"]) -> Any:
    """The constant, and any linear lags."""
    if "coefficients" in draw:
        return draw["intercept"] + x @ draw["coefficients"].T
    if "linear_mean" not in draw:
        return draw["intercept"]
    return draw["intercept"] + x[:, : len(draw["intercept"])] @ draw["linear_mean"].T


def structural_errors(draw: Mapping[str, Any], x: Any, y: Any) -> Float[Any, "time n"]:
    """The functions plus the shocks."""
    return y - y @ draw["contemporaneous"].T - linear_part(draw, x)


def components(
    law: GPLaw, params: TriangularParams, key: PRNGKeyArray, task: InSample
) -> Float[Array, "3 time n"]:
    """Of each equation's mean: own lags with the constant, other lags, and the same period."""
    rows = jnp.asarray(task.rows)
    x, y = (jnp.asarray(part)[rows - law.memory] for part in (law.x, law.y))
    sd = jnp.exp(latent_in(law, params, rows) / 2)
    own, other = (
        law.amplitude(sd) * law.values(params.mean, x, slice(at, at + 1)) for at in range(2)
    )
    own += linear_part(params.draw, x)
    if "coefficients" in params.draw:
        n, column = sd.shape[1], jnp.arange(x.shape[1])
        is_own = (column % n == jnp.arange(n)[:, None]) & (column < n * law.memory)
        of_others = x @ jnp.where(is_own, 0, params.draw["coefficients"]).T
        own, other = own - of_others, other + of_others
    level, now = other.mean(axis=0), y @ params.draw["contemporaneous"].T
    return jnp.stack([own + level, other - level, now])

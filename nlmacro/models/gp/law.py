"""The GP-VAR's one-step law, with whole functions drawn for each simulation.

A function is drawn from the prior, as a sum of waves with random frequencies, and then moved by its
regression on the data (Wilson and others, 2020). Its mean and covariance are exactly those of the
posterior, at any inputs, and every path of a simulation meets the same function.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.models.design import Scaling, regressors
from nlmacro.models.errors.triangular import TriangularLaw, TriangularParams, log_variances
from nlmacro.runtime.devices import map_independent
from nlmacro.sampling.spectra import solve_with_noise
from nlmacro.simulation.contract import static
from nlmacro.simulation.paths import InSample, latent_in

FEATURES = 64
# Rows of the data are padded to whole vector registers. A remainder takes as long as the rest.
LANES = 32


class Equation(NamedTuple):
    """The two functions of an equation: of its own lags, and of all other inputs."""

    kappa: Float[Array, "*n 2"]
    xi: Float[Array, "*n 2"]
    phases: Float[Array, "*n 2 feature"]
    frequencies: Float[Array, "*n lag feature"]
    """Of its own lags, in turns at a kappa of one."""
    training: Float[Array, "*n lag time"]
    """Its own lags in the data."""
    weights: Float[Array, "*n time"]
    in_block: Bool[Array, "*n"] | None
    """Whether it is in the exogenous block, if there is one."""


class Functions(NamedTuple):
    frequencies: Float[Array, "input feature"]
    equations: Equation


class Inputs(NamedTuple):
    """A batch of inputs. What all inputs give is found once; each equation takes out its own."""

    own: Float[Array, "*n lag batch"]
    distance: Float[Array, "batch time"]
    turns: Float[Array, "batch feature"]
    of_block: tuple[Array, Array] | None
    """The last two for the inputs of an exogenous block."""

    def of(self, equation: Equation, own: Float[Array, "lag batch"]) -> "Inputs":
        if self.of_block is None or equation.in_block is None:
            return self._replace(own=own)
        pairs = zip(self.of_block, (self.distance, self.turns), strict=True)
        distance, turns = (jnp.where(equation.in_block, *pair) for pair in pairs)
        return Inputs(own, distance, turns, None)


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
    """Of the kernels."""
    allowed: Bool[ArrayLike, "n input"] | None = None
    """Where there is an exogenous block. Its equations come first."""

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
        inputs = self._inputs(x, frequencies)
        allowed = (
            jnp.ones((y.shape[1], x.shape[1]), bool)
            if self.allowed is None
            else jnp.asarray(self.allowed)
        )
        has_inputs = allowed.sum(axis=1, keepdims=True) > jnp.array([0, self.memory])
        prior = Equation(
            draw["kappa"].astype(self.dtype),
            (draw["xi"] * has_inputs).astype(self.dtype),
            jax.random.uniform(phase_key, (y.shape[1], 2, FEATURES), self.dtype),
            self._by_equation(frequencies),
            inputs.own,
            jnp.zeros(y.T.shape, self.dtype),
            None if self.allowed is None else ~allowed.all(axis=1),
        )
        sd = jnp.exp(log_variances(draw, len(y)) / 2)
        noise = sd / self.amplitude(sd)
        totals = structural_errors(draw, x, y) / self.amplitude(sd)
        totals -= noise * jax.random.normal(noise_key, y.shape, jnp.float32)

        def condition(item: tuple[Equation, Array, Array]) -> Equation:
            equation, total, noise = item
            here = inputs.of(equation, equation.training)
            kernel = jnp.add(*_kernels(equation, here)) * jnp.outer(used, used)
            gap = (total - jnp.add(*_features(equation, here)).sum(1)) * used
            weights = solve_with_noise(kernel, noise, gap)
            return equation._replace(weights=weights.astype(self.dtype))

        found = map_independent(condition, (prior, totals.T, noise.T))
        found = found._replace(training=_in_lanes(found.training), weights=_in_lanes(found.weights))
        return Functions(frequencies, found)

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
        inputs = self._inputs(x, functions.frequencies, _in_lanes)

        def evaluate(both: tuple[Equation, Array]) -> Array:
            equation, here = both[0], inputs.of(*both)
            prior = sum(_features(equation, here)[kernels]) @ jnp.ones(FEATURES, self.dtype)
            return prior + sum(_kernels(equation, here)[kernels]) @ equation.weights

        return map_independent(evaluate, (functions.equations, inputs.own)).T.astype(float)

    def _inputs(
        self, x: Float[Array, "batch input"], frequencies: Array, padded: Callable = jnp.asarray
    ) -> Inputs:
        x, training = self.scaling.standardise_x(x), self.scaling.standardise_x(self.x)

        def shared(x: Array, training: Array) -> tuple[Array, Array]:
            squares = jnp.sum(x**2, axis=1)[:, None] + jnp.sum(training**2, axis=1)
            distance = (squares - 2 * x @ training.T).astype(self.dtype)
            return padded(distance), x.astype(self.dtype) @ frequencies

        kept = None if self.allowed is None else jnp.asarray(self.allowed)[0]
        of_block = None if kept is None else shared(x * kept, training * kept)
        return Inputs(self._by_equation(x.astype(self.dtype).T), *shared(x, training), of_block)

    def _by_equation(self, by_input: Float[Array, "input last"]) -> Float[Array, "n lag last"]:
        n = jnp.shape(self.y)[1]
        return by_input[: self.memory * n].reshape(self.memory, n, -1).swapaxes(0, 1)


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


def _in_lanes(values: Array) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)])


def _kernels(equation: Equation, inputs: Inputs) -> list[Float[Array, "batch time"]]:
    own = sum(
        (at[:, None] - anchor) ** 2
        for at, anchor in zip(inputs.own, equation.training, strict=True)
    )
    distances = own, jnp.maximum(inputs.distance - own, 0)
    return [equation.xi[k] * jnp.exp(-equation.kappa[k] / 2 * distances[k]) for k in range(2)]


def _features(equation: Equation, inputs: Inputs) -> list[Float[Array, "batch feature"]]:
    own = sum(at[:, None] * rate for at, rate in zip(inputs.own, equation.frequencies, strict=True))
    turns, height = (own, inputs.turns - own), jnp.sqrt(2 * equation.xi / FEATURES)
    return [
        height[k] * _sine(jnp.sqrt(equation.kappa[k]) * turns[k] + equation.phases[k])
        for k in range(2)
    ]


def _sine(turns: Array) -> Array:
    """To 4e-6, as a polynomial, since XLA does not vectorise its own on a CPU."""
    near = turns - jnp.floor(turns + 0.5)
    angle = math.tau * jnp.clip(near, -0.5 - near, 0.5 - near)
    series = jnp.ones_like(angle)
    for order in (8, 6, 4, 2):
        series = 1 - angle**2 * (1 / (order * (order + 1))) * series
    return angle * series

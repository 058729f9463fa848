"""The Gibbs sweep of one equation: `y = x b + exp(h / 2) (f + g + e)`.

The constant, the contemporaneous terms, f and g can all explain the same slow swings, and would
trade them slowly if each were drawn given the others. So b, g and the leading modes of f are drawn
together.

The model is that of Hauzenberger, Huber, Marcellino and Petz (2025).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nlmacro.models.errors.triangular import record_errors
from nlmacro.models.gp.kernels import Choice, Kernel, choose, draw_modes, update_choice
from nlmacro.runtime.stepping import Draws, Sampler
from nlmacro.sampling.regression import draw_coefficients
from nlmacro.sampling.shrinkage import Horseshoe, update_horseshoe
from nlmacro.sampling.volatility import Volatility, VolatilityPrior, log_floor, update_volatility

LEADING_MODES = 22
LEVELS = 16
COLUMN_STEP = 12
UNSHRUNK = 2


class Data(NamedTuple):
    """Standardised. All equations have the same columns in `x`, and so share compiled code."""

    y: Float[Array, " time"]
    x: Float[Array, "k time"]
    """A one, the equation's own first lag, and then every series."""
    prior_mean: Float[Array, " k"]
    prior_sd: Float[Array, " k"]
    """Times the horseshoe's where `shrunk`. Zero leaves a column out."""
    shrunk: Bool[Array, " k"]
    own: Kernel
    other: Kernel
    volatility_prior: VolatilityPrior
    used: Bool[Any, "#time"] = True
    """False for rows that only pad. The kernels' vectors are zero there."""


class State(NamedTuple):
    coefficients: Float[Array, " k"]
    horseshoe: Horseshoe
    volatility: Volatility
    own: Choice
    other: Choice
    f: Float[Array, " time"]
    g: Float[Array, " time"]


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    """The kernels, the mean, the split of the variance, shrinkage, and then the volatility."""
    uniform_key, normal_key, mean_key, shrinkage_key, volatility_key = jax.random.split(key, 5)
    uniforms = jax.random.uniform(uniform_key, (3, 3))
    normals = jax.random.normal(normal_key, (2, data.own.values.shape[1]), data.own.values.dtype)
    state, f_modes = _update_kernels(uniforms[:2], normals[0], state, data)
    # An equation pays only for about as many columns as it uses.
    widths = range(len(data.x), 0, -COLUMN_STEP)
    narrowest = jnp.sum(jnp.array(widths) >= jnp.sum(data.shrunk) + UNSHRUNK) - 1
    updates = [partial(_update_mean, width) for width in widths]
    state, parts = jax.lax.switch(narrowest, updates, mean_key, state, data, f_modes)
    state, modes = _update_level(uniforms[2], state, data, parts)
    g_modes = draw_modes(normals[1], data.other.spectrum(state.other), modes)
    g = data.other.from_modes(state.other.kappa, g_modes)
    horseshoe = update_horseshoe(shrinkage_key, state.horseshoe, state.coefficients, data.shrunk)
    volatility = update_volatility(
        volatility_key,
        state.volatility,
        data.volatility_prior,
        _errors(state, data),
        state.f + g,
        data.used,
    )
    return state._replace(g=g, horseshoe=horseshoe, volatility=volatility)


def _errors(state: State, data: Data) -> Float[Array, " time"]:
    return data.y - state.coefficients @ data.x


def _update_kernels(
    uniforms: Float[Array, "2 3"], normal: Float[Array, " mode"], state: State, data: Data
) -> tuple[State, Float[Array, " mode"]]:
    """Each with its function integrated out. f is drawn again, and g is void from here on."""
    total = _errors(state, data) * jnp.exp(-state.volatility.path / 2)
    own, modes = update_choice(uniforms[0], state.own, data.own, total - state.g)
    f_modes = draw_modes(normal, data.own.spectrum(own), modes).astype(float)
    f = data.own.from_modes(own.kappa, f_modes)
    other, _ = update_choice(uniforms[1], state.other, data.other, total - f)
    return state._replace(own=own, other=other, f=f), f_modes


class Parts(NamedTuple):
    """`f = strong + weak`, where the strong modes have a prior variance above the noise's."""

    strong: Float[Array, " time"]
    modes: Int[Array, ""]
    squares: Float[Array, ""]
    """Of the strong modes, each over its prior variance."""
    rest: Float[Array, " mode"]
    """`weak + g + e`, in the modes of g."""
    weak: Float[Array, " mode"]
    """In the modes of g."""


def _update_mean(
    k: int, key: PRNGKeyArray, state: State, data: Data, f_modes: Float[Array, " mode"]
) -> tuple[State, Parts]:
    """A regression of `g + e` on the changes in the first k of b and in f's leading modes."""
    weights = jnp.exp(-state.volatility.path / 2)
    shapes = data.own.vectors[state.own.kappa, :LEADING_MODES]
    leading, variance = f_modes[: len(shapes)], data.own.spectrum(state.own)[: len(shapes)]
    # Changes, so that the rounding errors of this product are small beside the errors.
    rows = jnp.vstack(
        [state.f, weights * _errors(state, data) - state.f, weights * data.x[:k], shapes]
    )
    rows = data.other.to_modes(state.other.kappa, rows).astype(float)
    products = rows[1:] / (1 + data.other.spectrum(state.other)) @ rows[1:].T
    mean = jnp.append((data.prior_mean - state.coefficients)[:k], -leading)
    sd = data.prior_sd * jnp.where(data.shrunk, state.horseshoe.sd, 1)
    sd = jnp.append(sd[:k], jnp.sqrt(variance))
    change = draw_coefficients(key, products[1:, 1:], products[0, 1:], mean, sd)

    strong = jnp.where(variance > 1, leading + change[k:], 0)
    weak = rows[0] + (change[k:] - strong) @ rows[2 + k :]
    parts = Parts(
        strong=strong @ shapes,
        modes=jnp.sum(variance > 1),
        squares=jnp.sum(strong**2 / jnp.maximum(variance, 1)),
        rest=rows[1] - change @ rows[2:] + weak,
        weak=weak,
    )
    f = state.f + change[k:] @ shapes
    return state._replace(coefficients=state.coefficients.at[:k].add(change[:k]), f=f), parts


def _update_level(
    uniforms: Float[Array, "3"], state: State, data: Data, parts: Parts
) -> tuple[State, Float[Array, " mode"]]:
    """Trade the level of h against the xi of g, since a rough g looks much like noise.

    This is a Gibbs step among shifts of h on a lattice that lies at random around zero. The strong
    part of f keeps its size in the units of y. Also returns the modes of `g + e`.
    """
    (spacing, place, pick), periods = uniforms, jnp.sum(data.used * jnp.ones_like(data.y))
    steps = jnp.arange(LEVELS) - jnp.floor(place * LEVELS)
    shifts = steps * (0.5 + spacing) * jnp.sqrt(2 / periods)
    factors, volatility, kernel = jnp.exp(-shifts / 2), state.volatility, data.other
    products = jnp.stack([parts.rest**2, -2 * parts.rest * parts.weak, parts.weak**2])
    precision = 1 / (1 + kernel.xi[:, None] * kernel.values[state.other.kappa])
    square, linear, constant = jnp.sum(products[:, None] * precision, axis=-1)[..., None]
    log_odds = (
        kernel.log_weight[state.other.kappa, :, None]
        + data.volatility_prior.level.log_density(volatility.level + shifts)
        + log_floor(volatility.path, data.used) * factors**2
        - level_power(periods, parts.modes) * shifts
        - ((square + parts.squares) * factors**2 + linear * factors + constant) / 2
    )
    xi, at = choose(pick, log_odds)
    moved = state._replace(
        volatility=volatility._replace(
            path=volatility.path + shifts[at], level=volatility.level + shifts[at]
        ),
        other=state.other._replace(xi=xi),
        f=state.f + (factors[at] - 1) * parts.strong,
    )
    return moved, factors[at] * parts.rest - parts.weak


def level_power(periods: Array, strong_modes: Array) -> Array:
    """The Jacobians of the data and of the strong modes, which both shrink as h rises."""
    return (periods + strong_modes) / 2


def record(state: State, data: Data) -> dict[str, Array]:
    horseshoe = state.horseshoe._replace(local=state.horseshoe.local[UNSHRUNK:])
    return {
        "constant": state.coefficients[0],
        "own_lag": state.coefficients[1],
        "kappa": jnp.stack([state.own.kappa, state.other.kappa]),
        "xi": jnp.stack([state.own.xi, state.other.xi]),
        **record_errors(state.coefficients[UNSHRUNK:], horseshoe, state.volatility),
    }


def pack(records: Draws, data: Data) -> Draws:
    """Places on the grid become values."""
    for name in Choice._fields:
        grids = np.array([getattr(kernel, name) for kernel in (data.own, data.other)])
        records[name] = grids[[0, 1], records[name]]
    return records


SAMPLER = Sampler(sweep, record, pack)

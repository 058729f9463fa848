"""The BART-VAR's Gibbs sweep, and what is kept of it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from nlmacro.models.bart.backfit import CUTS, Forests, update_forests
from nlmacro.models.bart.nodes import pack_forests
from nlmacro.models.bart.rowsets import pack_rows
from nlmacro.models.bart.trees import UNUSED, Tree
from nlmacro.models.noise import Noise, initial_noise, record_noise, update_noise
from nlmacro.sampling.runner import Draws, Sampler


class Data(NamedTuple):
    """Standardised, so that every series and regressor runs from -0.5 to 0.5."""

    y: Float[Array, "time n"]
    exceeds: UInt32[Array, "regressor cut word"]
    """The set of rows above each threshold."""
    thresholds: Float[Array, "regressor cut"]
    noise_scale: Float[Array, " n"]
    used: Bool[Any, "#time"] = True
    """False for rows that only pad."""


class State(NamedTuple):
    forests: Forests
    noise: Noise


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    """One Gibbs pass: the forests, then the error covariance and outliers."""
    forest_key, noise_key = jax.random.split(key)
    precision = state.noise.covariance.precision
    weights = state.noise.weights(len(data.y), data.used)
    forests = update_forests(forest_key, state.forests, data.y, data.exceeds, precision, weights)
    noise = update_noise(
        noise_key, state.noise, data.y - forests.fitted, data.noise_scale, data.used
    )
    return State(forests, noise)


def cut_regressors(x: np.ndarray, cutpoints: str, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The `exceeds` and `thresholds` of standardised regressors."""
    shares = np.arange(1, CUTS + 1) / (CUTS + 1)
    if cutpoints == "range":
        thresholds = np.tile(shares - 0.5, (x.shape[1], 1))
    else:
        thresholds = np.stack([np.quantile(np.unique(column), shares) for column in x.T])
    thresholds = thresholds.astype(np.float32)
    above = x.T[:, None].astype(np.float32) > thresholds[..., None]
    above = np.pad(above, ((0, 0), (0, 0), (0, spare)))
    return np.asarray(jax.jit(pack_rows)(above)), thresholds


def initial_state(data: Data, trees: int, max_leaves: int, outliers: bool) -> State:
    """Trees without splits that together fit the mean, and independent errors."""
    periods, n = data.y.shape
    zeros: Any = np.zeros((n, trees, max_leaves - 1), np.int32)
    mean = np.mean(data.y, axis=0, where=np.reshape(data.used, (-1, 1)))
    leaves: Any = np.zeros((n, trees, max_leaves), np.float32)
    leaves[:, :, 0] = mean[:, None] / trees
    fitted: Any = np.tile(leaves[:, :, 0].sum(axis=1, dtype=float), (periods, 1))
    forests = Forests(Tree(zeros + UNUSED, zeros, zeros, zeros), leaves, fitted)
    return State(forests, initial_noise(data.noise_scale, periods, outliers))


def record(state: State) -> dict[str, Array]:
    trees = state.forests.trees
    return {
        "source": trees.source.astype(np.int8),
        "variable": trees.variable.astype(np.int16),
        "cut": trees.cut.astype(np.uint8),
        "leaves": state.forests.leaves,
        "fitted": state.forests.fitted,
        "full_trees": (trees.source[..., -1] != UNUSED).sum(axis=-1),
        **record_noise(state.noise),
    }


def pack(records: Draws, data: Data) -> Draws:
    """Replace the sampler's mostly empty slots by lists of nodes, and count the regressors' use."""
    draws, n = records["source"].shape[:2]
    source, variable, cut, leaves = (
        np.concatenate(records.pop(name)) for name in ("source", "variable", "cut", "leaves")
    )
    regressor, value = pack_forests(source, variable, cut, leaves)
    splits = np.nonzero(regressor > 0)
    used = regressor[splits] - 1
    value[splits] = np.asarray(data.thresholds)[used, value[splits].astype(int)]
    count = len(data.thresholds)
    use = np.bincount(splits[0] * count + used, minlength=draws * n * count)
    return {
        "node_regressor": regressor.reshape(draws, n, -1),
        "node_value": value.reshape(draws, n, -1),
        "variable_use": use.reshape(draws, n, count).astype(np.int32),
        **records,
    }


SAMPLER = Sampler(sweep, record, pack)

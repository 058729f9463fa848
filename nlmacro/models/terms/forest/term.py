"""The forest as a term of the mean (Chipman, George and McCulloch, 2010).

Alone it is the whole mean, and has a fixed prior. Beside a linear term it has mean zero, and the
scale of its leaves is learnt for each equation.
"""

import dataclasses
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.data.sample import Sample
from nlmacro.errors import list_some
from nlmacro.models.design import Scaling, Variables
from nlmacro.models.standardised import Disperse, Standardised
from nlmacro.models.terms.base import Block, Level
from nlmacro.models.terms.forest.backfit import (
    CUTS,
    Forests,
    Rules,
    tree_levels,
    update_forests,
    update_scales,
)
from nlmacro.models.terms.forest.nodes import Nodes, forest_log_prior, pack_forests, walk
from nlmacro.models.terms.forest.partition import label_rows
from nlmacro.models.terms.forest.prediction import ForestPredictor, with_branches
from nlmacro.models.terms.forest.trees import UNUSED, Tree
from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.runtime.devices import map_independent
from nlmacro.runtime.padding import padded_size, padded_to
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.equations import Precision
from nlmacro.simulation.contract import static

# Alone, two prior standard deviations of a forest reach from the middle of the data to its ends.
RANGE_SHARE = 0.25
# Otherwise that standard deviation is half-normal, with a share of the series' surprises. The more
# series, the more easily trees pass noise off as signal, so it is their number to this power.
SHARE_POWER = -0.5
# A leaf of one or two rows fits their errors. Where those have fat tails, that is a second mode
# of the posterior, which chains seldom enter or leave. The number is that of BayesTree and dbarts.
FEWEST_IN_LEAF = 5
# A learnt scale moves only as fast as the trees under it.
VISITS = 12
# The most trees and leaves that are drawn together with the linear term, at a cubic cost. Under
# the prior, so many trees have 50 leaves, give or take 4.
BLOCK_TREES, BLOCK_LEAVES = 20, 64
# The share of trees at the size limit that is worth a warning. Under the prior it is 0.02%.
FULL_SHARE = 0.05
# The least room for a stored forest. Small ones then share compiled code.
FEWEST_NODES = 128
# A series' correlation with time.
TREND = 0.97


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forest:
    rules: Rules
    centre: Float[Any, "time n"]
    """What the trees add to."""
    width: Float[Any, " n"]
    """The prior standard deviation of the trees' sum, or the scale of its half-normal."""
    visits: int
    trees: int = static()
    max_leaves: int = static()
    alone: bool = static()

    @classmethod
    def of(
        cls,
        data: Standardised,
        trees: int,
        max_leaves: int,
        cutpoints: str,
        alone: bool,
        allowed: np.ndarray | None = None,
    ) -> Self:
        sample, stored = data.sample, _stored_units(data.sample, alone)
        cuts = cut_regressors(stored.standardise_x(sample.x), cutpoints, sample.spare)
        n = len(sample.variables)
        centre, width = np.zeros(n), n**SHARE_POWER * data.surprise_sd
        if alone:
            centre = data.scaling.standardise_y(stored.y_centre)
            width = RANGE_SHARE * np.ptp(data.y, axis=0)
        rules = Rules(
            *cuts, _split_chances(sample, alone, allowed), None if alone else FEWEST_IN_LEAF
        )
        centre = np.tile(centre, (len(sample.used), 1))
        return cls(rules, centre, width, 1 if alone else VISITS, trees, max_leaves, alone)

    def start(self, disperse: Disperse) -> Forests:
        """Trees without splits. Alone, they together fit the mean, which is zero."""
        n = len(self.width)
        zeros: Any = np.zeros((self.max_leaves - 1, n, self.trees), np.int32)
        leaves: Any = np.zeros((self.max_leaves, n, self.trees), np.float32)
        leaves[0] = -self.centre[0, :, None] / self.trees
        total: Any = np.tile(leaves[0].sum(axis=1, dtype=float), (len(self.centre), 1))
        scale = self.width * (1 if self.alone else disperse(n) / 2)
        return Forests(Tree(zeros + UNUSED, zeros, zeros, zeros), leaves, total, scale)

    def update(
        self,
        key: PRNGKeyArray,
        state: Forests,
        target: Float[Array, "time n"],
        precision: Precision,
    ) -> Forests:
        tree_key, scale_key = jax.random.split(key)
        state = update_forests(tree_key, state, target - self.centre, self.rules, precision)
        return (
            state if self.alone else update_scales(scale_key, state, target, precision, self.width)
        )

    def fitted(self, state: Forests) -> Float[Array, "time n"]:
        return self.centre + state.total

    def level(self, state: Forests) -> Level | None:
        if self.alone:
            return None
        is_leaf, levels, spread = tree_levels(state)

        def move(change: Array) -> Forests:
            each = spread * (change / spread.sum(axis=1))[:, None]
            leaves = (state.leaves + is_leaf * each).astype(state.leaves.dtype)
            return state._replace(leaves=leaves, total=state.total + change)

        return Level(levels.sum(axis=1), state.scale**2 * spread.mean(axis=1), move)

    def block(self, key: PRNGKeyArray, state: Forests, equation: Array) -> Block:
        """The leaves of as many trees as fit. Columns without rows fill it up.

        A part of a tree would not do: the order of its leaves tells how the chain got there.
        """
        count = min(self.trees, BLOCK_TREES)
        chosen = (jax.random.randint(key, (), 0, self.trees) + jnp.arange(count)) % self.trees
        trees = jax.tree.map(lambda field: field[:, equation, chosen].T, state.trees)
        label = partial(
            map_independent, lambda tree: label_rows([tree], tree.size, self.rules.bins)[0]
        )
        labels = as_one_kernel(label, trees)
        is_leaf = jnp.pad(trees.source != UNUSED, ((0, 0), (1, 0)), constant_values=True)
        tree, leaf = jnp.divmod((~is_leaf).ravel().argsort()[:BLOCK_LEAVES], self.max_leaves)
        fits = (jnp.tri(count) @ is_leaf.sum(axis=1) <= BLOCK_LEAVES)[tree]
        at, x = (leaf, equation, chosen[tree]), (fits & (leaf == labels[tree].T)).astype(float)

        def move(change: Array) -> Forests:
            leaves = state.leaves.at[at].add((fits * change).astype(state.leaves.dtype))
            return state._replace(leaves=leaves, total=state.total.at[:, equation].add(x @ change))

        sd = jnp.full(x.shape[1], state.scale[equation] / self.trees**0.5)
        return Block(x, state.leaves[at].astype(float), sd, move)

    def nonlinear(self, state: Forests) -> Float[Array, "time n"] | None:
        return None if self.alone else state.total

    def record(self, state: Forests) -> dict[str, Array]:
        trees = state.trees
        return {
            "source": trees.source.astype(np.int8),
            "variable": trees.variable.astype(np.int16),
            "cut": trees.cut.astype(np.uint8),
            "leaves": state.leaves,
            "forest_scale": state.scale,
            "full_trees": (trees.source[-1] != UNUSED).sum(axis=-1),
        }

    def pack(self, records: Draws) -> Draws:
        """Lists of nodes in place of the mostly empty slots, and the regressors' use."""
        draws, n = records["forest_scale"].shape
        source, variable, cut, leaves = (
            np.concatenate(np.moveaxis(records.pop(name), 1, -1))
            for name in ("source", "variable", "cut", "leaves")
        )
        regressor, value = pack_forests(source, variable, cut, leaves)
        splits = np.nonzero(regressor > 0)
        used = regressor[splits] - 1
        value[splits] = np.asarray(self.rules.thresholds)[used, value[splits].astype(int)]
        count = len(self.rules.thresholds)
        use = np.bincount(splits[0] * count + used, minlength=draws * n * count)
        is_short = self.trees * self.max_leaves <= np.iinfo(np.int16).max
        return {
            "node_regressor": regressor.reshape(draws, n, -1),
            "node_value": value.reshape(draws, n, -1),
            "variable_use": use.reshape(draws, n, count).astype(np.int16 if is_short else np.int32),
            **records,
        }

    def variables(self, draws: Draws, sample: Sample) -> Variables:
        regressor, value, y_scale = draws["node_regressor"], draws["node_value"], sample.y.std(0)
        to_stored = (y_scale / _stored_units(sample, self.alone).y_scale).astype(np.float32)
        np.multiply(value, to_stored[:, None], value, where=regressor < 0)
        # Draws that were thinned away may have needed more room.
        nodes = int(regressor.any(axis=(0, 1, 2)).sum())
        shape = *regressor.shape[:3], padded_size(nodes, FEWEST_NODES)
        regressor, value = (padded_to(part[..., :nodes], shape) for part in (regressor, value))
        variables: Variables = {
            "variable_use": (("variable", "regressor"), draws["variable_use"]),
            "node_regressor": (("variable", "node"), regressor),
            "node_value": (("variable", "node"), value),
        }
        if not self.alone:
            variables["forest_scale"] = ("variable",), draws["forest_scale"] * y_scale
        return variables

    def warnings(self, draws: Draws, sample: Sample) -> list[str]:
        found = []
        if (full := draws["full_trees"].mean() / self.trees) > FULL_SHARE:
            found.append(
                f"{full:.0%} of the trees have `max_leaves={self.max_leaves}` leaves, so that "
                "limit shapes the fit. Raise it, or use more `trees`."
            )
        with_time = np.abs(np.corrcoef(sample.rows, sample.y.T)[0, 1:])
        if self.alone and len(trending := sample.data.columns[with_time > TREND]):
            found.append(
                f"There is a trend in {list_some(map(repr, trending))}. Trees are flat beyond the "
                "data, so forecasts will not continue it. Set linear='minnesota', or use growth "
                "rates: see `nm.transform`."
            )
        return found

    def unpack(self, draws: Draws) -> Draws:
        return with_branches(draws, self.trees)

    def predictor(self, draws: Draws, sample: Sample) -> ForestPredictor:
        return ForestPredictor(_stored_units(sample, self.alone))

    def mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        stored, depth = _stored_units(sample, self.alone), self.max_leaves - 1
        x = jnp.asarray(stored.standardise_x(sample.x), jnp.float32)
        scale, log_prior = self.width * sample.y.std(axis=0), jnp.zeros(())
        if not self.alone:
            log_density = jnp.log(2) + norm.logpdf(params["forest_scale"], scale=scale)
            scale = params["forest_scale"]
            log_prior = jnp.sum(jnp.where(scale > 0, log_density, -jnp.inf))

        def of_equation(nodes: Nodes, leaf_sd: Array, chances: Array) -> tuple[Array, Array]:
            log_prior = forest_log_prior(nodes, chances, self.trees, depth, leaf_sd)
            return walk(nodes, x, self.trees, depth), log_prior

        forests = Nodes(params["node_regressor"], params["node_value"])
        chances = jnp.broadcast_to(self.rules.chances, (len(self.width), x.shape[1]))
        fitted, each = jax.vmap(of_equation)(
            forests, scale / stored.y_scale / self.trees**0.5, chances
        )
        return stored.restore_y(fitted.T), log_prior + jnp.sum(each)


def cut_regressors(x: np.ndarray, cutpoints: str, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The `bins` and `thresholds` of regressors that run from -0.5 to 0.5."""
    shares = np.arange(1, CUTS + 1) / (CUTS + 1)
    if cutpoints == "range":
        thresholds = np.tile(shares - 0.5, (x.shape[1], 1))
    else:
        thresholds = np.stack([np.quantile(np.unique(column), shares) for column in x.T])
    thresholds = thresholds.astype(np.float32)
    above = x.T[:, None].astype(np.float32) > thresholds[..., None]
    return np.pad(above.sum(axis=1, dtype=np.int8), ((0, 0), (0, spare))), thresholds


def _split_chances(sample: Sample, alone: bool, allowed: np.ndarray | None) -> np.ndarray:
    """Equal, as in the paper, or falling with the square of the lag, as a Minnesota variance."""
    lags = np.repeat(np.arange(1.0, sample.memory + 1), len(sample.variables))
    odds = np.append(lags ** (0 if alone else -2), np.ones(sample.exog.shape[1]))
    odds = odds if allowed is None else odds * allowed
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def _stored_units(sample: Sample, alone: bool) -> Scaling:
    """Of the thresholds and leaves in a posterior."""
    scaling = Scaling.by_range(sample.x, sample.y)
    return scaling._replace(y_centre=scaling.y_centre * alone)

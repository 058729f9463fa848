"""The BART-VAR as users specify it."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_choice, check_count, list_some
from nlmacro.models.bart import sampler
from nlmacro.models.bart.law import SEPARATE_LEVELS, ForestLaw, group_sizes
from nlmacro.models.bart.nodes import Nodes, forest_log_prior, walk
from nlmacro.models.design import Scaling
from nlmacro.models.gibbs_var import Problem, VectorAutoregression
from nlmacro.models.noise import Variables
from nlmacro.sampling.runner import Draws

# The share of trees at the size limit that is worth a warning. Under the prior it is 0.02%.
FULL_SHARE = 0.05
# A series' correlation with time.
TREND = 0.97


@dataclasses.dataclass(frozen=True)
class BARTVAR(VectorAutoregression):
    """A VAR whose equations are sums of regression trees (Pfarrhofer and Stelzer).

    Args:
        lags: The lag order.
        trees: Trees per equation.
        volatility: "outlier" lets single periods have 2 to 6 times the usual errors; "constant"
            does not.
        cutpoints: Where trees may split a regressor: at 100 points spread evenly over its "range",
            as in the paper, or over its "quantiles", which a few extreme periods cannot stretch.
        max_leaves: The most leaves that one tree may have. Raise it if you use few trees.
    """

    lags: int = 4
    trees: int = 250
    volatility: str = "outlier"
    _: dataclasses.KW_ONLY
    cutpoints: str = "range"
    max_leaves: int = 8

    _sampler: ClassVar = sampler.SAMPLER

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "trees", check_count("trees", self.trees))
        object.__setattr__(self, "max_leaves", check_count("max_leaves", self.max_leaves, 3, 64))
        check_choice("cutpoints", self.cutpoints, ["range", "quantiles"])

    def _scaling(self, sample: Sample) -> Scaling:
        return Scaling.by_range(sample.x, sample.y)

    def _bytes(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        per_draw, forests = 16 * n * (regressors + n + rows), n * self.trees
        return per_draw + 60 * forests, 700 * forests * self.max_leaves + 300 * regressors * rows

    def _problem(self, sample: Sample) -> Problem:
        if sample.x.shape[1] >= np.iinfo(np.int16).max:
            raise InputError(f"{sample.x.shape[1]} regressors are too many: lower `lags`.")
        scaling = self._scaling(sample)
        y = scaling.standardise_y(sample.y)
        exceeds, thresholds = sampler.cut_regressors(
            scaling.standardise_x(sample.x), self.cutpoints, sample.spare
        )
        data = sampler.Data._make(
            [sample.padded(y), exceeds, thresholds, y.std(axis=0), sample.used]
        )
        start = sampler.initial_state(data, self.trees, self.max_leaves, self._has_outliers)
        return Problem(start, data)

    def _mean_variables(self, draws: Draws, sample: Sample) -> Variables:
        nodes = draws["node_value"].shape[-1]
        for name in ("node_regressor", "node_value") if sample.round_to else ():
            draws[name] = np.pad(draws[name], [(0, 0)] * 3 + [(0, _power_of_two(nodes) - nodes)])
        return {
            "variable_use": (("variable", "regressor"), draws["variable_use"]),
            "node_regressor": (("variable", "node"), draws["node_regressor"]),
            "node_value": (("variable", "node"), draws["node_value"]),
        }

    def _doubts(self, draws: Draws, sample: Sample) -> list[str]:
        doubts = []
        if (full := draws["full_trees"].mean() / self.trees) > FULL_SHARE:
            doubts.append(
                f"{full:.0%} of the trees have `max_leaves={self.max_leaves}` leaves, so that "
                "limit shapes the fit. Raise it, or use more `trees`."
            )
        with_time = np.abs(np.corrcoef(sample.rows, sample.y.T)[0, 1:])
        if len(trending := sample.data.columns[with_time > TREND]):
            doubts.append(
                f"There is a trend in {list_some(map(repr, trending))}. Trees are flat beyond the "
                "data, so forecasts will not continue it. Use growth rates: see `nm.transform`."
            )
        return doubts

    def _law(self, draws: Draws, sample: Sample) -> ForestLaw:
        groups = group_sizes(draws["node_regressor"], self.trees)
        if sample.round_to:  # spare room costs less than a compilation for every origin
            groups = tuple(
                (depth if depth <= SEPARATE_LEVELS else self.max_leaves - 1, _power_of_two(terms))
                for depth, terms in groups
            )
        scaling = self._scaling(sample)
        return ForestLaw(memory=self.lags, scaling=scaling, trees=self.trees, groups=groups)

    def _mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        scaling, depth = self._scaling(sample), self.max_leaves - 1
        x = jnp.asarray(scaling.standardise_x(sample.x), jnp.float32)

        def of_equation(nodes: Nodes) -> tuple[Array, Array]:
            log_prior = forest_log_prior(nodes, x.shape[1], self.trees, depth)
            return walk(nodes, x, self.trees, depth), log_prior

        forests = Nodes(params["node_regressor"], params["node_value"])
        fitted, log_prior = jax.vmap(of_equation)(forests)
        return scaling.restore_y(fitted.T), jnp.sum(log_prior)


def _power_of_two(count: int) -> int:
    return max(1 << (count - 1).bit_length(), 32)

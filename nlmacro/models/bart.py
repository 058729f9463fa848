"""The BART-VAR as users specify it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlmacro.errors import InputError, check_choice, check_count
from nlmacro.models.additive import AdditiveVAR
from nlmacro.models.blocks import checked_block, may_enter
from nlmacro.models.errors.base import ErrorModel
from nlmacro.models.errors.common_scale import CommonScaleErrors
from nlmacro.models.minnesota import Minnesota
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.base import MeanTerm
from nlmacro.models.terms.forest.term import Forest
from nlmacro.models.terms.linear import Linear
from nlmacro.models.terms.linear_prior import checked_prior

# What a setting of None becomes, without and with a linear term.
PAPER, RECOMMENDED = {"trees": 250, "cutpoints": "range"}, {"trees": 20, "cutpoints": "quantiles"}


@dataclasses.dataclass(frozen=True, repr=False)
class BARTVAR(AdditiveVAR):
    """A VAR whose equations are sums of regression trees (Pfarrhofer and Stelzer).

    With `linear="minnesota"`, which we recommend, the trees only add what a linear VAR misses.
    Without `linear` this is the paper's model, whose chains seldom converge on persistent series.

    Args:
        lags: The lag order.
        trees: Trees per equation: by default 250, or 20 beside a linear term.
        volatility: "outlier" lets single periods have 2 to 6 times the usual errors; "constant"
            does not. "stochastic" gives each shock an AR(1) log-variance.
        linear: The prior of a linear term, "minnesota", "horseshoe" or a `Minnesota`, as in
            `BVAR`. Each equation then learns the size of its forest.
        cutpoints: Where trees may split a regressor: at 100 points spread evenly over its "range",
            as in the paper, or over its "quantiles", which a few extreme periods cannot stretch.
            The latter is the default beside a linear term.
        max_leaves: The most leaves that one tree may have. Raise it if you use few trees.
        covariance_prior: "hierarchical", as in the paper, or "anchored" on the errors of each
            series' autoregression, which keeps a forest from explaining nearly everything.
        exog_lags: So many lags of each exogenous series are regressors too.
        exogenous_block: Series that feel only each other's lags, in trees and linear term alike.

    Examples:
        >>> model = nm.BARTVAR(lags=2, linear="minnesota")
        >>> model.trees
        20
    """

    lags: int = 4
    trees: Any = None
    volatility: str = "outlier"
    _: dataclasses.KW_ONLY
    linear: str | Minnesota | None = None
    cutpoints: Any = None
    max_leaves: int = 8
    covariance_prior: str = "hierarchical"
    exog_lags: int = 0
    exogenous_block: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.linear is not None:
            object.__setattr__(self, "linear", checked_prior("linear", self.linear))
        object.__setattr__(self, "exogenous_block", checked_block(self.exogenous_block))
        for name, usual in (RECOMMENDED if self.linear else PAPER).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, usual)
        object.__setattr__(self, "trees", check_count("trees", self.trees))
        object.__setattr__(self, "max_leaves", check_count("max_leaves", self.max_leaves, 3, 64))
        check_choice("cutpoints", self.cutpoints, ["range", "quantiles"])
        check_choice("covariance_prior", self.covariance_prior, ["hierarchical", "anchored"])
        if self.covariance_prior == "anchored" and self.volatility == "stochastic":
            raise InputError(
                "covariance_prior='anchored' is for one covariance, and volatility='stochastic' "
                "has one for each period. Drop either."
            )

    def __repr__(self) -> str:
        given = ((name, value) for name, value in vars(self).items() if value)
        shown = (f"{name}={value!r}" for name, value in given if value != "hierarchical")
        return f"BARTVAR({', '.join(shown)})"

    def terms(self, data: Standardised) -> tuple[MeanTerm, ...]:
        allowed = may_enter(data.sample, self.exogenous_block)
        sizes = self.trees, self.max_leaves, self.cutpoints
        forest = Forest.of(data, *sizes, alone=not self.linear, allowed=allowed)
        return (Linear.of(data, self.linear, allowed), forest) if self.linear else (forest,)

    def errors(self, data: Standardised) -> ErrorModel:
        if self.covariance_prior == "hierarchical":
            return super().errors(data)
        anchor, has_outliers = data.surprise_sd, self.volatility == "outlier"
        return CommonScaleErrors(anchor, anchor, data.sample.used, has_outliers, anchored=True)

    @property
    def convergence_advice(self) -> str:
        if not self.linear:
            return "A forest alone seldom converges on persistent series: set linear='minnesota'."
        if self.volatility == "stochastic":
            return ""
        return "If some series are far calmer in one era than another, set volatility='stochastic'."

    def bytes_needed(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        if regressors > np.iinfo(np.int16).max:
            raise InputError(f"{regressors - 1} regressors are too many: lower `lags`.")
        (per_draw, per_chain), forests = super().bytes_needed(rows, n, regressors), n * self.trees
        per_chain += 700 * forests * self.max_leaves + 300 * regressors * rows
        return per_draw + 60 * forests, per_chain

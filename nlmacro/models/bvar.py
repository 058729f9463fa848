"""The linear benchmark: a Bayesian VAR with a horseshoe or Minnesota prior."""

import dataclasses
from typing import ClassVar

from nlmacro.errors import check_choice
from nlmacro.models.additive import AdditiveVAR
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear import SCALES, Linear


@dataclasses.dataclass(frozen=True, repr=False)
class BVAR(AdditiveVAR):
    """A linear Bayesian VAR.

    Args:
        lags: The lag order.
        prior: "horseshoe" or "minnesota". Either learns from the data how hard to shrink.
        volatility: "outlier" lets single periods have 2 to 6 times the usual errors; "constant"
            does not. "stochastic" gives each shock an AR(1) log-variance.
        exog_lags: So many lags of each exogenous series are regressors too.

    Examples:
        >>> model = nm.BVAR(lags=4, prior="minnesota", volatility="stochastic")
    """

    lags: int = 4
    prior: str = "horseshoe"
    volatility: str = "outlier"
    _: dataclasses.KW_ONLY
    exog_lags: int = 0

    is_linear: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("prior", self.prior, SCALES)

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if value)
        return f"{type(self).__name__}({', '.join(shown)})"

    def terms(self, data: Standardised) -> tuple[Linear]:
        return (Linear.of(data, self.prior),)

"""The linear benchmark: a Bayesian VAR."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample, estimable
from nlmacro.errors import InputError, check_flag
from nlmacro.models import gibbs
from nlmacro.models.additive import AdditiveVAR
from nlmacro.models.blocks import checked_block, may_enter
from nlmacro.models.bvar import sampler
from nlmacro.models.bvar.conjugate import conjugate_prior, log_prior
from nlmacro.models.errors.base import ErrorModel
from nlmacro.models.errors.common_scale import CommonScaleErrors
from nlmacro.models.minnesota import Minnesota
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear import Linear
from nlmacro.models.terms.linear_prior import checked_prior
from nlmacro.runtime.runner import Schedule, run_chains
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.outliers import Outliers, outlier_log_prior


@dataclasses.dataclass(frozen=True, repr=False)
class BVAR(AdditiveVAR):
    """A linear Bayesian VAR.

    Args:
        lags: The lag order.
        prior: "horseshoe", "minnesota" and "conjugate" learn from the data how hard to shrink. The
            last is that of Giannone, Lenza and Primiceri, for series in levels. "flat" is centred
            on least squares, and a `Minnesota` has your own settings.
        volatility: "outlier" lets single periods have 2 to 6 times the usual errors; "constant"
            does not. "stochastic" gives each shock an AR(1) log-variance.
        exog_lags: So many lags of each exogenous series are regressors too.
        exogenous_block: Series that feel only each other's lags, such as the foreign ones of a
            small open economy.
        stable: Whether to keep only the draws whose roots all lie inside the unit circle.

    Examples:
        >>> model = nm.BVAR(lags=4, prior="minnesota", volatility="stochastic")
    """

    lags: int = 4
    prior: str | Minnesota = "horseshoe"
    volatility: str = "outlier"
    _: dataclasses.KW_ONLY
    exog_lags: int = 0
    exogenous_block: Sequence[str] = ()
    stable: bool = False

    is_linear: ClassVar = True
    draws_gaps: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "prior", checked_prior("prior", self.prior, "flat", "conjugate"))
        object.__setattr__(self, "exogenous_block", checked_block(self.exogenous_block))
        object.__setattr__(self, "stable", check_flag("stable", self.stable))
        if self.prior == "conjugate" and not self._is_conjugate:
            raise InputError(
                "prior='conjugate' needs the same regressors in all equations and one covariance, "
                "so it takes no `exogenous_block` or stochastic volatility. Use 'minnesota'."
            )

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if value)
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _is_conjugate(self) -> bool:
        has_form = self.volatility != "stochastic" and not self.exogenous_block
        return has_form and self.prior in ("flat", "conjugate")

    def check_sample(self, sample: Sample) -> None:
        super().check_sample(sample)
        if self.prior != "flat":
            return
        k, n = sample.x.shape[1], len(sample.variables)
        if (rows := len(sample.given[sample.memory :].dropna())) < k + n + 3:
            raise InputError(
                f"prior='flat' needs {k + n + 3} complete rows after the lags for {k + 1} "
                f"coefficients in each equation, not {rows}. Lower `lags`, or use 'minnesota'."
            )
        if np.linalg.matrix_rank(Standardised(sample).x, rtol=1e-7) < k:
            raise InputError(
                "prior='flat' cannot tell collinear regressors apart, and some lag or exogenous "
                "series is a combination of others. Drop it, or use 'minnesota'."
            )

    def terms(self, data: Standardised) -> tuple[Linear]:
        return (Linear.of(data, self.prior, may_enter(data.sample, self.exogenous_block)),)

    def errors(self, data: Standardised) -> ErrorModel:
        if not self._is_conjugate:
            return super().errors(data)
        usual, has_outliers = data.surprise_sd, self.volatility == "outlier"
        return CommonScaleErrors(usual, usual, data.sample.used, has_outliers, anchored=True)

    def log_density(
        self, y: pd.DataFrame, exog: pd.DataFrame | pd.Series | None = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        if not self._is_conjugate:
            return super().log_density(y, exog)
        data = Standardised(sample := estimable(self.sample_of(y, exog)))

        def log_density(params: Mapping[str, ArrayLike]) -> Array:
            draw = {name: jnp.asarray(value) for name, value in params.items()}
            total, scale = log_prior(str(self.prior), data, draw), jnp.ones(len(sample.y))
            if self.volatility == "outlier":
                scale = draw["outlier_scale"]
                total += outlier_log_prior(Outliers(scale, draw["outlier_probability"]))
            errors = sample.y - draw["intercept"] - sample.x @ draw["coefficients"].T
            zero, covariance = jnp.zeros(errors.shape[1]), draw["covariance"]
            densities = multivariate_normal.logpdf(errors / scale[:, None], zero, covariance)
            return total + jnp.sum(densities - len(zero) * jnp.log(scale))

        return log_density

    def rounds(
        self,
        data: Standardised,
        parts: gibbs.Parts,
        starts: list[gibbs.State],
        schedule: Schedule,
        progress: bool,
    ) -> Iterator[Draws]:
        has_gaps = data.sample.missing == "draw"
        if not (self._is_conjugate or has_gaps or self.stable):
            return super().rounds(data, parts, starts, schedule, progress)
        prior = conjugate_prior(str(self.prior), data) if self._is_conjugate else None
        gaps = sampler.Gaps.of(data) if has_gaps else None
        states = [sampler.State(start, gaps and gaps.series, np.array(1)) for start in starts]
        given = sampler.Data(parts, data.lag_units, prior, gaps, self.stable)
        return map(_checked, run_chains(sampler.SAMPLER, states, given, schedule, progress))

    def attributes(self, draws: Draws) -> dict[str, float]:
        return {"share_stable": float(1 / draws["tries"].mean())} if self.stable else {}


def _checked(draws: Draws) -> Draws:
    if draws["tries"].max() >= sampler.MOST_TRIES:
        raise InputError(
            f"With stable=True, a chain found no stable draw in {sampler.MOST_TRIES:,} sweeps: the "
            "data ask for a root of one or more. Use growth rates, or drop `stable`."
        )
    return draws

"""The NumPyro VAR as users specify it. NumPyro and blackjax load only when one is fitted."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample, estimable
from nlmacro.errors import InputError, check_choice
from nlmacro.fit.fit import Fit
from nlmacro.models.custom.names import ERROR_DIMS
from nlmacro.models.external import ExternalLaw, ExternalModel
from nlmacro.models.usercode import Mean
from nlmacro.models.var import VAR, Estimate
from nlmacro.runtime.runner import Schedule
from nlmacro.runtime.stepping import Draws

if TYPE_CHECKING:
    from nlmacro.models.custom.program import Program


@dataclasses.dataclass(frozen=True, repr=False)
class NumPyroVAR(VAR[Fit]):
    """A VAR with your own mean function and priors, sampled by NUTS.

    Args:
        mean: `mean(params, lags)`, or `mean(params, lags, exog)`, as for `from_draws`.
        priors: A NumPyro function without arguments. `params` is a dict of its sample and
            deterministic sites, and of any dict that it returns. A site named "covariance"
            replaces the default prior on the errors.
        lags: The lag order.
        volatility: "constant", or "outlier" as in `BVAR`.
        target_acceptance: For the step size. Raise it if transitions diverge.
        dense: Whether NUTS learns the correlations of the parameters, and not only their scales.
        exog_lags: So many lags of each exogenous series follow them in `exog`: every first lag,
            every second, and so on.

    Examples:
        >>> import numpyro
        >>> def mean(params, lags):
        ...     return params["slope"] * lags[0]
        >>> def priors():
        ...     numpyro.sample("slope", numpyro.distributions.Normal(0.5, 0.3).expand([3]))
        >>> model = nm.NumPyroVAR(mean, priors, lags=1)
    """

    holds_code: ClassVar = True
    mean: Mean
    priors: Callable[[], Any] | None
    lags: int = 1
    volatility: str = "constant"
    _: dataclasses.KW_ONLY
    target_acceptance: float = 0.8
    dense: bool = False
    exog_lags: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "dense", bool(self.dense))
        check_choice("volatility", self.volatility, ["constant", "outlier"])
        if not (callable(self.mean) and (self.priors is None or callable(self.priors))):
            raise InputError("`mean` and `priors` must be functions.")
        if not (isinstance(self.target_acceptance, float) and 0 < self.target_acceptance < 1):
            raise InputError(
                f"`target_acceptance` must lie between 0 and 1, not {self.target_acceptance!r}."
            )

    def log_density(
        self, y: pd.DataFrame, exog: pd.DataFrame | pd.Series | None = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        """The log of likelihood times prior, as a pure JAX function of one draw's sample sites.

        Outlier scales are summed out.

        Returns:
            A function from one draw to a number.

        Examples:
            >>> import numpyro
            >>> def mean(params, lags):
            ...     return params["slope"] * lags[0]
            >>> def priors():
            ...     numpyro.sample("slope", numpyro.distributions.Normal(0.5, 0.3))
            >>> density = nm.NumPyroVAR(mean, priors).log_density(y)
        """
        from numpyro.handlers import substitute
        from numpyro.infer.util import log_density

        from nlmacro.models.custom.program import Rows

        sample = dataclasses.replace(estimable(self.sample_of(y, exog)), round_to=1)
        model, rows = self._program().model, Rows.of(sample)

        def of_draw(params: Mapping[str, ArrayLike]) -> Array:
            def sampled(site: dict[str, Any]) -> ArrayLike | None:
                return params[site["name"]] if site.get("is_observed") is False else None

            return log_density(substitute(model, substitute_fn=sampled), (rows,), {}, {})[0]

        return of_draw

    def __repr__(self) -> str:
        name = getattr(self.mean, "__name__", "mean")
        return f"NumPyroVAR({name}, lags={self.lags}, volatility={self.volatility!r})"

    def estimates(
        self, sample: Sample, schedule: Schedule, progress: bool
    ) -> Iterator[Estimate[Fit]]:
        from nlmacro.models.custom.sampler import sample_program

        rounds = sample_program(
            self._program(), self.target_acceptance, self.dense, sample, schedule, progress
        )
        for now, (draws, diverging) in zip(schedule.rounds(), rounds, strict=True):
            variables = {}
            for name, values in draws.items():
                own_dims = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))
                variables[name] = ("chain", "draw", *ERROR_DIMS.get(name, own_dims)), values
            attrs: dict[str, Any] = now.attrs | {"divergences": int(diverging.sum())}
            attrs["diverging"] = json.dumps(np.flatnonzero(diverging).tolist())
            yield Estimate(Fit(self, sample, xr.Dataset(variables, attrs=attrs)), [])

    def code_digest(self, sample: Sample) -> str:
        from nlmacro.models.custom.sampler import code_of

        return code_of(self._program(), sample)

    def _program(self) -> "Program":
        from nlmacro.models.custom.program import Program

        if self.priors is None:
            raise InputError("This model has no `priors`: they are code, which is never saved.")
        return Program(self.mean, self.priors, self.volatility == "outlier")

    def parameters(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in ERROR_DIMS]

    def law(self, draws: Draws, sample: Sample) -> ExternalLaw:
        names = [*self.parameters(draws), "covariance"]
        leaves, structure = jax.tree.flatten({name: name for name in names})
        return ExternalModel(self.mean, tuple(leaves), structure).law(draws, sample)

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> Fit:
        return Fit(self, sample, posterior)

    def settings(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in super().settings().items()
            if name not in ("mean", "priors")
        }

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        return cls(priors=None, **settings)

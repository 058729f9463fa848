"""The NumPyro VAR as users specify it. NumPyro and blackjax load only when one is fitted."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample, estimation_sample
from nlmacro.errors import InputError, check_choice, check_count
from nlmacro.models.base import Estimate, Estimator
from nlmacro.models.external import ExternalLaw, ExternalModel
from nlmacro.models.usercode import Mean
from nlmacro.results.fit import Fit
from nlmacro.sampling.runner import Draws, Schedule

if TYPE_CHECKING:
    from nlmacro.models.custom.program import Program

# The variables of the posterior that belong to the errors, and their dimensions.
ERROR_DIMS = {
    "covariance": ("variable", "variable_2"),
    "error_sd": ("variable",),
    "error_correlation_factor": ("variable", "variable_2"),
    "outlier_probability": (),
    "outlier_scale": ("time",),
}


@dataclasses.dataclass(frozen=True, repr=False)
class NumPyroVAR(Estimator):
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
    """

    _holds_code: ClassVar[bool] = True
    mean: Mean
    priors: Callable[[], Any] | None
    lags: int = 1
    volatility: str = "constant"
    _: dataclasses.KW_ONLY
    target_acceptance: float = 0.8
    dense: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_count("lags", self.lags))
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
        """
        from numpyro.handlers import substitute
        from numpyro.infer.util import log_density

        from nlmacro.models.custom.program import Rows

        model, rows = self._program().model, Rows.of(estimation_sample(y, exog, self.lags))

        def of_draw(params: Mapping[str, ArrayLike]) -> Array:
            def sampled(site: dict[str, Any]) -> ArrayLike | None:
                return params[site["name"]] if site.get("is_observed") is False else None

            return log_density(substitute(model, substitute_fn=sampled), (rows,), {}, {})[0]

        return of_draw

    def __repr__(self) -> str:
        name = getattr(self.mean, "__name__", "mean")
        return f"NumPyroVAR({name}, lags={self.lags}, volatility={self.volatility!r})"

    def _estimates(self, sample: Sample, schedule: Schedule, progress: bool) -> Iterator[Estimate]:
        from nlmacro.models.custom.sampler import sample_program

        rounds = sample_program(
            self._program(), self.target_acceptance, self.dense, sample, schedule, progress
        )
        for now, (draws, diverging) in zip(schedule.rounds(), rounds, strict=True):
            variables = {}
            for name, values in draws.items():
                own_dims = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))
                variables[name] = ("chain", "draw", *ERROR_DIMS.get(name, own_dims)), values
            attrs = now.attrs | {"divergences": int(diverging.sum())}
            yield Estimate(Fit(self, sample, xr.Dataset(variables, attrs=attrs)), [])

    def _code(self, sample: Sample) -> str:
        from nlmacro.models.custom.sampler import code_of

        return code_of(self._program(), sample)

    def _program(self) -> "Program":
        from nlmacro.models.custom.program import Program

        if self.priors is None:
            raise InputError("This model has no `priors`: they are code, which is never saved.")
        return Program(self.mean, self.priors, self.volatility == "outlier")

    def _parameters(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in ERROR_DIMS]

    def _law(self, draws: Draws, sample: Sample) -> ExternalLaw:
        names = [*self._parameters(draws), "covariance"]
        leaves, structure = jax.tree.flatten({name: name for name in names})
        return ExternalModel(self.mean, tuple(leaves), structure)._law(draws, sample)

    def _description(self) -> dict[str, Any]:
        names = ("lags", "volatility", "target_acceptance", "dense")
        return {"name": "NumPyroVAR", "settings": {name: getattr(self, name) for name in names}}

"""What the models that forecast quantiles directly have in common."""

import abc
import dataclasses
import numbers
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, brief, check_count, check_flag
from nlmacro.models.base import Model, Origin, Quantiles
from nlmacro.models.priors import text_of
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.fit import QuantileFit
from nlmacro.models.qr.warm_start import WarmStart
from nlmacro.quantiles.distribution import LEVELS
from nlmacro.quantiles.forecast import checked_levels
from nlmacro.runtime.stepping import Draws

DIMS = {"coefficients": ["feature"], "coefficients_sd": ["feature"], "log_variance": ["part"]}


class DirectModel(Model[QuantileFit]):
    """Subclasses are frozen dataclasses of their settings."""

    essential: ClassVar = ("coefficients",)
    target: str
    horizon: int
    quantiles: Any
    average: bool

    def __post_init__(self) -> None:
        if isinstance(self.target, numbers.Integral):
            object.__setattr__(self, "target", str(self.target))
        if not isinstance(self.target, str):
            raise InputError(f"`target` must be the name of a column, not {brief(self.target)}.")
        given = LEVELS if self.quantiles is None else self.quantiles
        levels = np.sort(checked_levels(given, "quantiles").round(12))
        if (np.diff(levels) == 0).any():
            raise InputError(f"`quantiles` has the same level twice: {given!r}.")
        object.__setattr__(self, "quantiles", tuple(levels.tolist()))
        object.__setattr__(self, "horizon", check_count("horizon", self.horizon, 1, 10**6))
        object.__setattr__(self, "average", check_flag("average", self.average))

    @abc.abstractmethod
    def _features(self, sample: Sample) -> Features: ...

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> QuantileFit:
        return QuantileFit(self, self._features(sample), posterior)

    @property
    def direct_horizon(self) -> int:
        return self.horizon

    @property
    def predicts_average(self) -> bool:
        return self.average

    def required_columns(self, target: str) -> list[str]:
        if target != self.target:
            raise InputError(f"It predicts {self.target!r}, and the target is {target!r}.")
        return [target]

    def fit_at(self, origin: Origin, warm_start: WarmStart) -> QuantileFit:
        """The fit of a backtest."""
        return self.fit(origin.data)

    def forecast_at(
        self, origin: Origin, horizons: tuple[int, ...], state: tuple[QuantileFit, WarmStart] | None
    ) -> tuple[Quantiles, tuple[QuantileFit, WarmStart]]:
        fit, warm_start = state or (None, WarmStart(self.starts_warm(origin.options)))
        if fit is None or origin.refit:
            model = dataclasses.replace(
                self, horizon=horizons[0], quantiles=origin.levels, average=origin.average
            )
            forecast = (fit := model.fit_at(origin, warm_start)).predict()
        else:
            high_frequency = origin.options.get("high_frequency")
            forecast = fit.predict(origin.data[-1:], high_frequency=high_frequency)
        return {origin.target: forecast.quantiles().to_numpy()[-1:]}, (fit, warm_start)

    def _as_fit(self, features: Features, found: Draws, attrs: dict[str, Any]) -> QuantileFit:
        """From standardised results by quantile, whose first coefficient is the intercept."""
        outcomes, both = features.predictors.outcomes, found.pop("coefficients")
        if not (np.isfinite(both).all() and np.isfinite(found.get("elbo", 0)).all()):
            raise InputError("The fit broke down. Try a tighter prior, or the defaults of `fit`.")
        sd = float(outcomes.std())
        found |= {
            "intercept": outcomes.mean() + sd * both[..., 0].astype(float),
            "coefficients": sd * both[..., 1:],
        }
        if "scale" in found:
            found["scale"] = sd * found["scale"]
        if "elbo" in found:
            found["elbo"] = found["elbo"] - len(outcomes) * np.log(sd)
            found["coefficients_sd"] = sd * found.pop("sd")[..., 1:]
        if "converged" in found:
            found["converged"] = found["converged"].astype(np.int8)
        leading = ["chain", "draw", "quantile"][-found["intercept"].ndim :]
        variables = {name: (leading + DIMS.get(name, []), values) for name, values in found.items()}
        return QuantileFit(self, features, xr.Dataset(variables, attrs=attrs))

    def __repr__(self) -> str:
        usual, shown = type(self)(self.target).settings(), []  # type: ignore[call-arg]
        for name, value in self.settings().items():
            if name in ("target", "horizon", "prior") or value != usual[name]:
                shown.append(f"{name}={text_of(value) if isinstance(value, dict) else repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

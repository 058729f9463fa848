"""What the models that forecast quantiles directly have in common."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, brief, check_count
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.fit import QuantileFit
from nlmacro.results.quantile_forecast import checked_levels
from nlmacro.sampling.runner import Draws

LEVELS = np.arange(1, 20) / 20
DIMS = {"coefficients": ["feature"], "coefficients_sd": ["feature"], "log_variance": ["part"]}


class DirectModel(abc.ABC):
    """Subclasses are frozen dataclasses of their settings."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _fit_class: ClassVar = QuantileFit
    target: str
    horizon: int
    quantiles: Any

    def __post_init__(self) -> None:
        if not isinstance(self.target, str):
            raise InputError(f"`target` must be the name of a column, not {brief(self.target)}.")
        given = LEVELS if self.quantiles is None else self.quantiles
        levels = np.sort(checked_levels(given, "quantiles").round(12))
        if (np.diff(levels) == 0).any():
            raise InputError(f"`quantiles` has the same level twice: {given!r}.")
        object.__setattr__(self, "quantiles", tuple(levels.tolist()))
        object.__setattr__(self, "horizon", check_count("horizon", self.horizon, 1, 10**6))

    @abc.abstractmethod
    def _sample(self, data: object) -> Sample: ...

    @abc.abstractmethod
    def _features(self, sample: Sample) -> Features: ...

    @abc.abstractmethod
    def _fit_quietly(self, data: pd.DataFrame, seed: int, options: dict[str, Any]) -> QuantileFit:
        """As a backtest does. The user's `options` come first."""

    def _description(self) -> dict[str, Any]:
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"name": type(self).__name__, "settings": settings}

    @property
    def _required(self) -> list[str]:
        """The columns that it cannot do without."""
        return [self.target]

    def _starts_warm(self, options: dict[str, Any]) -> bool:
        """Whether a fit with these options can start from that of the origin before."""
        return False

    def _for_horizon(self, horizon: int) -> Any:
        """A model to fit at successive origins, with the levels that backtests score."""
        return dataclasses.replace(self, horizon=horizon, quantiles=None)

    @classmethod
    def _restore(cls, settings: dict[str, Any]) -> "DirectModel":
        return cls(**settings)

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
        return QuantileFit(self, features.sample, xr.Dataset(variables, attrs=attrs), features)

    def _text(self, name: str) -> str:
        return repr(getattr(self, name))

    def __repr__(self) -> str:
        usual = type(self)(self.target)  # type: ignore[call-arg]
        names = [field.name for field in dataclasses.fields(self)]
        shown = [
            n
            for n in names
            if n in ("target", "horizon", "prior") or self._text(n) != usual._text(n)
        ]
        return f"{type(self).__name__}({', '.join(f'{name}={self._text(name)}' for name in shown)})"

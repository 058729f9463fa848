"""The one interface of all models: how they are fitted, saved and backtested.

Code outside `models/` asks a model only for what is declared here. A VAR also has what
`fit/model.py` declares. None of it is promised to users, apart from `fit`.
"""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.models.minnesota import Minnesota
from nlmacro.models.priors import is_restorable
from nlmacro.quantiles.distribution import LEVELS
from nlmacro.runtime.checkpoint import Checkpoint
from nlmacro.runtime.runner import Schedule

FitT = TypeVar("FitT")
Quantiles = dict[str, np.ndarray]
"""By variable: (horizon, level), at the levels of the origin."""

SAVED_AS: dict[str, type["Saveable"]] = {}
"""Every model that has been imported, by the name that it has in a file."""


class Saveable(abc.ABC, Generic[FitT]):
    """A frozen dataclass of settings, from which a saved fit can be opened again."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    saved_as: ClassVar[str]
    """By default, the name of the class."""
    holds_code: ClassVar[bool] = False
    """Whether its mean is a function of the user's, which `load` must be given again."""
    essential: ClassVar[tuple[str, ...]] = ()
    """The variables without which its posterior is damaged."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.saved_as = vars(cls).get("saved_as", cls.__name__)
        if not (cls.saved_as in SAVED_AS and SAVED_AS[cls.saved_as].is_built_in()):
            SAVED_AS[cls.saved_as] = cls

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith("nlmacro.")

    def settings(self) -> dict[str, Any]:
        """As plain values that JSON can hold."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            name: dataclasses.asdict(value) if isinstance(value, Minnesota) else value
            for name, value in values.items()
        }

    def describe(self) -> dict[str, Any]:
        return {"name": self.saved_as, "settings": self.settings()}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        """From `settings`, which include the user's `mean` if the model `holds_code`."""
        return cls(**settings)

    @abc.abstractmethod
    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> FitT:
        """From a posterior without labels, whether it is new or was saved."""


class Origin(NamedTuple):
    """All that a model is given at one origin of a backtest."""

    data: pd.DataFrame
    """It ends at the origin."""
    target: str
    options: dict[str, Any]
    """Arguments for `fit`."""
    seed: int
    rolling: bool
    """Whether later origins have as many rows."""
    refit: bool
    """If not, the fit of an earlier origin may serve."""
    levels: tuple[float, ...] = tuple(LEVELS.tolist())
    average: bool = False
    """Whether the outcome at a horizon is the mean of all periods through it."""


class Model(Saveable[FitT]):
    is_var: ClassVar[bool] = False
    """Whether it explains all its columns at once, and so has scenarios and responses."""
    is_univariate: ClassVar[bool] = False
    """Whether it reads the target alone."""
    is_linear: ClassVar[bool] = False
    """Whether the effect of a shock is the same after every history."""
    study_options: ClassVar[tuple[str, ...]] = ()
    """The arguments of `fit` that a study file may set."""

    @property
    def predicts_average(self) -> bool:
        """Whether its target is the mean over its horizon."""
        return False

    # Fitting.

    @abc.abstractmethod
    def fit(self, *data: Any, **options: Any) -> FitT:
        """Its first argument is the data."""

    @abc.abstractmethod
    def check(self, data: pd.DataFrame, **options: Any) -> Sample:
        """Refuse what `fit` would, without fitting. Returns the sample that it would use."""

    def fit_defaults(self) -> dict[str, Any]:
        """The arguments of `fit` after the data."""
        _, *options = inspect.signature(self.fit).parameters.values()
        return {option.name: option.default for option in options}

    def runs_chains(self, options: Mapping[str, Any]) -> bool:
        """Whether `fit` then takes a `checkpoint`."""
        return False

    def code_digest(self, sample: Sample) -> str | None:
        """Of what the user's functions compute now, if a checkpoint must tell them apart."""
        return None

    def _with_checkpoint(self, schedule: Schedule, path: object, sample: Sample) -> Schedule:
        if path is None:
            return schedule
        identity = {"data": sample.digest, "settings": self.describe(), **schedule.settings}
        if code := self.code_digest(sample):
            identity["code"] = code
        return schedule._replace(checkpoint=Checkpoint(path, identity))

    # Backtesting.

    @abc.abstractmethod
    def forecast_at(
        self, origin: Origin, horizons: tuple[int, ...], state: Any
    ) -> tuple[Quantiles, Any]:
        """Also a state, which it gets back at the next origin of a job. The first is None."""

    @property
    def direct_horizon(self) -> int | None:
        """That of a model which needs a fit for each horizon, and so forecasts one at a time."""
        return None

    def required_columns(self, target: str) -> list[str]:
        """To forecast this target. Refuses one that it cannot forecast."""
        return [target]

    def starts_warm(self, options: Mapping[str, Any]) -> bool:
        """Whether a fit with these options gains from the state of the origin before."""
        return False

    @property
    def is_fully_described(self) -> bool:
        """Whether `describe` and nlmacro's version fix its results, so that they can be cached."""
        return self.is_built_in() and not self.holds_code and is_restorable(self.settings())

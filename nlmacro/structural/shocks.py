"""Structural shocks, as users name them."""

import abc
import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from nlmacro.data.exogenous import added_lags, own_columns
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, unknown
from nlmacro.results import arguments
from nlmacro.runtime.compiling import Workload
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.identification import Given, Recursive, complete, identify


class Identification(NamedTuple):
    """Arrays are NaN in a draw that has no such shock, which the user has been told."""

    matrix: Float[np.ndarray, "draw shock n"]
    """The impacts of uncorrelated shocks of one standard deviation that make up the errors. The
    named ones come first."""
    impacts: Float[np.ndarray, "draw named n"]
    """Of the named ones, when their size is 1."""
    report: dict[str, float]
    posterior: Posterior
    """The one whose draws these belong to. Restrictions may have resampled it."""

    @classmethod
    def of(cls, posterior: Posterior, matrix: np.ndarray, **report: float) -> Self:
        return cls(matrix, matrix[:, :1], report, posterior)

    @classmethod
    def completing(
        cls,
        posterior: Posterior,
        impacts: np.ndarray,
        named: int,
        seed: int,
        report: dict[str, float],
    ) -> Self:
        """From the impacts of some uncorrelated shocks, of which so many are named."""
        matrix = map_draws(complete, posterior, None, each=impacts, count=len(impacts), seed=seed)
        return cls(matrix, matrix[:, :named], report, posterior)


class Shock(abc.ABC):
    """A way to get the impact of a structural shock from each posterior draw.

    A subclass checks the user's input, and hands arrays to a scheme in `simulation/identification`.
    """

    size_unit = "s.d."
    is_random = False
    """Whether its impact takes random numbers, beyond the posterior draw."""

    @property
    def label(self) -> str:
        """Among other shocks in a result."""
        return str(self).removesuffix(" shock")

    def at_size_one(self, impact: Float[np.ndarray, "draw n"], sample: Sample) -> np.ndarray:
        """From its impact at one standard deviation."""
        return impact

    @property
    def moved(self) -> list[str]:
        """The variables that it moves by definition."""
        return []

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        """Checks it against the data without a posterior. Ones for the variables it may move."""
        for name in self.moved:
            sample.position(name)
        return np.ones(len(sample.variables))

    @abc.abstractmethod
    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification: ...


def _impacts(posterior: Posterior, scheme: Recursive | Given, count: int, seed: int) -> np.ndarray:
    given = identify, posterior, scheme
    found = map_draws(*given, count=count, seed=seed, workload=Workload.SINGLE_PATHS)
    return np.asarray(found.matrix)


def check_shock(shock: object) -> Shock:
    if not isinstance(shock, Shock):
        raise InputError(
            "A shock is an nm.Cholesky, nm.Signs, nm.LongRun, nm.Instrument, nm.Impact or "
            f"nm.Exogenous, such as nm.Cholesky('FEDFUNDS'), not {shock!r}."
        )
    return shock


@dataclasses.dataclass(frozen=True)
class Cholesky(Shock):
    """The shock to `variable` that the variables before it do not feel on impact.

    Args:
        variable: The one that the shock raises.
        order: The variables that come first, in order. The rest follow as in the data.
        name: For titles, in place of the variable's.

    Examples:
        >>> shock = nm.Cholesky("FEDFUNDS", order=["UNRATE", "FEDFUNDS"])
    """

    variable: str
    order: Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    name: str | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", tuple(arguments.ordered_names(self.order)))

    def __str__(self) -> str:
        return f"{self.name or self.variable} shock"

    @property
    def moved(self) -> list[str]:
        return [self.variable]

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        ranks = np.argsort(arguments.ordering(sample, self.order))
        return (ranks >= ranks[sample.position(self.variable)]).astype(float)

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        order = arguments.ordering(sample, self.order)
        scheme = Recursive(order, np.argsort(order)[sample.position(self.variable)])
        return Identification.of(posterior, _impacts(posterior, scheme, count, seed))


@dataclasses.dataclass(frozen=True, eq=False)
class Impact(Shock):
    """A shock that moves the variables by these amounts on impact, when its size is 1.

    Args:
        vector: By variable, where those left out do not move, or one number for each in order.
        name: For titles.

    Examples:
        >>> shock = nm.Impact({"FEDFUNDS": 0.25, "GDPC1": -0.1})
    """

    vector: Mapping[str, float] | pd.Series | Sequence[float] | np.ndarray
    _: dataclasses.KW_ONLY
    name: str = "given"

    size_unit = "times the impact"

    def __str__(self) -> str:
        return f"{self.name} shock"

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        impact = self._impact(sample)
        matrix = _impacts(posterior, Given(impact), count, seed)
        return Identification(matrix, np.tile(impact, (count, 1, 1)), {}, posterior)

    def at_size_one(self, impact: Float[np.ndarray, "draw n"], sample: Sample) -> np.ndarray:
        return np.asarray(self._impact(sample) + 0 * impact)

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        return (self._impact(sample) != 0).astype(float)

    def _impact(self, sample: Sample) -> np.ndarray:
        vector, n = self.vector, len(sample.variables)
        if not isinstance(vector, Mapping | pd.Series):
            if np.array(vector, object).shape != (n,):
                raise InputError(f"An impact needs {n} numbers, or a dict, not {vector!r}.")
            vector = dict(zip(sample.variables, vector, strict=True))
        impact = _by_position(dict(vector), sample)
        if not impact.any():
            raise InputError("The impact is zero for every variable.")
        return impact


@dataclasses.dataclass(frozen=True)
class Exogenous(Shock):
    """An observed shock: a change in an exogenous regressor, for one period.

    Its impact is what the model makes of that in each history, and it goes on through the model's
    `exog_lags`. Sizes count standard deviations of the series, or its units with `unit=variable`.

    Examples:
        >>> shock = nm.Exogenous("oil")  # a column of the `exog` that was fitted
    """

    variable: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "variable", str(self.variable))

    def __str__(self) -> str:
        return f"{self.variable} shock"

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        raise InputError(
            f"The {self} is exogenous, and only `girf` takes that. In a forecast, give its path as "
            "`exog=`."
        )

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        self.impulse(sample, unit)
        return super().pattern(sample)

    def impulse(self, sample: Sample, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Zero for each variable, then the change in each of the model's inputs; and its delay."""
        inputs = [name for name in sample.exog if name not in sample.delayed]
        if self.variable not in (names := [name for name in own_columns(sample) if name in inputs]):
            raise unknown("exogenous regressor", self.variable, names)
        if unit not in (None, self.variable):
            raise InputError(
                f"The impact of the {self} can differ by history, so its `unit` can only be "
                f"{self.variable!r}."
            )
        delays = np.full(sample.inputs(sample.exog).shape[1], -1)
        for column, of, periods in [(self.variable, self.variable, 0), *added_lags(sample)]:
            if of == self.variable:
                delays[inputs.index(column)] = periods
        size = 1 if unit else sample.exog[self.variable].to_numpy()[sample.rows].std()
        return np.append(np.zeros(len(sample.variables)), size * (delays >= 0)), delays


def _by_position(values: Mapping[str, object], sample: Sample) -> np.ndarray:
    vector = np.zeros(len(sample.variables))
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
            raise InputError(f"The impact on {name!r} must be a finite number, not {value!r}.")
        vector[sample.position(name)] = value
    return vector

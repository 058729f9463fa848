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
from nlmacro.data.periods import frequency_of
from nlmacro.data.sample import Sample, aligned
from nlmacro.errors import InputError, ModelWarning, SimulationWarning, check_count, unknown, warn
from nlmacro.results import arguments
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.identification import Given, Proxy, Recursive, Rotations, identify

SIGNS = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}
WEAK_INSTRUMENT, FEWEST_EVENTS = 10, 3.5
FEWEST_INSTRUMENT_ROWS = 10


class Identification(NamedTuple):
    """Arrays are NaN in a draw that has no such shock, which the user has been told."""

    matrix: Float[np.ndarray, "draw shock n"]
    """The impacts of uncorrelated shocks of one standard deviation that make up the errors. The
    named ones come first."""
    impacts: Float[np.ndarray, "draw named n"]
    """Of the named ones, when their size is 1."""
    report: dict[str, float]

    @classmethod
    def of(cls, matrix: np.ndarray, **report: float) -> Self:
        return cls(matrix, matrix[:, :1], report)


class Shock(abc.ABC):
    """A way to get the impact of a structural shock from each posterior draw.

    A subclass checks the user's input, and hands arrays to a scheme in `simulation/identification`.
    """

    size_unit = "s.d."
    is_random = False
    """Whether its impact takes random numbers, beyond the posterior draw."""
    drives_alone = False
    """Whether it is drawn without regard to other named shocks, and so cannot stand beside them."""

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


def check_shock(shock: object) -> Shock:
    if not isinstance(shock, Shock):
        raise InputError(
            "A shock is an nm.Cholesky, nm.Signs, nm.Instrument, nm.Impact or nm.Exogenous, "
            f"such as nm.Cholesky('FEDFUNDS'), not {shock!r}."
        )
    return shock


@dataclasses.dataclass(frozen=True)
class Cholesky(Shock):
    """The shock to `variable` that the variables before it do not feel on impact.

    Args:
        variable: The one that the shock raises.
        order: The variables that come first, in order. The rest follow as in the data.

    Examples:
        >>> shock = nm.Cholesky("FEDFUNDS", order=["UNRATE", "FEDFUNDS"])
    """

    variable: str
    order: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", tuple(arguments.ordered_names(self.order)))

    def __str__(self) -> str:
        return f"{self.variable} shock"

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
        return Identification.of(
            map_draws(identify, posterior, scheme, count=count, seed=seed).matrix
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Signs(Shock):
    """A shock whose impacts have these signs. Each draw takes one rotation that has them.

    Args:
        restrictions: "+", "-" or 0 by variable.
        name: For titles.
        others: The signs of other shocks, which must exist beside this one.
        tries: The most rotations to try for one posterior draw.

    Examples:
        >>> shock = nm.Signs({"FEDFUNDS": "+", "GDPC1": "-"}, name="policy")
    """

    restrictions: Mapping[str, str | int]
    _: dataclasses.KW_ONLY
    name: str = "sign-restricted"
    others: Sequence[Mapping[str, str | int]] = ()
    tries: int = 50_000

    is_random = drives_alone = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "restrictions", read_signs(self.restrictions))
        others = self.others if isinstance(self.others, list | tuple) else [self.others]
        object.__setattr__(self, "others", tuple(map(read_signs, others)))
        object.__setattr__(self, "tries", check_count("tries", self.tries))
        if not all(all(signs.values()) for signs in self.others):
            raise InputError("Only the shock itself can have zero restrictions, not `others`.")

    def __str__(self) -> str:
        return f"{self.name} shock"

    @property
    def moved(self) -> list[str]:
        return [name for name, sign in self.restrictions.items() if sign]

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        signs = np.array([_by_position(s, sample) for s in (self.restrictions, *self.others)])
        if len(signs) > len(sample.variables):
            raise InputError(f"{len(sample.variables)} variables cannot have {len(signs)} shocks.")
        zeros = [sample.position(name) for name, sign in self.restrictions.items() if not sign]
        scheme = Rotations(signs, np.array(zeros, int), self.tries)
        matrix, diagnostics = map_draws(
            identify, posterior, scheme, count=count, seed=seed, in_turn=True
        )
        accepted, tried = diagnostics.sum(axis=0)
        advice = "Drop a restriction, or raise `tries`."
        if not accepted:
            raise InputError(
                f"None of {tried:,} rotations has the signs of the {self}: they conflict with one "
                f"another or with the correlations of the errors. {advice}"
            )
        if failed := np.sum(diagnostics[:, 0] == 0):
            warn(
                f"{failed} of {count} draws were left out: none of {self.tries:,} rotations "
                f"had the signs of the {self}. {advice}",
                SimulationWarning,
            )
        return Identification.of(matrix, acceptance_rate=float(accepted / tried))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Instrument(Shock):
    """The one shock that an outside series is correlated with.

    Args:
        series: By period, at the frequency of the data. Periods without a value are left out.
        variable: The one that the shock raises, and on which the instrument's strength is judged.

    Examples:
        >>> surprises = pd.Series([0.1, -0.2], ["1990Q1", "1990Q2"])  # and so on
        >>> shock = nm.Instrument(surprises, "FEDFUNDS")
    """

    series: pd.Series
    variable: str

    is_random = True

    def __repr__(self) -> str:
        return f"Instrument({getattr(self.series, 'name', None) or 'series'}, {self.variable!r})"

    def __str__(self) -> str:
        return f"instrumented {self.variable} shock"

    @property
    def moved(self) -> list[str]:
        return [self.variable]

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        self._values(sample)
        return super().pattern(sample)

    def _values(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have one, and those values."""
        dates = getattr(self.series, "index", None)
        if (
            isinstance(dates, pd.DatetimeIndex)
            and dates.day.nunique() > 4
            and frequency_of(list(dates)) != sample.timeline.frequency
        ):
            raise InputError(
                "The instrument is dated by days that are not the data's periods. Sum it to those, "
                "as in `series.resample('MS').sum()`, which has zeros where there is no event."
            )
        table = aligned(self.series, sample.data, "series")
        if table.shape[1] > 1:
            raise InputError(f"An instrument is one series, not {table.shape[1]}.")
        values = table.iloc[:, 0].reindex(sample.data.index).to_numpy()
        rows = sample.rows[np.isfinite(values[sample.rows])]
        if len(rows) < FEWEST_INSTRUMENT_ROWS:
            raise InputError(
                f"The instrument has values in {len(rows)} of the periods that the model explains, "
                f"and needs {FEWEST_INSTRUMENT_ROWS}. Periods without an event need a zero."
            )
        if np.ptp(values[rows]) == 0:
            raise InputError("The instrument is constant over the periods that the model explains.")
        return rows, values[rows]

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        position, (rows, values) = sample.position(self.variable), self._values(sample)
        scheme = Proxy(arguments.in_sample(sample, rows), values, np.array(position))
        matrix, diagnostics = map_draws(identify, posterior, scheme, count=count, seed=seed)
        strength, events = map(float, np.median(diagnostics, axis=0))
        carried = (
            f"It has {np.count_nonzero(values)} values that are not zero, which weigh as much as "
            f"{events:.1f} equal events."
        )
        if strength < WEAK_INSTRUMENT:
            warn(
                f"The instrument is weak: its first-stage F for {self.variable!r} is "
                f"{strength:.1f}, under {WEAK_INSTRUMENT}. {carried} The shock is poorly "
                "identified, and bands may mislead.",
                ModelWarning,
            )
        elif events < FEWEST_EVENTS:
            warn(
                f"The instrument rests on few events. {carried} Whatever else happened in those "
                "periods counts as the shock, and the bands do not show that.",
                ModelWarning,
            )
        return Identification.of(matrix, first_stage_f=strength, effective_events=events)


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
        matrix = map_draws(identify, posterior, Given(impact), count=count, seed=seed).matrix
        return Identification(matrix, np.tile(impact, (count, 1, 1)), {})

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


def read_signs(restrictions: object) -> dict[str, int]:
    try:
        signs = {name: SIGNS[sign] for name, sign in dict(restrictions).items()}  # type: ignore[call-overload]
    except (KeyError, TypeError, ValueError):
        signs = {}
    if not any(signs.values()):
        raise InputError(
            "Sign restrictions are a dict of '+', '-' or 0 by variable, with at least one sign, "
            f"like {{'FEDFUNDS': '+', 'CPIAUCSL': '-'}}, not {restrictions!r}."
        )
    return signs


def _by_position(values: Mapping[str, object], sample: Sample) -> np.ndarray:
    vector = np.zeros(len(sample.variables))
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
            raise InputError(f"The impact on {name!r} must be a finite number, not {value!r}.")
        vector[sample.position(name)] = value
    return vector

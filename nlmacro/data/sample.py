"""The data that a VAR is fitted to: checked once, then trusted everywhere."""

import dataclasses
import hashlib
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.columns import as_floats, as_frame, unlisted
from nlmacro.data.gaps import Quarterly, ends_complete_run, refuse_empty, split_quarterly, stand_in
from nlmacro.data.periods import as_period_index, frequency_advice, frequency_name
from nlmacro.data.redundancy import refuse_identities, refuse_redundant
from nlmacro.data.timeline import Timeline
from nlmacro.data.units import Transforms, transforms_of, with_units
from nlmacro.errors import InputError, list_some, unknown

FEWEST_ROWS = 10
# A series that ends earlier than this is not late but over, and would cut the sample short unseen.
MOST_RAGGED_ROWS = 4
# Rows are padded to a multiple of this, so that a few more of them need no new compilation.
ROUND_ROWS = 32


class Gaps(NamedTuple):
    """How a model may treat missing values."""

    treatment: Literal["skip", "draw"]
    quarterly: object = None


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Series on consecutive periods, of which the first `memory` only serve as lags."""

    data: pd.DataFrame
    """Finite, unless `missing` says what to do."""
    exog: pd.DataFrame
    """From the first period of `data` to its last or beyond. It may have no columns."""
    memory: int
    ragged: pd.DataFrame
    """The incomplete rows that follow `data`. They are not estimated on; forecasts know them."""
    delayed: tuple[str, ...] = ()
    """The exogenous columns that a model reads by their lags alone."""
    exog_lags: int = 0
    """So many lags of each other exogenous series follow them, as further columns of `exog`."""
    round_to: int | None = ROUND_ROWS
    """Compiled code gets a multiple of so many `rows`."""
    missing: Literal["skip", "draw"] | None = None
    """If there are gaps: whether the model leaves out the rows that they touch, or draws them."""
    quarterly: dict[str, Quarterly] = dataclasses.field(default_factory=dict)
    """Series whose months are not observed, but add up to these values."""

    @property
    def variables(self) -> list[str]:
        return list(self.data.columns)

    @property
    def transforms(self) -> dict[str, str]:
        """Of the variables whose units are known."""
        return transforms_of(self.data)

    @property
    def known(self) -> pd.DataFrame:
        """All that is observed: the data, and their ragged edge."""
        known = pd.concat([self.data, self.ragged]) if len(self.ragged) else self.data.copy()
        known.attrs = self.data.attrs
        return known

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.data.index[0])

    @property
    def given(self) -> pd.DataFrame:
        """`data` as the user gave them."""
        return self.data.assign(**{name: own.values for name, own in self.quarterly.items()})

    def observations(self, name: str) -> tuple[np.ndarray, str]:
        """A series' values, and the rule by which they follow from its periods."""
        rule, values = self.quarterly.get(name, ("last", self.data[name].to_numpy()))
        return values, rule

    @cached_property
    def filled(self) -> np.ndarray:
        """The data, with stand-ins in the gaps. No result may show those."""
        if not self.missing:
            return self.data.to_numpy()
        return np.column_stack([stand_in(*self.observations(name)) for name in self.variables])

    @property
    def unobserved(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the gaps."""
        return np.nonzero(self.data.isna().to_numpy())

    @property
    def periods(self) -> np.ndarray:
        """The rows after the first lags."""
        return np.arange(self.memory, len(self.data))

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows that the model explains."""
        if self.missing == "skip":
            return np.flatnonzero(ends_complete_run(self.data, self.memory + 1))
        return self.periods

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Of these among `rows`, or for one that is skipped, of the last before it."""
        return (np.searchsorted(self.rows, rows, "right") - 1).clip(min=0)

    def before(self, row: int) -> "Sample":
        """As it was known when that row was next."""
        data = self.data.iloc[:row]
        quarterly = {
            name: own._replace(values=own.values[:row]) for name, own in self.quarterly.items()
        }
        missing = self.missing if data.isna().any(axis=None) else None
        return dataclasses.replace(
            self, data=data, ragged=data[:0], missing=missing, quarterly=quarterly
        )

    @property
    def digest(self) -> str:
        """Of all values, names and dates."""
        found = digest(self.given, self.exog, self.ragged)
        return found + "".join(f" {name}: {own.rule}" for name, own in self.quarterly.items())

    @property
    def spare(self) -> int:
        return -len(self.rows) % (self.round_to or 1)

    @property
    def used(self) -> np.ndarray:
        """Which of the padded `rows` are real."""
        return np.arange(len(self.rows) + self.spare) < len(self.rows)

    def padded(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """With the last row repeated in the spare ones."""
        rows = np.arange(values.shape[axis] + self.spare)
        return (
            np.take(values, rows.clip(max=values.shape[axis] - 1), axis) if self.spare else values
        )

    @cached_property
    def y(self) -> np.ndarray:
        return self.filled[self.rows]

    @cached_property
    def x(self) -> np.ndarray:
        """Every first lag, every second lag and so on, then the exogenous regressors."""
        lags = [self.filled[self.rows - lag] for lag in range(1, self.memory + 1)]
        return np.hstack([*lags, self.exog.to_numpy()[self.rows]])

    @property
    def lag_names(self) -> list[str]:
        return [f"{name}.l{lag}" for lag in range(1, self.memory + 1) for name in self.variables]

    def inputs(self, exog: pd.DataFrame) -> np.ndarray:
        """What a model reads in each row: the other columns, then the `delayed` ones' lags."""
        if not self.delayed:
            return exog.to_numpy()
        # Further rows repeat the last, until that fills the lags.
        rows = np.arange(len(exog) + self.memory)[:, None] - np.arange(self.memory + 1)
        rows = rows.clip(0, len(exog) - 1)
        lags = [exog[name].to_numpy()[rows[:, 1:]] for name in self.delayed]
        return np.hstack([exog.drop(columns=list(self.delayed)).to_numpy()[rows[:, 0]], *lags])

    def position(self, variable: object) -> int:
        """The column of a variable."""
        if str(variable) not in self.variables:
            raise unknown("variable", variable, self.variables)
        return self.variables.index(str(variable))


def digest(*tables: pd.DataFrame) -> str:
    hashed = hashlib.sha256()
    for table in tables:
        hashed.update(repr((list(table.columns), str(table.index.dtype), table.shape)).encode())
        hashed.update(table.index.astype("int64").to_numpy().tobytes())
        hashed.update(np.nan_to_num(table.to_numpy(float) + 0.0, nan=np.inf).tobytes())
    return hashed.hexdigest()


def observed_sample(
    y: object, exog: object, memory: int, transforms: Transforms = None, gaps: Gaps | None = None
) -> Sample:
    """Data that a model can simulate from."""
    frame = with_units(consecutive(labelled(y, "y"), "y"), y, transforms)
    if gaps:
        return _with_gaps(frame, exog, memory, gaps)
    data, ragged = _split_ragged(frame)
    _refuse_missing(data, "y", ", or fit with missing='allow'")
    if len(data) < memory:
        raise InputError(f"Too few rows: {memory} lags need at least as many, not {len(data)}.")
    inputs = data.iloc[:, :0] if exog is None else _aligned_exog(exog, data)
    return Sample(data, inputs, memory, ragged)


def _with_gaps(frame: pd.DataFrame, exog: object, memory: int, gaps: Gaps) -> Sample:
    """Empty rows at either end are dropped, unless they may be months of a quarterly series."""
    refuse_empty(frame)
    data, quarterly = split_quarterly(frame, gaps.quarterly) if gaps.quarterly else (frame, {})
    first, last = np.flatnonzero(frame.notna().any(axis=1))[[0, -1]]
    if gaps.treatment == "skip":
        if not (clean := ends_complete_run(frame, memory + 1)).any():
            raise InputError(
                f"Too few rows: `y` nowhere has {memory + 1} complete rows in a row. A BVAR can "
                "draw the missing values."
            )
        first = clean.argmax() - memory
    data = data if quarterly else data.iloc[first : last + 1]
    inputs = data.iloc[:, :0] if exog is None else _aligned_exog(exog, data)
    missing = gaps.treatment if data.isna().any(axis=None) else None
    return Sample(data, inputs, memory, data[:0], missing=missing, quarterly=quarterly)


def estimation_sample(y: object, exog: object, memory: int) -> Sample:
    """Data that a model can also be estimated on."""
    return estimable(observed_sample(y, exog, memory))


def estimable(sample: Sample) -> Sample:
    (rows, n), memory = sample.data.shape, sample.memory
    if rows < (needed := memory + max(FEWEST_ROWS, n + 2)):
        raise InputError(
            f"Too few rows: {n} variables with {memory} lags need at least {needed}, not {rows}."
        )
    if len(sample.rows) < needed - memory:
        raise InputError(
            f"Too few rows: gaps leave {len(sample.rows)} that have all their lags, and "
            f"{needed - memory} are needed. Lower `lags`, or use a BVAR, which draws the gaps."
        )
    series = pd.DataFrame(sample.y, sample.data.index[sample.rows], sample.variables)
    refuse_redundant(pd.concat([series, sample.exog.iloc[sample.rows]], axis=1))
    refuse_identities(sample.x, sample.y, sample.lag_names, sample.variables)
    return sample


def labelled(data: object, argument: str) -> pd.DataFrame:
    """A copy in floats, with text for column names and periods or row numbers for an index."""
    data = unlisted(data, argument)
    if isinstance(data, np.ndarray) and data.ndim in (1, 2):
        data = pd.DataFrame(data).rename(columns=lambda number: f"{argument}{number + 1}")
    elif isinstance(data, pd.Series) and data.name is None:
        data = data.rename(f"{argument}1")
    frame = as_floats(as_frame(as_frame(data).rename(columns=str)))
    frame = frame.set_axis(list(frame.columns), axis=1)
    if not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.set_axis(as_period_index(frame.index))
    if frame.index.hasnans:
        raise InputError(f"Row {frame.index.isna().argmax() + 1} of `{argument}` has no date.")
    if frame.index.has_duplicates:
        repeated = list_some(frame.index[frame.index.duplicated()].unique())
        raise InputError(f"Duplicate dates: `{argument}` has more than one row for {repeated}.")
    return frame.sort_index()


def consecutive(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    timeline = Timeline(frame.index[0])
    calendar = timeline.labels(np.arange(timeline.row(frame.index[-1]) + 1))
    if len(skipped := calendar.difference(frame.index)):
        raise InputError(f"The dates have a gap: `{argument}` has no row for {list_some(skipped)}.")
    return frame.set_axis(calendar)


def _split_ragged(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows through the last complete one, and those after it that hold any value."""
    complete = np.flatnonzero(frame.notna().all(axis=1))
    if not len(complete) or len(frame) - (end := complete[-1] + 1) > MOST_RAGGED_ROWS:
        return frame, frame.iloc[:0]
    last = np.flatnonzero(frame.notna().any(axis=1))[-1]
    return frame.iloc[:end], frame.iloc[end : last + 1]


def _refuse_missing(frame: pd.DataFrame, argument: str, otherwise: str = "") -> None:
    missing = frame.isna()
    if not missing.any(axis=None):
        return
    names = frame.columns[missing.any()]
    places = [f"{name!r} in {list_some(frame.index[missing[name]], 4)}" for name in names[:5]]
    more = f"; and in {len(names) - 5} more columns" if len(names) > 5 else ""
    raise InputError(
        f"`{argument}` has missing values: {'; '.join(places)}{more}. "
        f"Choose periods and columns without any{otherwise}."
    )


def aligned(series: object, data: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Other series, on the same kind of periods as the data. An array starts where they do."""
    frame = labelled(series := unlisted(series, argument), argument)
    if isinstance(series, np.ndarray):
        if len(frame) < len(data):
            raise InputError(f"`{argument}` has {len(frame)} rows, and `y` has {len(data)}.")
        frame = frame.set_axis(Timeline(data.index[0]).labels(np.arange(len(frame))))
    if _kind(frame.index) != _kind(data.index):
        advice = frequency_advice(frequency_name(frame.index), frequency_name(data.index))
        kinds = f"`{argument}` is {_kind(frame.index)}, but `y` is {_kind(data.index)}."
        raise InputError(f"{kinds} {advice}".strip())
    return frame


def _aligned_exog(exog: object, data: pd.DataFrame) -> pd.DataFrame:
    frame = aligned(exog, data, "exog")
    if len(both := frame.columns.intersection(data.columns)):
        raise InputError(f"Duplicate column name {both[0]!r}: it is in both `y` and `exog`.")
    _refuse_missing(frame.reindex(data.index), "exog")
    timeline = Timeline(data.index[0])
    frame = frame.reindex(timeline.labels(np.arange(timeline.row(frame.index[-1]) + 1)))
    return frame[frame.notna().all(axis=1).cummin()]


def _kind(index: pd.Index) -> str:
    if not isinstance(index, pd.PeriodIndex):
        return "undated"
    return f"{frequency_name(index)} ({index.freqstr})"

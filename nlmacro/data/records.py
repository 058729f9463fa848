"""The record of a transform, and how a column is recognised by it.

pandas drops `attrs` in a join, and keeps them through arithmetic that makes them false. So a record
holds the values that its transform gave, and counts only for a column that still has them, under
whatever name and dates. The latest records are also kept here, for frames that have lost theirs.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nlmacro.data.levels import restore
from nlmacro.data.recipes import RECIPES, is_differenced, is_level, rescaled, steps

REMEMBERED = 2000
# Fewer values than this could agree by chance, unless the record is the column's own.
FEWEST_AGREEING = 12
# Values agree to so many units in their last place, as only those that came from the record do.
# Against its own record, a column may also be off by a share of its typical change.
LAST_PLACES, ROUNDING = 4, 0.02
# A column is sought in a record by so many stretches of its outline, of this length.
STRETCHES, STRETCH = 5, 14


class Record(str):
    """The name of a transform, with the values that it gave and the levels that it took.

    Both arrays cover the same periods. Levels that are not known are NaN.
    """

    values: np.ndarray
    levels: np.ndarray
    per_year: int

    def __new__(cls, transform: str, values: np.ndarray, levels: np.ndarray, per_year: int) -> Self:
        record = super().__new__(cls, transform)
        record.values, record.levels, record.per_year = values, levels, per_year
        return record

    @classmethod
    def ending_in(
        cls, transform: str, values: np.ndarray, levels: np.ndarray, per_year: int
    ) -> Self:
        """From two arrays that end in the same period."""
        length = max(len(values), len(levels))
        values, levels = (_window(own, len(own) - length, len(own)) for own in (values, levels))
        return cls(transform, values, levels, per_year)

    def __reduce__(self) -> tuple:
        return Record, (str(self), self.values, self.levels, self.per_year)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas copies `attrs` in every step, and a record never changes

    @cached_property
    def outline(self) -> bytes:
        return _outline(self.values)


class Match(NamedTuple):
    record: Record
    """In the column's present scale."""
    start: int | None
    """The entry of the record that the column starts in. None if several would do."""
    agrees: np.ndarray
    """For each value of the column."""
    is_rescaled: bool

    @property
    def kept(self) -> int:
        """The rows through the last that agrees."""
        return int(np.flatnonzero(self.agrees)[-1]) + 1

    def levels(self, rows: int) -> np.ndarray:
        """Through so many rows of the column."""
        if self.start is None:
            return np.full(rows, np.nan)
        return _window(self.record.levels, min(self.start, 0), self.start + rows)


_LATEST: dict[tuple[str, int, int], Record] = {}
_LOCK = threading.Lock()


def remember(records: Iterable[Record]) -> None:
    with _LOCK:
        for record in records:
            _LATEST.pop(key := (str(record), record.per_year, hash(record.levels.tobytes())), None)
            _LATEST[key] = record
        for key in list(_LATEST)[:-REMEMBERED]:
            del _LATEST[key]


def remembered() -> list[Record]:
    """The latest first."""
    with _LOCK:
        return list(reversed(_LATEST.values()))


def recognise(
    column: np.ndarray, per_year: int, own: Record | None, others: Sequence[Record] = ()
) -> Record | None:
    """The column's own record if that still holds, or else the one that has most of its values."""
    stretches = _stretches(column)
    match = own and _match(own, column, stretches, per_year, is_own=True)
    if not match and np.isfinite(column).sum() >= FEWEST_AGREEING:
        stretches = _stretches(column, parts=1)  # short ones would be found everywhere
        likely = (own for own in others if any(map(own.outline.__contains__, stretches.values())))
        match = _best(
            [found for own in likely if (found := _match(own, column, stretches, per_year, False))]
        )
    return _with_latest_base(match, column, others) if match else None


def _best(matches: list[Match]) -> Match | None:
    """The same growth may come from levels on two bases. Those are then not known."""
    if not matches:
        return None
    scores = [(not match.is_rescaled, match.agrees.sum()) for match in matches]
    best, *rivals = (m for m, score in zip(matches, scores, strict=True) if score == max(scores))
    if all(np.allclose(best.levels(best.kept)[-1], own.levels(best.kept)[-1]) for own in rivals):
        return best
    record = Record.ending_in(best.record, best.record.values, np.zeros(0), best.record.per_year)
    return best._replace(record=record)


def _with_latest_base(match: Match, column: np.ndarray, others: Sequence[Record]) -> Record:
    """Growth rates of two vintages may have been spliced. The later one then has the level."""
    record, last = match.record, np.flatnonzero(np.isfinite(column))[-1]
    for other in others if match.kept <= last and is_differenced(record) else ():
        if other == record and len(at := np.flatnonzero(other.values == column[last])) == 1:
            levels = _window(other.levels, 0, at[0] + len(column) - last)
            if column[last] != round(column[last], 6):  # a typed value may recur by chance
                return Record.ending_in(record, column, levels, record.per_year)
    return record


def levels_behind(column: np.ndarray, record: Record) -> np.ndarray:
    """Through the column's last period, and from before its first if they are known."""
    if not is_differenced(record):
        return restore(record, column, np.ones(0), record.per_year)
    if not (match := _match(record, column, _stretches(column), record.per_year, is_own=True)):
        return np.full(len(column), np.nan)
    # Rows that were added or changed at the end carry the level on from the last that was not.
    known = match.levels(kept := match.kept)
    return np.append(known, restore(record, column[kept:], known, record.per_year))


def _match(
    record: Record, column: np.ndarray, stretches: dict[int, bytes], per_year: int, is_own: bool
) -> Match | None:
    """At least half of the periods that both have must agree: the rest may have been edited."""
    if record.per_year != per_year and any(recipe.yearly for recipe in steps(record)):
        if record != "annualized":
            return None
        record = Record("log_diff", record.values / record.per_year, record.levels, per_year)
    is_single = is_own or np.array_equal(column, column.astype(np.float32), equal_nan=True)
    found, precision = [], LAST_PLACES * np.finfo(np.float32 if is_single else float).eps
    for start in _starts(record.outline, stretches):
        recorded = _window(record.values, start, start + len(column))
        shared = np.isfinite(recorded + column)
        for name, factor, shift in _rescalings(record, recorded[shared], column[shared], per_year):
            is_as_recorded = is_own and (factor, shift) == (1, 0)
            rounding = ROUNDING * _typical_change(column[shared]) if is_as_recorded else 0
            agrees = (
                np.abs(factor * recorded + shift - column)
                <= precision * (np.abs(column) + abs(shift)) + rounding
            )
            enough = is_as_recorded or len(np.unique(column[agrees])) >= FEWEST_AGREEING
            if enough and 2 * agrees.sum() > shared.sum():
                found.append(((name, factor, shift), start, agrees))
                break
    if not found:
        return None
    counts = [agrees.sum() for *_, agrees in found]
    (name, factor, shift), start, agrees = found[np.argmax(counts)]
    if (name, factor, shift, per_year) != (record, 1, 0, record.per_year):
        record = Record(name, factor * record.values + shift, record.levels, per_year)
    return Match(
        record, start if counts.count(max(counts)) == 1 else None, agrees, (factor, shift) != (1, 0)
    )


def _rescalings(
    record: Record, recorded: np.ndarray, column: np.ndarray, per_year: int
) -> Iterator[tuple[str, float, float]]:
    """What the column may be: a transform, and its factor and shift from the record's values."""
    yield str(record), 1, 0
    low, high = np.split(np.argsort(recorded)[len(recorded) % 2 :], 2)  # far apart, for precision
    if not (apart := recorded[high] > recorded[low]).any():
        return
    factor = float(
        np.median((column[high] - column[low])[apart] / (recorded[high] - recorded[low])[apart])
    )
    if (recipe := RECIPES.get(record)) and recipe.yearly in (None, "scale"):
        for name, other in RECIPES.items():  # 100 times a "log" is a "log100"
            ratio = other.factor(per_year) / recipe.factor(per_year)
            is_multiple = other[:2] == recipe[:2] and other.yearly in (None, "scale")
            if is_multiple and abs(ratio - factor) < 1e-3 * ratio:
                yield name, ratio, 0
    shift = float(np.median(column - factor * recorded))
    shift *= abs(shift) > 1e-12 * np.abs(column).max()
    if factor > 0:
        yield str(record) if is_level(record) else rescaled(record, factor, shift), factor, shift


def _outline(values: np.ndarray) -> bytes:
    """Where a series bends up and down, which no change of scale alters."""
    bends = np.diff(values, 2)
    flat = 1e-3 * _typical_change(values[np.isfinite(values)])
    return (
        np.select([bends > flat, bends < -flat, np.isfinite(bends)], [1, 2, 3])
        .astype("u1")
        .tobytes()
    )


def _stretches(column: np.ndarray, parts: int = 2) -> dict[int, bytes]:
    """Pieces of the outline by their places, spread so that an edit leaves some whole."""
    outline, known = _outline(column), np.flatnonzero(np.isfinite(column))
    if not len(known):
        return {}
    first, end = known[0], max(known[-1] - 1, known[0])
    length = min(STRETCH, (end - first) // parts)
    places = np.linspace(first, end - length, STRETCHES).astype(int).tolist()
    return {at: outline[at : at + length] for at in places}


def _starts(outline: bytes, stretches: dict[int, bytes]) -> set[int]:
    """Where in a record the column could start."""
    starts = set()
    for place, stretch in stretches.items():
        at = -1
        while (at := outline.find(stretch, at + 1)) >= 0:
            starts.add(at - place)
    return starts


def _typical_change(values: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(values)))) if len(values) > 1 else 0.0


def _window(values: np.ndarray, start: int, end: int) -> np.ndarray:
    """A slice that may reach beyond either end, where it is NaN."""
    at = np.arange(start, end)
    inside = (at >= 0) & (at < len(values))
    window = np.full(len(at), np.nan)
    window[inside] = values[at[inside]]
    return window

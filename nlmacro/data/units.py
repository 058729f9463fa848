"""The units of a frame's columns: recorded by `transform`, stated by the user, or not known."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.periods import PERIODS_PER_YEAR, frequency_name
from nlmacro.data.recipes import Code, canonical, is_level, steps, unscaled
from nlmacro.data.records import Record, levels_behind, recognise, remembered
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn

Transforms = Mapping[Any, Code] | Code | None
"""As the `codes` of `transform`: by column, or one for all."""

WORDS = {
    "log": "log",
    "log100": "100 times the log",
    "diff": "change",
    "log_diff": "% change",
    "percent": "% change",
    "annualized": "% change, annual rate",
    "compounded": "% change, compound annual rate",
    "yoy": "% change on a year earlier",
    "yoy_percent": "% change on a year earlier",
    "fred-2": "change",
    "fred-3": "second difference",
    "fred-4": "log",
    "fred-5": "log change",
    "fred-6": "second difference of log",
    "fred-7": "change in growth",
    "index": "index, origin = 100",
    "since origin": "change since the origin",
    "annual growth": "% change of the year's average",
    "annual change": "change of the year's average",
    "cumulated as it is": "cumulated",
    **{
        f"cumulated {name}": "level, %"
        for name in ("log_diff", "percent", "annualized", "compounded", "yoy", "yoy_percent")
    },
    **{f"cumulated {name}": "level" for name in ("diff", "fred-2", "fred-3")},
    **{f"cumulated fred-{code}": "log level" for code in (5, 6, 7)},
}


def transforms_of(data: object) -> dict[str, str]:
    """What `attrs` say. That is checked only in a frame from `with_units`, and in its slices."""
    return dict(getattr(data, "attrs", {}).get("transforms", {}))


def periods_per_year(index: pd.Index) -> int:
    return PERIODS_PER_YEAR.get(frequency_name(index), 1)


def with_units(frame: pd.DataFrame, source: object, stated: Transforms = None) -> pd.DataFrame:
    """The frame, which holds the columns of `source`, with a record for each whose units are known.

    A plain name in the source's `attrs` was written by hand or read from a file, and is believed.
    """
    noted = {str(name): transform for name, transform in transforms_of(source).items()}
    others = [*(note for note in noted.values() if isinstance(note, Record)), *remembered()]
    given, per_year, records = read_transforms(stated, frame), periods_per_year(frame.index), {}
    for label, column in zip(frame.columns, frame.to_numpy().T, strict=True):
        note = noted.get(name := str(label))
        if isinstance(note, Record | None):
            record = found = recognise(column, per_year, note, others)
        else:
            found = recognise(column, per_year, None, [own for own in others if own == note])
            record = found or _stated(note, column, per_year)
        if name in given and not (record and _same(given[name], record, per_year)):
            if found and not is_level(found):
                warn(
                    f"`transforms` says that {name!r} is {given[name]!r}, which is used. But it "
                    f"has the values that `nm.transform` gave as {str(record)!r}.",
                    DataWarning,
                )
            record = _stated(given[name], column, per_year)
        if record:
            records[name] = record
    # Raw data have the values of a level too. So those alone do not show that this frame is made of
    # what `transform` gave.
    guessed = records.keys() - noted.keys() - given.keys()
    has_records = any(isinstance(note, Record) for note in noted.values())
    if not has_records and all(is_level(records[name]) for name in guessed):
        records = {name: record for name, record in records.items() if name not in guessed}
    frame = frame.copy(deep=False)
    frame.attrs = {"transforms": records} if records else {}
    return frame


def read_transforms(
    stated: Transforms, frame: pd.DataFrame, argument: str = "transforms"
) -> dict[str, str]:
    if stated is None:
        return {}
    columns = list(map(str, frame.columns))
    given = stated if isinstance(stated, Mapping) else dict.fromkeys(columns, stated)
    for name in given:
        if str(name) not in columns:
            raise unknown(f"column in `{argument}`", name, columns)
    names = {str(name): canonical(code) for name, code in given.items()}
    for name, transform in names.items():
        check_frequency(transform, name, frame.index)
    return names


def check_frequency(transform: str, name: object, index: pd.Index) -> None:
    frequency = frequency_name(index)
    if frequency not in PERIODS_PER_YEAR and any(recipe.yearly for recipe in steps(transform)):
        raise InputError(
            f"{transform!r} needs monthly, quarterly or annual data, but {name!r} is {frequency}."
        )


def past_levels(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Of a column with a record. They end in the frame's last row, and are NaN where not known."""
    record = transforms_of(frame).get(name)
    if not isinstance(record, Record):
        return np.full(len(frame), np.nan)
    return levels_behind(frame[name].to_numpy(), record)


def how_to_state(name: str, example: str = "annualized") -> str:
    """The remedy for units that are not known."""
    return f"Say what it is, as in `fit(y, transforms={{{name!r}: {example!r}}})`."


def in_words(name: str, transforms: Mapping[str, str]) -> str:
    """For an axis. A level needs none."""
    transform = transforms.get(name, "")
    if (plain := unscaled(transform)) != transform:
        return ", ".join(filter(None, [WORDS.get(plain), "rescaled"]))
    return WORDS.get(transform, "" if is_level(transform) else transform.removeprefix("level"))


def summary(names: Iterable[str], transforms: Mapping[str, str]) -> str:
    """A line for a `repr`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        transform, words = transforms.get(name, "not known"), in_words(name, transforms)
        plain = unscaled(transform)
        heading = f"{plain} ({words})" if words not in ("", plain) else plain
        groups.setdefault(heading, []).append(name)
    return "Units. " + "; ".join(f"{head}: {list_some(own, 4)}" for head, own in groups.items())


def _stated(transform: str, column: np.ndarray, per_year: int) -> Record:
    return Record.ending_in(transform, column, np.zeros(0), per_year)


def _same(stated: str, recorded: str, per_year: int) -> bool:
    """Of annual data, an "annualized" series is also a "log_diff"."""
    ours, theirs = (
        [recipe._replace(yearly=recipe.yearly if per_year > 1 else None) for recipe in steps(name)]
        for name in (stated, recorded)
    )
    return ours == theirs

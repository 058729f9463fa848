"""Long tables, and tables with dates across, turned to a column per series."""

import re
import unicodedata

import numpy as np
import pandas as pd

from nlmacro.data.dates import is_date
from nlmacro.data.files.cells import Reading, check_shape
from nlmacro.data.files.datecolumns import is_part_of_year
from nlmacro.data.files.values import distinct, is_missing, is_number
from nlmacro.errors import DataWarning, InputError, list_some, warn

_OBSERVATION = re.compile(r"obs.?value(: .*)?", re.I)
_IDENTIFIER = re.compile(r"(series.?)?(key|id|code)", re.I)
_ATTRIBUTE = re.compile(r"decimals|coordinate|unit.mult\w*|obs[ _](?!value).*|base.per\w*", re.I)
_REMARK = re.compile(
    r"(.*[ _.])?(flags?|status|conf|(foot)?notes?|comments?|remarks?)(.codes)?|symbol|terminated|"
    f"last.update|{_ATTRIBUTE.pattern}",
    re.I,
)


def turned(cells: pd.DataFrame, reading: Reading) -> tuple[pd.Series, pd.DataFrame]:
    """The labels and the series of a table whose header holds the dates."""
    dated = [is_date(name) or is_number(name) for name in cells.columns]
    values, rest = cells.loc[:, dated], cells.loc[:, [not flag for flag in dated]]
    if values.columns.has_duplicates:
        name = values.columns[values.columns.duplicated()][0]
        raise InputError(f"Duplicate dates: more than one column for {name}.")
    numeric = [
        any(map(is_number, c)) and all(is_number(v) or is_missing(v) for v in c)
        for _, c in rest.items()
    ]
    if unread := [name for name in rest.columns[numeric] if re.search(r"\d", name)]:
        raise InputError(f"Cannot read {unread[0]!r} as a date, and its column holds numbers.")
    keys = rest.loc[:, [not n and any(c) for n, (_, c) in zip(numeric, rest.items(), strict=True)]]
    if keys.shape[1] == 0:
        raise InputError("The dates run across, but no column names the series.")
    partial = ((keys == "") | keys.map(lambda key: "(Labels)" in key)).any(axis=1)
    kept = (values != "").any(axis=1) | ~partial
    values, keys = values[kept], keys[kept]
    if keys.shape[1] == 1 and "\\" in keys.columns[0]:  # Eurostat packs its keys into one cell
        keys = keys.iloc[:, 0].str.split(",", expand=True).fillna("").rename(columns=str)
    reading.notes["Layout"] = "dates across the columns"
    if left_out := [name for name in rest.columns[numeric] if name]:
        reading.notes["Columns left out"] = list_some(left_out)
    places, names = [f"under {label!r}" for label in values.columns], _series_names(keys, "")
    table = pd.DataFrame(values.to_numpy().T, places, list(names), object)
    return pd.Series(list(values.columns), places, object), table


def is_long(labels: pd.Series, cells: pd.DataFrame) -> bool:
    """Series that differ in frequency share no date, so a few identifiers count too."""
    identifiers = (own for name, own in cells.items() if _IDENTIFIER.fullmatch(str(name)))
    repeats = labels.duplicated().any() or any(
        1 < own.nunique() <= len(own) / 4 for own in identifiers
    )
    return bool(_is_sdmx(labels, cells) or repeats) and not _keys(labels, cells).empty


def _is_sdmx(labels: pd.Series, cells: pd.DataFrame) -> bool:
    has_periods = re.match("time.?period", str(labels.name), re.I)
    return bool(has_periods) and any(map(_OBSERVATION.fullmatch, cells.columns))


def split_long(
    labels: pd.Series, cells: pd.DataFrame, reading: Reading
) -> tuple[pd.Series, pd.DataFrame]:
    """The name of each row's series, and the columns of values."""
    keys = _keys(labels, cells)
    rest = cells.loc[
        :, [not (name in keys or _ATTRIBUTE.fullmatch(name)) for name in cells.columns]
    ]
    values = rest.loc[:, [any(map(is_number, distinct(column))) for _, column in rest.items()]]
    if values.shape[1] == 0:
        raise InputError("The dates repeat, as in a long table, but no column holds numbers.")
    reading.notes["Layout"] = f"long, with values in {list_some(map(repr, values.columns))}"
    names = _series_names(keys, labels)
    if sum(map(is_part_of_year, names.unique())) > 1:
        raise InputError(
            "Months or quarters are mixed with other labels in a column. Give each row one "
            "date, like 2024Q1."
        )
    if names.nunique() == 1:
        known = list(filter(_IDENTIFIER.fullmatch, keys.columns))
        names = pd.Series(keys[known[0]].iloc[0] if known else values.columns[0], cells.index)
    groups = pd.factorize(names)[0]
    several = (column for _, column in keys.items() if column.nunique() > 1)
    if varying := [own.name for own in several if _tidied(own).groupby(groups).nunique().max() > 1]:
        warn(f"{list_some(varying)} changes within a series, and is ignored.", DataWarning)
    return names, values


def widened(values: pd.DataFrame, names: pd.Series, periods: pd.PeriodIndex) -> pd.DataFrame:
    """Series come in the order in which the file first has them."""
    (rows, dates), (columns, series) = periods.factorize(), pd.factorize(names)
    check_shape(len(dates), len(series) * values.shape[1])
    if (repeated := pd.Index(rows * len(series) + columns).duplicated()).any():
        name, period = names.iloc[repeated.argmax()], periods[repeated.argmax()]
        raise InputError(f"Duplicate dates: {name!r} has more than one row for {period}.")
    wide = np.full((len(dates), len(series), values.shape[1]), np.nan)
    wide[rows, columns] = values
    labels = [
        name if values.shape[1] == 1 else f"{name}.{own}" for name in series for own in values
    ]
    return pd.DataFrame(wide.reshape(len(dates), -1), dates, labels)


def without_words(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Flags and remarks are no series. What may be a mistyped number stays, to be refused."""
    kept, left_out, unexpected = [], [], []
    for at, (name, column) in enumerate(cells.items()):
        words = {cell for cell in distinct(column) if not is_missing(cell, reading.missing)}
        expected = not name or bool(_REMARK.fullmatch(str(name)))
        mistyped = not words or any(re.match(r"\W{0,2}\d", word) for word in words)
        if any(map(is_number, words)) or (mistyped and not expected):
            kept.append(at)
        elif name:
            left_out.append(name)
            unexpected += [name] * (not expected and len(words) > 1 and max(map(len, words)) > 1)
    if left_out:
        reading.notes["Columns of text, left out"] = list_some(left_out)
    if unexpected and kept:
        warn(f"Columns of text are left out: {list_some(unexpected)}.", DataWarning)
    return cells.iloc[:, kept]


def _keys(labels: pd.Series, cells: pd.DataFrame) -> pd.DataFrame:
    """The columns that say which series a row belongs to."""

    def is_key(name: str, column: pd.Series) -> bool:
        words = {cell for cell in distinct(column) if not is_missing(cell)}
        coded = bool(re.search(r"(^|[ _.])(id|code|key)$", name, re.I))
        coded |= _is_sdmx(labels, cells) and not re.match("obs", name, re.I)
        return bool(words) and (coded or sum(map(is_number, words)) < len(words) / 2)

    found = [is_key(str(name), column) for name, column in cells.items()]
    plain = [
        key and not _REMARK.fullmatch(name) for key, name in zip(found, cells.columns, strict=True)
    ]
    if any(plain) or labels.duplicated(keep=False).mean() <= 0.5:
        return cells.loc[:, plain]
    # Most dates repeat, so something is a key: one named like a remark, or a panel's number.
    numbered = cells.shape[1] > 1 and all(map(str.isdecimal, distinct(cells.iloc[:, 0]) or [""]))
    numbered = numbered and cells.iloc[:, 0].map(int).max() > 53  # and not a month's or a week's
    return cells.loc[:, found] if any(found) else cells.iloc[:, : int(numbered)]


def _series_names(keys: pd.DataFrame, labels: pd.Series | str) -> pd.Series:
    """From as many keys as tell the series apart, leaving out each that the earlier ones imply."""
    others = [at for at, name in enumerate(keys.columns) if not re.match("unit|scale", name, re.I)]
    names, count = keys.iloc[:, max(others, default=0)], 1
    for _, column in keys.items():
        if count > 1 and not pd.DataFrame({"name": names, "label": labels}).duplicated().any():
            break
        if column.nunique() == 1:
            continue
        longer = _tidied(column) if count == 1 else names + "." + _tidied(column)
        if longer.nunique() > count:
            names, count = longer, longer.nunique()
    return names


def _tidied(key: pd.Series) -> pd.Series:
    """Merged cells are filled down, and "us" is spelt as the "US" before it."""
    (codes, texts), spellings = pd.factorize(key), dict[str, str]()
    tidy = np.array([spellings.setdefault(_folded(text), text) for text in texts], object)
    last_filled = np.maximum.accumulate(np.arange(len(key)) * (tidy != "")[codes])
    return pd.Series(tidy[codes[last_filled]], key.index, object, key.name)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()

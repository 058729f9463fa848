"""Long tables and tables with dates across, turned to a column per series."""

import re

import pandas as pd

from nlmacro.data.dates import is_date
from nlmacro.data.files.cells import Reading, check_shape
from nlmacro.data.files.values import is_missing, is_number
from nlmacro.data.periods import list_some
from nlmacro.errors import DataWarning, InputError, warn

_VALUE = re.compile(r"obs.?value(: .*)?|observation value|values?|wert|valeur|valor", re.I)
_REMARK = re.compile(
    r"(.*[ _.])?(flags?|status|conf|footnotes?|footnote.codes|notes?|comments?|remarks?)|"
    r"obs[ _](?!value).*|last.update",
    re.I,
)


def turned(cells: pd.DataFrame, reading: Reading) -> tuple[pd.Series, pd.DataFrame]:
    """The labels and the series of a table whose header holds the dates."""
    dated = [is_date(name) or is_number(name) for name in cells.columns]
    values, keys = cells.loc[:, dated], cells.loc[:, [not flag for flag in dated]]
    for name, column in keys.iloc[:, dated.index(True) :].items():
        if column.map(is_number).any():
            raise InputError(f"Cannot read {name!r} as a date, and its column holds numbers.")
    keys = keys.iloc[:, : dated.index(True)]
    headings = (values == "").all(axis=1) & ((keys != "").sum(axis=1) < keys.shape[1])
    values, keys = values[~headings], keys[~headings]
    if keys.shape[1] == 1 and "\\" in keys.columns[0]:  # Eurostat packs its keys into one cell
        keys = keys.iloc[:, 0].str.split(",", expand=True).fillna("")
    if keys.shape[1] == 0:
        raise InputError("The dates run across, but no column before them names the series.")
    reading.notes["Layout"] = "dates across the columns"
    places = [f"under {label!r}" for label in values.columns]
    table = pd.DataFrame(values.to_numpy().T, places, list(_series_names(keys)), object)
    return pd.Series(list(values.columns), places, object), table


def is_long(labels: pd.Series, cells: pd.DataFrame) -> bool:
    sdmx = any(re.match("obs.?value", name, re.I) for name in cells.columns)
    return (sdmx and cells.shape[1] > 1) or (
        bool(labels.duplicated().any()) and not _keys(cells).empty
    )


def split_long(cells: pd.DataFrame, reading: Reading) -> tuple[pd.Series, pd.DataFrame]:
    """The name of each row's series, and the columns of values."""
    keys = _keys(cells)
    values = cells.drop(columns=keys.columns)
    values = values.loc[:, [not _REMARK.fullmatch(name) for name in values.columns]]
    if values.shape[1] == 0:
        raise InputError("The dates repeat, as in a long table, but no column holds numbers.")
    single = (keys.nunique() <= 1).all()
    known = [name for name in keys.columns if re.fullmatch(r"(series.?)?(key|id|code)", name, re.I)]
    alone = keys[known[0]] if known else pd.Series(values.columns[0], cells.index)
    names = alone if single else _series_names(keys)
    reading.notes["Layout"] = f"long, with values in {list_some(map(repr, values.columns))}"
    return names, values


def widened(values: pd.DataFrame, names: pd.Series, periods: pd.PeriodIndex) -> pd.DataFrame:
    """Series come in the order in which the file first has them."""
    index = pd.MultiIndex.from_arrays([periods, names.to_numpy()])
    for period, name in index[index.duplicated()]:
        raise InputError(f"Duplicate dates: {name!r} has more than one row for {period}.")
    check_shape(periods.nunique(), names.nunique() * values.shape[1])
    wide = values.set_axis(index).unstack()
    order = [(column, name) for name in names.unique() for column in values.columns]
    labels = [name if values.shape[1] == 1 else f"{name}.{column}" for column, name in order]
    return pd.DataFrame(wide[order].to_numpy(), wide.index, labels)


def without_words(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Flags and remarks are no series. What may be a mistyped number stays, to be refused."""
    kept, left_out, unexpected = [], [], []
    for at, (name, column) in enumerate(cells.items()):
        words = {cell for cell in column if not is_missing(cell, reading.missing)}
        expected = not name or bool(_REMARK.fullmatch(str(name)))
        mistyped = not words or any(re.match(r"\W{0,2}\d", word) for word in words)
        if any(map(is_number, words)) or (mistyped and not expected):
            kept.append(at)
        elif name:
            left_out.append(name)
            unexpected += [name] * (not expected and len(words) > 1 and max(map(len, words)) > 2)
    if left_out:
        reading.notes["Columns of text, left out"] = list_some(left_out)
    if unexpected and kept:
        warn(f"Columns of text are left out: {list_some(unexpected)}.", DataWarning)
    return cells.iloc[:, kept]


def _keys(cells: pd.DataFrame) -> pd.DataFrame:
    """The columns that say which series a row belongs to."""
    named = [name for name in cells.columns if _VALUE.fullmatch(name)]
    sdmx = any(name.casefold().startswith("obs") for name in named)

    def is_key(name: str, column: pd.Series) -> bool:
        if name in named or _REMARK.fullmatch(name):
            return False
        words = {cell for cell in column.unique() if cell}
        coded = bool(re.search(r"(^|[ _.])(id|code|key)$", name, re.I))
        return (
            sdmx
            or coded
            or (
                any(not is_missing(c) for c in words)
                and sum(map(is_number, words)) < len(words) / 2
            )
        )

    return cells.loc[:, [is_key(str(name), column) for name, column in cells.items()]]


def _series_names(keys: pd.DataFrame) -> pd.Series:
    """From the keys that tell series apart, leaving out each that the earlier ones imply."""
    names, count = keys.iloc[:, -1], 1
    for _, column in keys.items():
        longer = column if count == 1 else names + "." + column
        if longer.nunique() > count:
            names, count = longer, longer.nunique()
    return names

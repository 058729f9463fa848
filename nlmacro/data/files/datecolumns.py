"""Which columns hold the dates, and the periods that they name."""

import re

import pandas as pd

from nlmacro.data.datenumbers import run_like_dates, spelt_out
from nlmacro.data.dates import is_date, span_of
from nlmacro.data.files.cells import Reading, Row
from nlmacro.data.files.values import is_number
from nlmacro.data.periods import from_labels, list_some
from nlmacro.errors import InputError, unknown

_YEAR, _QUARTER = "year|yr|jahr|ann[eé]e|a[nñ]o|anno", "quarter|qtr|quartal|trimestre"
_MONTH, _DAY = "month|monat|mois|mes|mese", "day|tag|jour"
DATE_NAME = re.compile(
    r"(sas|obs(ervation)?.?|ref.|[qm])?dates?|(time.?)?period[eo]?|time|datum|fecha|zeit(raum)?|"
    f"{_YEAR}|{_QUARTER}|{_MONTH}",
    re.I,
)
SPANS = {"M": "monthly", "Q": "quarterly", "Y": "annual"}
SAMPLED_ROWS = 100


def is_written_date(cell: str) -> bool:
    """A date that could not be a number."""
    return not is_number(cell) and is_date(cell)


def date_column(rows: list[Row], reading: Reading) -> int | None:
    """A column of dates or years: known by its name, or else by what it holds."""
    sample = rows[:: len(rows) // SAMPLED_ROWS + 1] + rows[:SAMPLED_ROWS][::-1]
    words = [
        row for row in rows[: 2 * SAMPLED_ROWS] if not is_number(row.cells[-1]) or row is rows[0]
    ]
    if reading.date is not None:
        for row in (row for row in rows[: 2 * SAMPLED_ROWS] if reading.date in row.cells):
            return row.cells.index(reading.date)
        raise unknown("`date` column", reading.date, max(words or rows, key=_filled).cells)
    width = max(len(row.cells) for row in sample)
    written = [len({r.at(at) for r in sample if is_written_date(r.at(at))}) for at in range(width)]
    named = {
        at: cell
        for row in words
        for at, cell in enumerate(row.cells)
        if DATE_NAME.fullmatch(cell) and _filled(row) > 1
    }
    if candidates := [at for at in named if at < width and written[at] > 1]:
        return max(candidates, key=written.__getitem__)
    years = [at for at, name in named.items() if re.fullmatch(_YEAR, name, re.I)]
    for at in [*years, *named]:
        if spelt_out([row.at(at) for row in sample if is_number(row.at(at))] or [""]):
            return at
    if max(written) > 1:
        return written.index(max(written))
    for at in range(min(width, 4) * (width > 1)):
        if run_like_dates([row.at(at) for row in rows if is_number(row.at(at))] or [""]):
            return at
    return next(iter(named), written.index(1) if written.count(1) == 1 else None)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def take_dates(
    cells: pd.DataFrame, column: int, reading: Reading
) -> tuple[pd.Series, pd.DataFrame]:
    """The labels of the rows, and the table without the columns that only repeat them."""
    names, labels = list(cells.columns), cells.iloc[:, column]
    used = [column]
    if re.fullmatch(_YEAR, names[column], re.I) and not any(map(is_written_date, labels)):
        for pattern, letter in [(f"{_QUARTER}|{_MONTH}|period", None), (_DAY, "-")]:
            found = [at for at, name in enumerate(names) if re.fullmatch(pattern, name, re.I)]
            if not found:
                break
            at = max(found, key=lambda at: cells.iloc[:, at].nunique())
            labels = _joined(
                labels.mask(labels == "").ffill().fillna(""), cells.iloc[:, at], letter
            )
            used += found
    for place in labels.index[labels == ""]:
        raise InputError(f"{place.removeprefix('on ').capitalize()} has no date.")
    others = [
        at
        for at, name in enumerate(names)
        if at not in used and (DATE_NAME.fullmatch(name) or is_written_date(cells.iloc[0, at]))  # type: ignore[arg-type]
    ]
    # A date of release is no rival to a column that is named as the dates.
    has_name = bool(DATE_NAME.fullmatch(names[column]))
    for at in others if reading.date is None else ():
        if DATE_NAME.fullmatch(names[at]) or not has_name:
            labels = _agreed(labels, cells.iloc[:, at], reading)
    reading.notes["Dates"] = " and ".join(f"column {names[at] or at + 1!r}" for at in used)
    if others:
        reading.notes["Other dates, left out"] = list_some(names[at] for at in others)
    return labels, cells.iloc[:, [at for at in range(len(names)) if at not in used + others]]


def _joined(start: pd.Series, parts: pd.Series, between: str | None) -> pd.Series:
    """A year and a period within it, or a month and a day."""
    if between:
        return start.str.replace("M", "-") + between + parts
    name = str(parts.name)
    letter = (
        "Q" if re.fullmatch(_QUARTER, name, re.I) else ":" if name.casefold() == "period" else "M"
    )
    return start + parts.map(lambda part: letter + part if part.isdigit() else f" {part}")


def _agreed(labels: pd.Series, other: pd.Series, reading: Reading) -> pd.Series:
    """Of two columns that say the same, the one that also names the frequency."""
    if other.nunique() != labels.nunique() or not all(
        map(is_date, spelt_out(list(other)) or other)
    ):
        return labels
    ours, theirs = (span_of((spelt_out(list(c)) or list(c))[0]) for c in (labels, other))
    if ours == "D" and theirs != "D":
        labels, other = other, labels
    periods = from_labels(list(labels), reading.dayfirst)
    try:
        same = from_labels(list(other), reading.dayfirst).asfreq(periods.freqstr).equals(periods)
    except InputError:
        same = "D" in (ours, theirs) and ours != theirs
    if not same:
        raise InputError(
            f"More than one column holds dates, and they differ: {labels.name!r} and "
            f"{other.name!r}. Choose one with `date`."
        )
    return labels


def of_one_frequency(labels: pd.Series, reading: Reading) -> pd.Series:
    """Of stacked years, quarters and months: those that `freq` names, or can be made from."""
    spans = labels.map(span_of)
    present = [span for span in SPANS if (spans == span).any()]
    if len(present) < 2 or not spans.isin(present).all():
        return labels
    if reading.freq is None:
        raise InputError(
            f"It stacks {' and '.join(SPANS[span] for span in present)} rows. Choose one "
            f"frequency with {' or '.join(f'freq={span!r}' for span in present).replace('Y', 'A')}."
        )
    wanted = reading.freq.replace("A", "Y")
    chosen = wanted if wanted in present else present[0]
    reading.notes["Rows"] = f"the {SPANS[chosen]} ones, of {len(present)} stacked frequencies"
    return labels[spans == chosen]

"""Which columns hold the dates, and the labels that they give the rows."""

import re

import numpy as np
import pandas as pd

from nlmacro.data.datenumbers import run_like_dates, spelt_out
from nlmacro.data.dates import CLOCK, MONTHS, is_date, span_of
from nlmacro.data.files.cells import Reading, Row, place
from nlmacro.data.files.values import distinct, is_missing, is_number
from nlmacro.data.periods import from_labels
from nlmacro.errors import InputError, list_some, unknown

YEAR = re.compile("year|yr|jahr|ann[eé]e|a[nñ]o|anno", re.I)
_QUARTER, _MONTH = "quarter|qtr|quartal|trimestre", "month|monat|mois|mes|mese"
# Under these names, what is no date is a mistake. Under the others, it may be a series.
_SURELY = r"(sas|obs(ervation)?.?|ref.|[qm])?dates?|(time.?)?period|time|year|quarter|month"
DATE_NAME = re.compile(
    f"{_SURELY}|period[eo]|datum|fecha|zeit(raum)?|{YEAR.pattern}|{_QUARTER}|{_MONTH}", re.I
)
_FREQUENCY = re.compile("freq(uency)?$|periodicity", re.I)  # its row has "Month" for each series
SPANS = {"M": "monthly", "Q": "quarterly", "Y": "annual"}
SAMPLED_ROWS = 100
# Among months or quarters: the year's mean as one more of them, and half-years.
_YEARS_MEAN = re.compile(r"\d{4}[-:. ]?(m?13|q0?5|s03|a01)", re.I)
_YEARS_END = re.compile(r"\d{4}[-:. ]?(m?12|q0?4|s02)", re.I)
_HALF_YEAR = re.compile(r"\d{4}[-: ]?[sh]0?[12]", re.I)


def is_written_date(cell: str) -> bool:
    """A date that could not be a number. It may have a time of day."""
    return not is_number(cell) and is_date(CLOCK.sub("", cell) if ":" in cell else cell)


def is_part_of_year(cell: str) -> bool:
    return cell.casefold() in MONTHS or bool(
        re.fullmatch(r"(q|qtr) ?0?[1-5]|[msa]\d\d|h[12]", cell, re.I)
    )


def date_column(rows: list[Row], reading: Reading) -> int | None:
    """A column of dates or years: known by its name, or else by what it holds."""
    top = rows[: 2 * SAMPLED_ROWS]
    sample = rows[:SAMPLED_ROWS] + rows[:: len(rows) // SAMPLED_ROWS + 1]
    if reading.date is not None:
        if headers := [row for row in top if reading.date in row.cells]:
            return headers[0].cells.index(reading.date)
        raise unknown("`date` column", reading.date, max(top, key=lambda row: row.filled).cells)
    width = max(len(row.cells) for row in sample)
    written = [len({r.at(at) for r in sample if is_written_date(r.at(at))}) for at in range(width)]
    named = {
        at: cell
        for row in top
        if row.filled > 1 and not _FREQUENCY.match(row.cells[0])
        for at, cell in enumerate(row.cells[:width])
        if DATE_NAME.fullmatch(cell)
    }
    sure = [at for at, name in named.items() if re.fullmatch(_SURELY, name, re.I)]

    def numbers(at: int) -> list[str]:
        return [row.at(at) for row in rows if is_number(row.at(at))] or [""]

    if candidates := [
        at for at in named if written[at] > max(len(numbers(at)[:SAMPLED_ROWS]) / 4, 1)
    ]:
        return max(candidates, key=written.__getitem__)
    for at in sorted(named, key=lambda at: (not YEAR.fullmatch(named[at]), at)):
        if spelt_out(numbers(at)) if at in sure else run_like_dates(numbers(at)):
            return at
    most = written.index(max(written))
    if written[most] > 1 and any(is_written_date(row.at(most)) for row in rows[2:]):
        return most
    for at in range(min(width, 4) * (width > 1)):
        # A short series may run like years by chance.
        if (len(rows) > 8 or not any(rows[-1].cells[:at])) and run_like_dates(numbers(at)):
            return at
    only_row = [at for at, cell in enumerate(rows[-1].cells) if is_written_date(cell)]
    return next(iter(sure + only_row * (rows[-1].filled > 1)), None)


def take_dates(
    cells: pd.DataFrame, column: int, reading: Reading
) -> tuple[pd.Series, pd.DataFrame]:
    """The labels of the rows, and the table without the columns that only repeat them."""
    names, labels, used = list(cells.columns), cells.iloc[:, column], [column]
    if YEAR.fullmatch(names[column]) and not any(map(is_written_date, labels.unique())):
        labels, used = _within_years(cells, column)
    if (undated := labels == "").any():
        raise InputError(f"{place(undated.idxmax()).removeprefix('on ').capitalize()} has no date.")
    if reading.notes["Format"] == "Stata" and all(re.fullmatch(r"\d{5}", c) for c in labels):
        raise InputError(f"Column {names[column]!r} has no date format. Give it one, like %td.")
    rest = {at: own for at, (_, own) in enumerate(cells.items()) if at not in used}
    others = [at for at, own in rest.items() if own.dtype != float and _holds_dates(own)]
    for at in others:
        series = [
            other
            for other, own in rest.items()
            if other not in others and any(map(is_number, distinct(own)))
        ]
        # A date of release is no rival to a column that is named as the dates.
        rival = DATE_NAME.fullmatch(names[at]) or not DATE_NAME.fullmatch(names[column])
        if series and column < series[0] < at < series[-1]:
            _refuse_side_by_side(labels, cells.iloc[:, at])
        elif rival and reading.date is None:
            labels = _agreed(labels, cells.iloc[:, at], reading)
    reading.notes["Dates"] = " and ".join(f"column {names[at] or at + 1!r}" for at in used)
    if others:
        reading.notes["Other dates, left out"] = list_some(names[at] for at in others)
    return labels, cells.iloc[:, [at for at in range(len(names)) if at not in used + others]]


def _within_years(cells: pd.DataFrame, column: int) -> tuple[pd.Series, list[int]]:
    """Years joined with a column of quarters or months, and with one of days."""
    years = cells.iloc[:, column]
    pattern = f"{_QUARTER}|{_MONTH}|period|q|mon?"
    repeat = years.duplicated().any() or (years == "").any()
    parts = [
        at
        for at, (name, own) in enumerate(cells.items())
        if ((texts := distinct(own)) and all(map(is_part_of_year, texts)))
        or (repeat and re.fullmatch(pattern, str(name), re.I) and all(len(c) < 3 for c in texts))
    ]
    if not parts:
        return years, [column]
    part = cells.iloc[:, max(parts, key=lambda at: cells.iloc[:, at].nunique())]
    name = str(part.name).casefold()
    letter = "Q" if re.fullmatch(f"{_QUARTER}|q", name) else ":" if name == "period" else "M"
    letter = "M" if letter == ":" and (part == "13").any() else letter
    spelt = part.map({cell: (letter if cell.isdigit() else " ") + cell for cell in part.unique()})
    labels = years.mask(years == "").ffill().fillna("") + spelt
    days = [at for at, name in enumerate(cells.columns) if re.fullmatch("(?i)day|tag|jour", name)]
    for at in days[:1]:
        labels = labels.str.replace("M", "-") + "-" + cells.iloc[:, at]
    return labels, [column, *parts, *days]


def _holds_dates(column: pd.Series) -> bool:
    """Or their years, quarters or months, or a count of them."""
    name, cells = str(column.name), [cell for cell in distinct(column) if not is_missing(cell)]
    if cells and all(map(is_written_date, cells)):
        return True
    if not (cells and DATE_NAME.fullmatch(name) and re.fullmatch(r"[\d.]+", "".join(cells))):
        return False
    if run_like_dates(cells) or (YEAR.fullmatch(name) and all(map(is_date, cells))):
        return True
    cells = [cell for cell in column if not is_missing(cell)]
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 9]
    within = re.fullmatch(f"{_QUARTER}|{_MONTH}", name, re.I) and set(whole) <= set(range(1, 13))
    return len(whole) == len(cells) and bool(within or set(np.diff(whole)) == {1})


def _refuse_side_by_side(labels: pd.Series, other: pd.Series) -> None:
    if ((other != labels) & (other != "")).any():
        raise InputError(
            f"More than one column holds dates: the series after {other.name!r} have their own, "
            "which differ from the first. Give those a file or a sheet of their own."
        )


def _agreed(labels: pd.Series, other: pd.Series, reading: Reading) -> pd.Series:
    """Of two columns that say the same, the one that also names the frequency."""
    spelt = [spelt_out(list(column)) or list(column) for column in (labels, other)]
    if other.nunique() != labels.nunique() or not all(map(is_date, spelt[1])):
        return labels
    ours, theirs = (span_of(column[0]) for column in spelt)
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
    """Of stacked years, quarters and months: those that `freq` names, or can be made from.

    Half-years are left out. So are means among a year's periods, unless years are asked for.
    """
    texts = labels.unique()
    # A mean follows its year's last period. Without that, a fifth quarter is a mistake.
    ended = {text[:4] for text in texts if _YEARS_END.fullmatch(text)}
    means = {
        text: text[:4]
        for text in texts
        if _YEARS_MEAN.fullmatch(text) and (text[:4] in ended or text[-3] in "aAsS")
    }
    halves = list(filter(_HALF_YEAR.fullmatch, texts))
    if (
        len(halves) + len(means) == len(texts)
        and halves
        and not (means and reading.freq in ("A", "Y"))
    ):
        raise InputError(
            "Its periods are half-years, and only months, quarters and years are read."
        )
    others = set(texts).difference(means, halves)
    if means and any(re.fullmatch(r"\d{4}\.(?!0[1-9]$|1[0-2]?$)\d*", text) for text in others):
        means = {}  # 1990.13 is then a share of the year
    wants_means = reading.freq in ("A", "Y") or not others
    if left_out := [*halves, *([] if wants_means else means)]:
        reading.notes["Summaries, left out"] = list_some(left_out, 4)
        labels = labels[~labels.isin(left_out)]
    if means and wants_means:
        return labels[labels.isin(means)].map(means)
    spans = {text: span_of(text) for text in labels.unique()}
    present = [span for span in SPANS if span in spans.values()]
    if len(present) < 2 or not set(spans.values()) <= set(present):
        return labels
    chosen = chosen_span(present, reading, "It stacks {} rows.")
    reading.notes["Rows"] = f"the {SPANS[chosen]} ones, of {len(present)} stacked frequencies"
    return labels[labels.map(spans) == chosen]


def chosen_span(present: list[str], reading: Reading, finding: str) -> str:
    """The one that `freq` names, or else the finest."""
    if reading.freq is None:
        options = " or ".join(f"freq={span!r}" for span in present).replace("Y", "A")
        found = finding.format(" and ".join(SPANS[span] for span in present))
        raise InputError(f"{found} Choose one frequency with {options}.")
    wanted = reading.freq.replace("A", "Y")
    return wanted if wanted in present else present[0]

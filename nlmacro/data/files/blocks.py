"""Tables of different frequencies that stand side by side."""

from itertools import pairwise

from nlmacro.data.datenumbers import run_like_dates
from nlmacro.data.files.cells import Reading, Row
from nlmacro.data.files.datecolumns import SPANS, chosen_span, is_written_date
from nlmacro.data.files.values import is_number
from nlmacro.data.periods import frequency_name, from_labels
from nlmacro.errors import InputError, collected_warnings

SAMPLED_ROWS = 200


def one_block(rows: list[Row], reading: Reading) -> list[Row]:
    """The columns of the table that `freq` names, if there are several. Each has its own length."""
    width = max(len(row.cells) for row in rows[:SAMPLED_ROWS])
    if width < 4 or len({row.filled for row in rows}) == 1:
        return rows
    spans = {at: span for at in range(width - 1) if (span := _span(rows, at))}
    ends = dict(pairwise([*spans, width]))
    spans = {at: span for at, span in spans.items() if ends[at] > at + 1}
    lengths = {sum(bool(row.at(at)) for row in rows[SAMPLED_ROWS // 20 :]) for at in spans}
    if len(set(spans.values())) < max(len(spans), 2) or (len(lengths) < 2 and lengths != {0}):
        return rows
    present = [span for span in SPANS if span in spans.values()]
    span = chosen_span(present, reading, "It has {} tables side by side.")
    first = next(at for at, own in spans.items() if own == span)
    reading.notes["Columns"] = f"the {SPANS[span]} table, from column {first + 1}"
    block = (Row(line, cells[first : ends[first]]) for line, cells in rows)
    return [row for row in block if row.filled]


def _span(rows: list[Row], column: int) -> str | None:
    """Of the dates in a column, if none comes twice."""
    cells = [cell for row in rows[:SAMPLED_ROWS] if (cell := row.at(column))]
    if not any(is_written_date(cell) or cell[:4].isdigit() for cell in cells[-3:]):
        return None
    dates, numbers = list(filter(is_written_date, cells)), list(filter(is_number, cells))
    if len(dates) <= len(numbers):
        dates = numbers if run_like_dates(numbers) else []
    if len(set(dates)) < max(len(dates), 2):
        return None
    try:
        with collected_warnings():
            frequency = frequency_name(from_labels(dates))
    except InputError:
        return None
    return next((span for span, name in SPANS.items() if name == frequency), None)

"""Numbers as people and publishers write them."""

import math
import re
from collections import Counter
from functools import lru_cache

import numpy as np
import pandas as pd

from nlmacro.data.files.cells import Reading, Stored, place
from nlmacro.errors import DataWarning, InputError, list_some, warn

DASHES = {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"}
MISSING = {
    *["", ".", "..", "...", "\N{HORIZONTAL ELLIPSIS}", ":", "?", "/", "x", "[x]", "[z]", "[c]"],
    *["na", "n/a", "n.a.", "n.a", "(na)", "<na>", "nan", "nd", "n.d.", "n/d", "n.v.", "k.a."],
    *["null", "none", "missing", "#n/a", "#n/a n/a", "#na", "#nv", "#value!", "#div/0!"],
    *["#ref!", "#num!", "#null!", "#name?", "#wert!", ".a", ".b", ".c"],
    *DASHES,
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
# "m", "k" and "bn" are no flags: they would change the size of the number.
_FLAG = re.compile(
    r"(?<=\d)( ?%)?( ?([*†‡¹²³]+|\((?![mkMK]n?\)|bn)[A-Za-z]{1,3}\)|\[\w{1,7}\]|[PEFRpefr])"
    r"| (?!bn)[bcdeinprsuf]{1,3})?$"
)
_SIGNS = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\xa0\u202f\u2009'\N{RIGHT SINGLE QUOTATION MARK}", " ")
    | dict.fromkeys("$€£¥", "")
)
_BY_DECIMAL = {
    decimal: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(( \d{{3}})+|(\{group}\d\d)*(\{group}\d{{3}})+))"
        rf"(\{decimal}\d*)?(?<=[\d.])(e[+-]?\d+)?",
        re.I,
    )
    for decimal, group in [(".", ","), (",", ".")]
}


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _readings(cell))


def is_missing(cell: str, marks: tuple[str, ...] = ()) -> bool:
    """Eurostat also flags what is missing, as in ": m"."""
    return (
        cell.casefold() in MISSING
        or cell in marks
        or bool(re.fullmatch(r": ?[a-z@C]{1,3}|[.\N{HORIZONTAL ELLIPSIS} ]+", cell))
    )


def distinct(column: pd.Series) -> list[str]:
    """Its different cells. A column that was read in bulk is numbers, and one stands for all."""
    if column.dtype != float:
        return list(column.unique())
    largest = np.fmax.reduce(column.to_numpy())
    return [] if np.isnan(largest) else [Stored(largest)]


def plain_mark(cells: pd.DataFrame, reading: Reading) -> str | None:
    """The one decimal mark of these columns, if other rows could not put it in doubt."""
    marks, kind = set(_decimal_marks(cells, reading)), reading.notes["Format"]
    is_shown = any(len(_readings(cell)) == 1 for cell in cells.to_numpy().flat)
    return (
        marks.pop()
        if len(marks) == 1 and (is_shown or reading.decimal or "commas" in kind)
        else None
    )


def as_numbers(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The index says where each row is, for messages."""
    decimals, marks = _decimal_marks(cells, reading), Counter[str]()
    values = np.empty(cells.shape, order="F")
    for at, (_, column) in enumerate(cells.items()):
        values[:, at] = (
            column if column.dtype == float else _converted(column, decimals[at], reading, marks)
        )
    frame = pd.DataFrame(values, cells.index, cells.columns, copy=False)
    listed = [value for mark in reading.missing for value in _readings(mark).values()]
    frame = frame.mask(frame.isin(listed)) if listed else frame
    if "," in decimals:
        reading.notes["Decimal mark"] = "comma"
    if marks := Counter({mark: count for mark, count in marks.items() if mark}):
        reading.notes["Read as missing"] = list_some(f"{m!r} ({n})" for m, n in marks.most_common())
    if DASHES & set(marks) - set(reading.missing):
        warn(
            "Dashes are read as missing values, though some tables mean zero by them. Pass "
            "missing=['-'] to confirm that.",
            DataWarning,
        )
    return frame


def _converted(
    column: pd.Series, decimal: str, reading: Reading, marks: Counter[str]
) -> np.ndarray:
    """It adds to `marks` what it reads as missing."""
    # A stored number equals the same text, which may have another decimal mark.
    codes, texts = pd.factorize(column) if decimal == "." else (np.arange(len(column)), column)
    values, counts = np.full(len(texts), np.nan), np.bincount(codes)
    for at, cell in enumerate(texts):
        if (reading.missing or not is_number(cell)) and is_missing(cell, reading.missing):
            marks[cell] += counts[at]
            continue
        is_plain = isinstance(cell, Stored) or (decimal == "." and _PLAIN.fullmatch(cell))
        values[at] = float(cell) if is_plain else _readings(cell).get(decimal, math.nan)
        if not math.isfinite(values[at]):
            where = place(column.index[int(np.argmax(codes == at))])
            raise InputError(
                f"Column {column.name!r} has {cell!r} {where}, which is not a number like "
                f"1234{decimal}5. If it stands for no value, list it in `missing`."
            )
    return values[codes]


@lru_cache(maxsize=2**16)
def _readings(cell: str) -> dict[str, float]:
    """The value under each decimal mark that fits."""
    if len(cell) > 60:
        return {}
    text = _FLAG.sub("", cell.translate(_SIGNS).strip(), count=1)
    return {
        decimal: float(re.sub(r"[ .]" if decimal == "," else "[ ,]", "", text).replace(",", "."))
        for decimal, pattern in _BY_DECIMAL.items()
        if pattern.fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)
    }


def _decimal_marks(cells: pd.DataFrame, reading: Reading) -> list[str]:
    """Each column's own, if its cells show one, and otherwise that of the table."""
    if reading.decimal:
        return [reading.decimal] * cells.shape[1]
    shown: list[str | None] = []
    for _, column in cells.items():
        texts = (_readings(cell) for cell in distinct(column) if not isinstance(cell, Stored))
        shown.append(next((next(iter(found)) for found in texts if len(found) == 1), None))
    usual = set(shown) - {None}
    for mark, (name, column) in zip(shown, cells.items(), strict=True):
        if mark is None and len(usual) != 1:
            _refuse_ambiguous(str(name), column, reading)
    return [mark or ("," if usual == {","} else ".") for mark in shown]


def _refuse_ambiguous(name: str, column: pd.Series, reading: Reading) -> None:
    """1.234 is taken as it stands, unless the file looks continental."""
    kind, texts = (
        reading.notes["Format"],
        [c for c in distinct(column) if not isinstance(c, Stored)],
    )
    dotted = re.fullmatch(r"\d+\.\d+\.\d+", reading.notes.get("First date", ""))
    continental = "semicolons" in kind or (
        "commas" not in kind and (dotted or any(map(str.isdigit, texts)))
    )
    for cell in texts:
        two = len(set(_readings(cell).values())) > 1
        if two and ("," in cell or continental):
            raise InputError(
                f"Column {name!r} has {cell!r}, and nothing shows whether that mark separates "
                "thousands or decimals. Pass decimal='.' or decimal=','."
            )

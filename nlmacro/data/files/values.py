"""Numbers as people and publishers write them."""

import math
import re
from collections import Counter
from functools import lru_cache

import numpy as np
import pandas as pd

from nlmacro.data.files.cells import Reading, Stored
from nlmacro.errors import DataWarning, InputError, list_some, warn

DASHES = {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"}
MISSING = {
    *["", ".", "..", "...", "\N{HORIZONTAL ELLIPSIS}", ":", "?", "/", "x", "[x]", "[z]", "[c]"],
    *["na", "n/a", "n.a.", "n.a", "(na)", "<na>", "nan", "nd", "n.d.", "n/d", "n.v.", "k.a."],
    *["null", "none", "missing", "#n/a", "#n/a n/a", "#na", "#nv", "#value!", "#div/0!"],
    *["#ref!", "#num!", "#null!", "#name?", "#wert!", ".a", ".b", ".c"],
    *DASHES,
}
PLACEHOLDERS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999, 9999, 99999]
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
        cell.casefold() in MISSING or cell in marks or bool(re.fullmatch(r": ?[a-z@C]{1,3}", cell))
    )


def as_numbers(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The index says where each row is, for messages."""
    table = cells.to_numpy()
    decimals, marks = _decimal_marks(cells, reading), Counter[str]()
    values = np.full(table.shape, np.nan)
    for (row, column), cell in np.ndenumerate(table):
        if is_missing(cell, reading.missing) if reading.missing or not is_number(cell) else False:
            marks[cell] += 1
            continue
        readings = {".": float(cell)} if isinstance(cell, Stored) else _readings(cell)
        value = readings.get("." if isinstance(cell, Stored) else decimals[column], math.nan)
        if not math.isfinite(value):
            raise InputError(
                f"Column {cells.columns[column]!r} has {cell!r} {cells.index[row]}, which is not a "
                f"number like 1234{decimals[column]}5. If it stands for no value, list it in "
                "`missing`."
            )
        values[row, column] = value
    frame = pd.DataFrame(values, cells.index, cells.columns)
    listed = [value for mark in reading.missing for value in _readings(mark).values()]
    frame = frame.mask(frame.isin(listed))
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
    _warn_if_placeholders(frame)
    return frame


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
        texts = (_readings(cell) for cell in column if not isinstance(cell, Stored))
        shown.append(next((next(iter(found)) for found in texts if len(found) == 1), None))
    usual = set(shown) - {None}
    for mark, (name, column) in zip(shown, cells.items(), strict=True):
        if mark is None and len(usual) != 1:
            _refuse_ambiguous(str(name), column, reading)
    return [mark or ("," if usual == {","} else ".") for mark in shown]


def _refuse_ambiguous(name: str, column: pd.Series, reading: Reading) -> None:
    """1.234 is taken as it stands, unless the file looks continental."""
    kind, texts = reading.notes["Format"], [c for c in column if not isinstance(c, Stored)]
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


def _warn_if_placeholders(frame: pd.DataFrame) -> None:
    suspect = frame.isin(PLACEHOLDERS)
    far = frame.where(suspect).abs().min() > 10 * frame.mask(suspect).abs().max()
    for name in far.index[far][:1]:
        value = frame[name][suspect[name]].iloc[0]
        warn(
            f"Column {name!r} has {value:g}, far from its other values. If that stands for no "
            f"value, pass missing=['{value:g}'].",
            DataWarning,
        )

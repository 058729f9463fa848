"""From a file to a table of text cells, before any meaning is given to them."""

import codecs
import csv
import io
from pathlib import Path

import pandas as pd

from nlmacro.errors import InputError

_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "vertical bars"}
_SAVE_AS = "Save it as comma-separated UTF-8 text (CSV), with decimal points."


def read_cells(path: Path) -> pd.DataFrame:
    """Trimmed text under the header's names, indexed by line number, without blank rows."""
    rows = _split(_read_text(path))
    if not rows:
        raise InputError("The file is empty.")
    first_line = min(rows)
    header = rows.pop(first_line)
    for separator, name in _OTHER_SEPARATORS.items():
        if "".join(header).count(separator) >= len(header):
            raise InputError(f"Its columns are separated by {name}. {_SAVE_AS}")
    if not rows:
        raise InputError("The file has a header but no data.")
    for line, row in rows.items():
        if len(row) != len(header):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header on line {first_line} has "
                f"{len(header)}. Look for a title, a footnote, or a stray or missing comma."
            )
    cells = pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)
    return cells.loc[:, (cells.columns != "") | (cells != "").any().to_numpy()]


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if b"\0" in content and not utf16:
        raise InputError(f"It is a spreadsheet or another binary file. {_SAVE_AS}")
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is in an unknown text encoding. {_SAVE_AS}") from None


def _split(text: str) -> dict[int, list[str]]:
    # Not pandas.read_csv: it pads short lines, renames duplicate columns and loses line numbers.
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} is not valid CSV: {error}.") from None
    return {line: row for line, row in rows if any(row)}

"""Files in which users' names stay text."""

import hashlib
import re
from pathlib import Path

import pandas as pd

from nlmacro.runtime.disk import write_text


def file_name(kind: str, name: str, number: int, suffix: str) -> str:
    """The first of a kind needs no name. A hash keeps apart names that a file system would not."""
    plain = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:40]
    if plain != name:
        plain += f"-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
    return f"{kind}-{plain}.{suffix}" if number else f"{kind}.{suffix}"


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Spreadsheets need a mark to read UTF-8, and would run some labels as formulas."""
    text = table.rename(index=_as_text, columns=_as_text).to_csv(lineterminator="\n")
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def _as_text(label: object) -> object:
    return f"'{label}" if isinstance(label, str) and re.match(r"\s*[=+@-]|[\t\r]", label) else label

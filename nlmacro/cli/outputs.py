"""A study's files, in which users' names stay text."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from nlmacro.cli.report.section import Section
from nlmacro.cli.report.workbook import write_workbook
from nlmacro.data.units import in_words, transforms_of
from nlmacro.runtime.disk import as_folder, write_text


class Outputs:
    """The tables and figures that sections have handed in."""

    def __init__(self, folder: Path, inputs: Collection[Path]) -> None:
        self.folder, self.tables, self.subjects = (
            folder,
            dict[str, pd.DataFrame](),
            dict[str, str](),
        )
        self.figures, self.workbook = dict[str, str](), "report.xlsx"
        while (folder / self.workbook).resolve() in inputs:
            self.workbook = f"_{self.workbook}"

    def filed(self, section: Section, kind: str, name: str, number: int) -> Section:
        """With the names of its files as its downloads."""
        tables = {
            file_name(own, name, number, "csv"): table for own, table in section.downloads.items()
        }
        self.tables |= tables
        self.subjects |= dict.fromkeys(tables, section.title)
        figures = {
            "figures/" + file_name(f"{kind}{at + 1 if at else ''}", name, number, "svg"): image.svg
            for at, image in enumerate(section.figures)
        }
        self.figures |= figures
        return section._replace(downloads=dict.fromkeys([*tables, *figures]))

    def write(self, panel: pd.DataFrame) -> None:
        data, known = panel.rename_axis("date"), transforms_of(panel)
        data.attrs = {"units": {name: in_words(name, known) or "level" for name in known}}
        results_first = sorted(self.tables, key=lambda file: file.startswith("convergence"))
        tables = {file: self.tables[file] for file in results_first} | {"data.csv": data}
        for file, table in tables.items():
            write_table(self.folder / file, table)
        write_workbook(self.folder / self.workbook, tables, self.subjects)
        for file, svg in self.figures.items():
            as_folder((self.folder / file).parent, "--out")
            write_text(self.folder / file, svg)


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

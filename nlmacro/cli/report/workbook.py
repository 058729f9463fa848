"""All of a study's tables in one workbook, in which users' names stay text."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font

from nlmacro.runtime.disk import replacing

# Excel's limits.
MOST_ROWS, MOST_COLUMNS, LONGEST_NAME = 2**20, 2**14, 31
CONTENTS = {
    "forecasts": "Quantiles of each series and period",
    "forecasts_by_year": "Quantiles by calendar year",
    "responses": "Quantiles of the responses, by size of the shock and periods after it",
    "decomposition": "Quantiles and means of each shock's contribution",
    "shocks": "Quantiles of the shocks, in standard deviations",
    "variances": "Quantiles of each shock's share of the forecast error variance",
    "counterfactual": "Quantiles of the path without the shocks",
    "nowcast": "Quantiles of the quarterly series",
    "comparison": "Predictive scores",
    "risks": "The tail and the quantiles of the forecast",
    "drivers": "The predictors behind each quantile",
    "scores": "The backtest's scores",
    "backtest": "Every forecast and its outcome",
    "backtest_quantiles": "Scores and tests by quantile",
    "convergence": "R-hat and effective draws, or iterations",
    "imputed": "Quantiles of the data, with their gaps drawn",
    "data": "The joined and transformed series",
}


def write_workbook(
    path: Path, tables: Mapping[str, pd.DataFrame], subjects: Mapping[str, str]
) -> None:
    """Both are by the names of the tables' CSV files."""
    book = Workbook(write_only=True)
    contents = _sheet(book, "Contents", ["Sheet", "Of", "Holds", "Also in", "Units"], 1, 45)
    for number, (file, table) in enumerate(tables.items(), 1):
        name = file.removesuffix(".csv")
        kind = re.split("-|_mc_error", name)[0]
        holds = "Their simulation errors" if "_mc_error" in name else CONTENTS.get(kind, "")
        labels, known = table.index.nlevels, table.attrs.get("units", {})
        units = "; ".join(f"{series}: {unit}" for series, unit in known.items())
        if len(name) > LONGEST_NAME:
            name = f"{name[: LONGEST_NAME - 5]}~{number}"
        if len(table) >= MOST_ROWS or labels + table.shape[1] > MOST_COLUMNS:
            name = "Too large for a sheet"
        else:
            heading = [own or "" for own in table.index.names] + list(table.columns)
            sheet = _sheet(book, name, heading, labels, 16)
            for label, *values in table.itertuples(name=None):
                sheet.append(
                    _cells(sheet, [*(label if type(label) is tuple else [label]), *values])
                )
        contents.append(_cells(contents, [name, subjects.get(file, ""), holds, file, units]))
    with replacing(path) as scratch:
        book.save(scratch)


def _sheet(book: Workbook, name: str, heading: list[Any], labels: int, width: int) -> Any:
    sheet = book.create_sheet(name)
    sheet.sheet_format.defaultColWidth = width
    sheet.freeze_panes = f"{chr(ord('A') + labels)}2"
    cells = [_text(sheet, value) for value in heading]
    for cell in cells:
        cell.font = Font(bold=True)
    sheet.append(cells)
    return sheet


def _cells(sheet: Any, values: Iterable[object]) -> list[Any]:
    def cell(value: Any) -> Any:
        if isinstance(value, numbers.Real) and not math.isinf(value):
            return None if math.isnan(value) else value
        return _text(sheet, value)

    return list(map(cell, values))


def _text(sheet: Any, value: object) -> Any:
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
    cell.data_type = "s"  # never a formula
    return cell

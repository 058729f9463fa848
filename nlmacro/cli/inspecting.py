"""What the reader understood of a file, in words."""

from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro.data.periods import frequency_name
from nlmacro.data.reading import read_with_notes
from nlmacro.errors import collected_warnings


def describe(path: Path, **options: Any) -> str:
    with collected_warnings() as warnings:
        frame, notes = read_with_notes(path, **options)
    index, codes = frame.index, frame.attrs.get("fred_codes")
    kind = frequency_name(index)
    notes["Result"] = (
        f"{frame.shape[1]} {kind} series, {index[0]} to {index[-1]} ({len(index)} rows)"
    )
    table = pd.DataFrame([_summary(series) for _, series in frame.items()], frame.columns)
    if codes:
        table["FRED code"] = [codes.get(name, "") for name in frame]
    with pd.option_context("display.max_colwidth", None):
        lines = [f"{name}: {note}" for name, note in notes.items()]
        lines += ["", *table.rename(index=repr).to_string(na_rep="").splitlines()]
    lines += [f"\nWarning: {message}" for _, message in warnings]
    return "\n".join(lines)


def _summary(series: pd.Series) -> dict[str, str]:
    if (known := series.dropna()).empty:
        return {"from": "no values"}
    gaps = len(series.loc[known.index[0] : known.index[-1]]) - len(known)
    values = {
        "first": known.iloc[0],
        "last": known.iloc[-1],
        "min": known.min(),
        "max": known.max(),
    }
    span = {"from": known.index[0], "to": known.index[-1], "gaps": gaps}
    return {name: str(at) for name, at in span.items()} | {n: f"{v:.7g}" for n, v in values.items()}

"""Six monthly US series in levels, from FRED-MD."""

import pandas as pd

import nlmacro as nm
from benchmarks.stress_data import FOLDER

CODES = {
    "INDPRO": "log",
    "UNRATE": "level",
    "CPIAUCSL": "log",
    "PPICMM": "log",
    "FEDFUNDS": "level",
    "GS10": "level",
}
MODEL = nm.STVAR(lags=12, transition=nm.Transition("INDPRO", difference=3, average=6))


def monthly_panel(end: str = "2019-12") -> pd.DataFrame:
    return nm.transform(nm.read_data(FOLDER / "fred" / "2026-02-MD.csv"), CODES).loc[:end]

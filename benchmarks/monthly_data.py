"""Six monthly US series in levels, from FRED-MD."""

import pandas as pd

import nlmacro as nm
from benchmarks.stress_data import FOLDER
from nlmacro.models.st.model import STVAR
from nlmacro.models.st.transition import Transition

CODES = {
    "INDPRO": "log",
    "UNRATE": "level",
    "CPIAUCSL": "log",
    "PPICMM": "log",
    "FEDFUNDS": "level",
    "GS10": "level",
}
MODEL = STVAR(lags=12, transition=Transition("INDPRO", difference=3, average=6))


def monthly_panel(end: str = "2019-12") -> pd.DataFrame:
    return nm.transform(nm.read_data(FOLDER / "fred" / "2026-02-MD.csv"), CODES).loc[:end]

"""Monthly US series from FRED-MD."""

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
    """Six series in levels."""
    return nm.transform(nm.read_data(FOLDER / "fred" / "2026-02-MD.csv"), CODES).loc[:end]


def monthly_rates() -> pd.DataFrame:
    """Ten series in growth and other rates, from 1959 to 2019."""
    codes = dict.fromkeys(["INDPRO", "PAYEMS", "CPIAUCSL", "PCEPI", "S&P 500"], "log_diff")
    codes |= dict.fromkeys(["UNRATE", "FEDFUNDS", "GS1", "GS10"], "level") | {"HOUST": "log"}
    return nm.transform(nm.read_data(FOLDER / "fred" / "2026-02-MD.csv").loc[:"2019-12"], codes)

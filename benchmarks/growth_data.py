"""The panel of Prüser and Huber: FRED-QD and the NFCI, with GDP growth at an annual rate."""

import pandas as pd

import nlmacro as nm
from benchmarks.stress_data import FOLDER

TARGET = "GDPC1"


def growth_panel(start: str = "1971Q1") -> pd.DataFrame:
    """To 2021Q3. Series that start late are kept."""
    raw = nm.read_data(FOLDER / "fred" / "QD-to-2021Q3.csv")
    panel = nm.transform(raw)
    panel[TARGET] = nm.transform(raw, {TARGET: "annualized"})[TARGET]
    weekly = nm.read_data(FOLDER / "us" / "NFCI.csv")["NFCI"].loc[:"2021-10-01"]
    panel["NFCI"] = weekly.groupby(weekly.index.asfreq("Q")).mean()
    panel.attrs["transforms"][TARGET] = "annualized"
    return panel.loc[start:]

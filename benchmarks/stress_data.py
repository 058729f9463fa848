"""The data and scenarios of Pfarrhofer and Stelzer's stress test, from the publishers' files."""

import os
from pathlib import Path

import pandas as pd

import nlmacro as nm

FOLDER = Path(os.environ.get("NLMACRO_DATA", Path(__file__).parents[2] / "shared" / "data"))

# Table A.1 of the paper. It does not say which of its series this application leaves out, so these
# are its 23 domestic ones and two of the foreign growth rates.
CODES = {
    "GDPC1": "annualized",
    "PCECC96": "annualized",
    "PRFIx": "annualized",
    "GCEC1": "annualized",
    "RDI": "level",
    "INDPRO": "annualized",
    "CPIAUCSL": "annualized",
    "CPILFESL": "annualized",
    "PCECTPI": "annualized",
    "PCEPILFE": "annualized",
    "HPI": "annualized",
    "HOUST": "annualized",
    "MR": "level",
    "PAYEMS": "annualized",
    "UNRATE": "level",
    "EARGDP": "level",
    "JPRGDP": "level",
    "FEDFUNDS": "level",
    "GS1": "level",
    "GS10": "level",
    "EBP": "level",
    "NFCI": "level",
    "EXUSUKx": "level",
    "OILPRICEx": "log_diff",
    "S&P 500": "log_diff",
}
SCENARIO_FILES = {
    "baseline": "2024-Table_3A_Supervisory_Baseline_Domestic.csv",
    "severely adverse": "2024-Table_4A_Supervisory_Severely_Adverse_Domestic.csv",
}
SCENARIO_COLUMNS = {
    "Unemployment rate": "UNRATE",
    "CPI inflation rate": "CPIAUCSL",
    "10-year Treasury yield": "GS10",
}
# The paper draws its intervals without stating their width.
HALF_WIDTH = 0.25


def stress_panel() -> pd.DataFrame:
    """25 series from 1976Q1 to 2023Q4."""
    fred = nm.read_data(FOLDER / "fred" / "2026-02-QD.csv")
    domestic = nm.read_data(FOLDER / "stress" / "2025-Table_1A_Historic_Domestic.csv")
    foreign = nm.read_data(FOLDER / "stress" / "2025-Table_1B_Historic_International.csv")
    weekly = nm.read_data(FOLDER / "us" / "NFCI.csv")
    monthly = nm.read_data(FOLDER / "us" / "ebp_csv.csv")
    others = {
        "RDI": domestic["Real disposable income growth"],
        "MR": domestic["Mortgage rate"],
        "HPI": fred["USSTHPI"],  # the Fed's own index starts too late to give growth in 1976Q1
        "EARGDP": foreign["Euro area real GDP growth"],
        "JPRGDP": foreign["Japan real GDP growth"],
        "EBP": nm.convert_frequency(monthly.loc["1975-01":"2023-12"], "Q")["ebp"],
        "NFCI": nm.convert_frequency(weekly.loc["1975-01-03":"2023-12-29"], "Q")["NFCI"],
    }
    raw = pd.concat([fred, pd.DataFrame(others)], axis=1).loc["1975Q4":"2023Q4"]
    return nm.transform(raw, CODES)


def stress_scenario(name: str, half_width: float = HALF_WIDTH) -> nm.Scenario:
    """The Fed's 2024 paths for unemployment, inflation and the 10-year yield, as intervals."""
    file, units = FOLDER / "stress" / SCENARIO_FILES[name], {"CPIAUCSL": "compounded"}
    return nm.Scenario.from_table(file, SCENARIO_COLUMNS, within=half_width, units=units)

"""Data that ship with the package, and FRED's panels."""

from importlib import resources

import pandas as pd

from nlmacro.data.reading import read_data
from nlmacro.data.transforms import transform
from nlmacro.datasets.fred import fred_md, fred_qd

__all__ = ["fred_md", "fred_qd", "us_macro"]

# From slow to fast, the usual order for a Cholesky identification.
_US_MACRO = {
    "GDPC1": "annualized",
    "PCECC96": "annualized",
    "FPIx": "annualized",
    "INDPRO": "annualized",
    "PAYEMS": "annualized",
    "UNRATE": "level",
    "CPIAUCSL": "annualized",
    "HOUST": "log_diff",
    "FEDFUNDS": "level",
    "GS10": "level",
}


def us_macro(transformed: bool = True) -> pd.DataFrame:
    """Ten quarterly US series from 1959Q2 to 2026Q2, ready to fit.

    Real GDP, consumption, fixed investment, industrial production, payrolls and the CPI are
    annualized growth rates, and housing starts are quarterly growth. Unemployment, the federal
    funds rate and the 10-year yield are levels. With `transformed=False`, all are levels, from
    1959Q1. In 2025Q4, unemployment and the CPI average November and December only.

    The data are from the August 2026 vintage of FRED-QD (Michael McCracken and Serena Ng,
    Federal Reserve Bank of St. Louis). Their sources are the Bureau of Economic Analysis, the
    Bureau of Labor Statistics, the Census Bureau with the Department of Housing and Urban
    Development, and the Federal Reserve Board.

    Returns:
        A frame with a row per quarter, and a column per series.

    Examples:
        >>> nm.datasets.us_macro().shape
        (269, 10)
    """
    with resources.as_file(resources.files(__name__) / "us_macro.csv") as path:
        levels = read_data(path)
    return transform(levels, _US_MACRO) if transformed else levels

"""The data of Hauzenberger, Huber, Marcellino and Petz: 1965Q1 to 2019Q4, already transformed."""

import json

import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.stress_data import FOLDER

STOCKS, UNCERTAINTY = "S.P.500", "JLN2015_ORG"


def uncertainty_panel(variables: int) -> pd.DataFrame:
    """The set of 8, 16, 32 or 64 series, with stock returns first and uncertainty second."""
    sets = json.loads((FOLDER / "uncertainty" / "variable-sets.json").read_text())
    names = dict.fromkeys([STOCKS, UNCERTAINTY, *sets[f"VAR-{variables}"]])
    return nm.read_data(FOLDER / "uncertainty" / "panel.csv")[list(names)]


def basu_bundick(logs: bool = True) -> pd.DataFrame:
    """One sample from their model. Its errors are all but collinear."""
    levels = nm.read_data(FOLDER / "uncertainty" / "BB_realization.csv")
    return (100 * np.log(levels)).assign(gdpdefl=100 * (levels["gdpdefl"] - 1)) if logs else levels

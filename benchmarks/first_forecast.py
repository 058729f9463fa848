"""From a new process to a first conditional forecast, beside the packages bvar and Impulso.

Each fits a linear VAR with 2 lags to four series, learns how hard to shrink, keeps 2,000 draws, and
fixes unemployment for 8 of 12 quarters. The peers' priors are conjugate.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nlmacro as nm
from benchmarks.measure import Row
from benchmarks.release import ROOT, output_of
from benchmarks.waiting import PATH

START = f"""
import numpy as np, pandas as pd
y, path = pd.read_pickle("y.pickle"), np.array({PATH})
"""
OURS = """
import nlmacro as nm
fit = nm.BVAR(2, "minnesota", "constant").fit(y, progress=False)
fit.forecast(12, nm.Scenario().fix("UNRATE", path))
"""
PEERS = {
    "bvar": """
import bvar
model = bvar.BVAR(2, bvar.NaturalConjugate(), True)
model.optimise_hyperparameters(y)
model.sample(y, N_draws=2000, progressbar=False)
values = np.full((12, 4), np.nan)
values[:8, 1] = path
model.forecast(12, constraint_mean=values, N_draws=2000, N_burn=0)
""",
    "Impulso": """
from impulso import ConjugateVAR, NIWPrior, VARData, VariablePath
model = ConjugateVAR(lags=2, prior=NIWPrior(select=True), draws=2000)
fit = model.fit(VARData.from_df(y.to_timestamp(), list(y)))
fit.conditional_forecast(12, [VariablePath(variable="UNRATE", values=path)])
""",
}


def beside_peers() -> Iterator[Row]:
    """The first process of each may leave compiled code for the second."""
    y = nm.datasets.us_macro().loc["1980Q1":"2019Q4", ["GDPC1", "UNRATE", "CPIAUCSL", "FEDFUNDS"]]
    with tempfile.TemporaryDirectory() as folder:
        y.attrs = {}
        y.to_pickle(Path(folder) / "y.pickle")
        ours = _twice(OURS, folder)
        for name, code in PEERS.items():
            for which, own, peer in zip(
                ("first", "second"), ours, _twice(code, folder), strict=True
            ):
                what = f"A conditional forecast in a {which} process, against {name}"
                yield Row(what, f"{own:.1f} s", f"{peer:.1f} s", f"{peer / own:.2f}")


def _twice(code: str, folder: str) -> list[float]:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        output_of(START + code, ROOT, folder)
        seconds.append(time.perf_counter() - began)
    return seconds

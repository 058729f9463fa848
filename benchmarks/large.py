"""Panels of up to 100 series from FRED-QD and FRED-MD."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.convergence import timed
from benchmarks.measure import Row, in_new_process, seconds
from benchmarks.stress_data import FOLDER

MODELS = {
    "BVAR, Minnesota": partial(nm.BVAR, prior="minnesota"),
    "BART-VAR": partial(nm.BARTVAR, linear="minnesota"),
}
FIRST = {"QD": ["GDPC1", "UNRATE", "FEDFUNDS"], "MD": ["INDPRO", "UNRATE", "FEDFUNDS"]}
# The rise in unemployment in each of 13 quarters.
RISE = np.array([0.5, 1.2, 2.0, 2.8, 3.4, 3.8, 4.0, 3.9, 3.7, 3.4, 3.1, 2.8, 2.5])
MONTHLY_DRAWS = 20
# The file, the number of series, and the lags.
SIZES = [("QD", 25, 4), ("QD", 50, 4), ("QD", 100, 4), ("MD", 100, 4), ("MD", 100, 12)]


def fred_panel(name: str = "QD", count: int = 100) -> pd.DataFrame:
    """From 1960 to 2019 in FRED's own transforms: three series, and others spread over the file."""
    raw = nm.read_data(FOLDER / "fred" / f"2026-02-{name}.csv")
    codes = raw.attrs["fred_codes"] | {"UNRATE": "level", "FEDFUNDS": "level"}
    whole = raw.loc[:"2019"].iloc[1:].dropna(axis=1).columns
    # A spread is the difference of two other series.
    others = [own for own in whole if own not in FIRST[name] and codes[own] != 1 and own in codes]
    chosen = FIRST[name] + [
        others[at] for at in np.linspace(0, len(others) - 1, count - 3, dtype=int)
    ]
    return nm.transform(raw.loc[:"2019"], {own: codes[own] for own in chosen}).loc["1960":]


def quarterly() -> Iterator[Row]:
    """A fit with 4 lags that runs until it has converged, and a scenario, in a new process."""
    for name in MODELS:
        (fitting, simulating, thin, warned), peak = in_new_process(_fit_and_scenario, name)
        found = f"{fitting:.0f} + {simulating:.0f} s, thin {thin}, {peak:.1f} GB, {warned} warnings"
        met = fitting + simulating < 900 and peak < 4 and not warned
        yield Row(f"{name}, 100 quarterly series", found, target="900 s, 4 GB, 0", met=met)


def _fit_and_scenario(
    name: str, file: str = "QD", lags: int = 4, short: int | None = None
) -> tuple[float, float, int, int]:
    y = fred_panel(file)
    sizes = {"draws": short, "warmup": short} if short else {"until_converged": True}
    fit, fitting, warned = timed(partial(MODELS[name](lags).fit, y, **sizes, progress=False))
    scenario = nm.Scenario().fix("UNRATE", y["UNRATE"].iloc[-1] + RISE)
    _, simulating, more = timed(partial(fit.forecast, 13, scenario))
    return fitting, simulating, fit.posterior.attrs["thin"], warned + more


def monthly() -> Iterator[Row]:
    """12 lags, with chains of 40 sweeps and a path for each draw: a fiftieth of the default."""
    for name in MODELS:
        given = name, "MD", 12, MONTHLY_DRAWS
        (fitting, simulating, *_), peak = in_new_process(_fit_and_scenario, *given)
        found = f"{fitting:.0f} + {simulating:.0f} s, {peak:.1f} GB"
        yield Row(f"{name}, 100 monthly series, short chains", found)


def growth() -> Iterator[Row]:
    """The time of a sweep on one core, by series, rows and lags."""
    warnings.simplefilter("ignore", nm.ConvergenceWarning)
    for file, count, lags in SIZES:
        y = fred_panel(file, count)
        for name, model in MODELS.items():
            fit = partial(model(lags).fit, y, draws=2, chains=1, progress=False)
            fit(warmup=0)
            sweeps, fixed = 2, seconds(partial(fit, warmup=0))
            while (taken := seconds(partial(fit, warmup=sweeps)) - fixed) < max(2 * fixed, 3):
                sweeps *= 4
            what = f"{name}: {count} series, {len(y)} rows, {lags} lags"
            yield Row(what, f"{1000 * taken / sweeps:.0f} ms")

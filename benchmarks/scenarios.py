"""Conditional forecasts of 25 series under the Federal Reserve's severely adverse scenario."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import bvar
import numpy as np

import nlmacro as nm
from benchmarks.measure import Row, in_new_process, race, seconds
from benchmarks.stress_data import stress_panel, stress_scenario

LAGS, HORIZON, PATHS = 4, 13, 1000
warnings.simplefilter("ignore", nm.ConvergenceWarning)
warnings.filterwarnings("ignore", "The particles have degenerated")


def linear() -> Iterator[Row]:
    """Three fixed paths, one forecast path for each posterior draw, beside the package bvar."""
    y, scenario = stress_panel(), stress_scenario("severely adverse", 0.0)
    fit = nm.BVAR(LAGS, "minnesota", "constant").fit(y, draws=PATHS // 2, progress=False)
    bounds = fit.forecast(HORIZON, scenario, draws=1)._bounds["lower"].to_numpy()
    values = np.where(np.isfinite(bounds), bounds, np.nan)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        peer = bvar.BVAR(LAGS, bvar.NaturalConjugate(), True, optimisation_method="none")
        peer.optimise_hyperparameters(y)
        peer.sample(y, N_draws=PATHS, progressbar=False)
        ours, theirs = race(
            lambda: fit.forecast(HORIZON, scenario).draws.to_numpy(),
            lambda: peer.forecast(HORIZON, constraint_mean=values, N_draws=PATHS, N_burn=0) and 0,
            repeats=9,
        )
    each = [f"{1e3 * timing.seconds / PATHS:.2f} ms" for timing in (ours, theirs)]
    ratio = theirs.seconds / ours.seconds
    yield Row("A linear conditional path, against bvar", *each, f"{ratio:.1f}", "20", ratio >= 20)


def joint() -> Iterator[Row]:
    """The default BART-VAR and the default particles. Both times include compilation."""
    (fit_time, forecast_time), peak = in_new_process(_fit_and_condition)
    what = "1,000 joint paths of the BART-VAR, against its fit"
    each, ratio = [f"{forecast_time:.0f} s", f"{fit_time:.0f} s"], fit_time / forecast_time
    yield Row(what, *each, f"{ratio:.2f}", "1", ratio > 1)
    yield Row("Peak memory of both", f"{peak:.2f} GB", target="3 GB", met=peak < 3)


def _fit_and_condition() -> tuple[float, float]:
    y, scenario, fits = stress_panel(), stress_scenario("severely adverse"), []
    fit_time = seconds(lambda: fits.append(nm.BARTVAR(LAGS).fit(y, progress=False)))
    return fit_time, seconds(lambda: fits[0].forecast(HORIZON, scenario, draws=PATHS))

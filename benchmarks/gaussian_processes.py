"""The GP-VAR beside the package gpvar, on the paper's data with 5 lags and a 32 by 32 grid."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import nlmacro as nm
from benchmarks.measure import Row, in_new_process, race, seconds
from benchmarks.monthly_data import monthly_rates
from benchmarks.uncertainty_data import UNCERTAINTY, uncertainty_panel
from nlmacro.data.sample import estimation_sample
from nlmacro.fit.export import import_arviz
from nlmacro.runtime.runner import Schedule

LAGS, HORIZON, WARMUP, PEER_DRAWS, DRAWS = 5, 16, 300, 1200, 10_000
warnings.simplefilter("ignore", nm.NlmacroWarning)


def sample(y: object, draws: int, warmup: int, lags: int = LAGS) -> nm.Fit:
    """One chain, with the eigendecompositions and without the diagnostics."""
    schedule = Schedule(draws, warmup, 1, 1, 0)
    return next(nm.GPVAR(lags).estimates(estimation_sample(y, None, lags), schedule, False)).fit


def effective_share(draws: np.ndarray) -> float:
    """The median, over quantities, of the effective draws per draw."""
    flat = np.reshape(draws, (1, len(draws), -1)).astype(float)
    ess = import_arviz().ess(xr.Dataset({"x": (("chain", "draw", "quantity"), flat)}))["x"]
    return float(np.nanmedian(ess)) / len(draws)


def peer() -> Iterator[Row]:
    import gpvar

    y, fits = uncertainty_panel(8), []
    first = seconds(lambda: sample(y, 32, 0))
    before = seconds(lambda: fits.append(sample(y, DRAWS, WARMUP)))
    model = gpvar.GPVAR(y.to_numpy(), LAGS, n_kappa=32, n_xi=32)
    with threadpool_limits(1, user_api="blas"):  # twice as fast for it as two threads
        theirs = model.fit(WARMUP, PEER_DRAWS, seed=0, verbose=False)
    after = seconds(lambda: sample(y, DRAWS, WARMUP))
    sweeps = (before + after) / 2 / (WARMUP + DRAWS), theirs.runtime / (WARMUP + PEER_DRAWS)
    yield ratio_row("GP-VAR sweep, against gpvar", [1e3 * t for t in sweeps], "ms", -1, 35, 100)
    yield Row("Compiling it, and one short fit", f"{first:.0f} s")

    fit = fits[0]
    ours, rows = fit.posterior.isel(chain=0), slice(None, None, 8)
    their_fit = theirs.m @ np.linalg.inv(np.eye(8) - theirs.Q).swapaxes(1, 2)
    kernels = np.concatenate([ours["kappa"], ours["xi"]], axis=-1)
    for name, draws, target, aim in [
        ("a fitted value", (fit.fitted()[0, :, rows], their_fit[:, rows]), 20, 100),
        ("a log-variance", (ours["log_variance"][:, rows], theirs.h[:, rows]), 20, 100),
        ("a kernel parameter", (kernels, theirs.hyper), 5, 10),
    ]:
        rates = [effective_share(np.asarray(d)) / t for d, t in zip(draws, sweeps, strict=True)]
        yield ratio_row(f"Effective draws of {name}", rates, "/s", 1, target, aim)


def responses() -> Iterator[Row]:
    import gpvar

    fit, model = sample(y := uncertainty_panel(8), 200, WARMUP), gpvar.GPVAR
    with threadpool_limits(1, user_api="blas"):
        theirs = model(y.to_numpy(), LAGS, n_kappa=32, n_xi=32).fit(200, 100, seed=0, verbose=False)
    count, size = 64, float(y[UNCERTAINTY].std())

    def their_responses() -> np.ndarray:
        with threadpool_limits(1, user_api="blas"):  # it runs a thread of its own on each core
            return theirs.girf(1, horizon=HORIZON, n_sim=1, n_draws=count, verbose=False).irf

    timings = race(
        lambda: fit.girf(nm.Cholesky(UNCERTAINTY), size, HORIZON, draws=count, unit=UNCERTAINTY),
        their_responses,
        repeats=9,
    )
    each = [1e3 * timing.seconds / count for timing in timings]
    yield ratio_row("GIRF of one draw, 215 histories, 16 steps", each, "ms", -1, 10, 10)

    ours = fit.girf(nm.Cholesky(UNCERTAINTY), size, HORIZON, draws=100, unit=UNCERTAINTY).draws
    peers = theirs.girf(1, horizon=HORIZON, n_sim=1, n_draws=100, verbose=False)
    medians = np.median(ours[:, 0], axis=0), np.median(peers.average(original_units=True), axis=0)
    for name in ("GDPC1", "CE16OV"):
        paths = [median[:, y.columns.get_loc(name)] for median in medians]
        yield Row(f"Trough of {name}", *(f"{path.min():.2f} ({path.argmin()})" for path in paths))


def ratio_row(what: str, both: list[float], unit: str, power: int, target: int, aim: int) -> Row:
    ratio, each = (both[0] / both[1]) ** power, [f"{value:.3g} {unit}" for value in both]
    return Row(
        what, *each, f"{ratio:.1f}", f"{target}" + f" (aim {aim})" * (aim > target), ratio >= target
    )


def low_rank() -> Iterator[Row]:
    """The default rank beside whole kernels: the recommended model on ten monthly series."""
    y, fits = monthly_rates(), []
    models = (nm.GPVAR(12, linear="minnesota", rank=rank) for rank in (None, len(y)))
    options = {"draws": 1500, "warmup": 500, "progress": False}
    low, whole = (seconds(lambda m=m: fits.append(m.fit(y, **options))) for m in models)
    yield Row("A fit of rank 64", f"{low:.0f} s", f"{whole:.0f} s", f"{whole / low:.1f}")
    yield Row("Its rank_error", f"{fits[0].posterior.attrs['rank_error']:.2f}")
    yield from gaps_between(fits)


def gaps_between(fits: list[nm.Fit]) -> Iterator[Row]:
    """Of medians, in posterior standard deviations, beside what Monte Carlo error alone gives."""
    recent = slice("2018-01", None)
    for what, results in {
        "forecasts": [fit.forecast(12, draws=600) for fit in fits],
        "responses": [fit.girf(nm.Cholesky("INDPRO"), 1, 12, recent, draws=150) for fit in fits],
    }.items():
        one, other = (result.quantiles([0.16, 0.5, 0.84]) for result in results)
        sd = (other[0.84] - other[0.16]) / 2
        gap, chance = one[0.5] - other[0.5], np.hypot(*(r.mc_error([0.5])[0.5] for r in results))
        each = (f"{np.sqrt(np.mean((own / sd) ** 2)):.2f} sd" for own in (gap, chance))
        yield Row(f"Gap between their {what}, and that by chance", *each)


def scaling() -> Iterator[Row]:
    y = uncertainty_panel(8)
    runners = lambda: sample(y[-170:], 1, 1500, 20), lambda: sample(y[-152:], 1, 1500, 2)
    many, few = (timing.seconds for timing in race(*runners, repeats=3))
    what, each = "1,500 sweeps with 160 regressors, against 16", [f"{many:.1f} s", f"{few:.1f} s"]
    yield Row(what, *each, f"{many / few:.2f}", "1.2 at most", many / few <= 1.2)
    (small, _), (large, peak) = (in_new_process(_long_fit, n) for n in (8, 64))
    what, each = "10,000 sweeps of 64 variables, against 8", [f"{large:.0f} s", f"{small:.0f} s"]
    yield Row(what, *each, f"{large / small:.1f}", "10 at most", large <= 10 * small)
    yield Row("Its peak memory", f"{peak:.2f} GB", target="4 GB", met=peak < 4)


def _long_fit(variables: int) -> float:
    """As a user waits for it, with compilation and diagnostics."""
    y, settings = uncertainty_panel(variables), {"draws": 2000, "warmup": 2000, "thin": 4}
    return seconds(lambda: nm.GPVAR(LAGS).fit(y, chains=1, progress=False, **settings))

"""The BART-VAR beside bartz, at 25 variables, 4 lags, 192 rows and 250 trees."""

import warnings
from collections.abc import Iterator
from functools import partial

import bartz
import jax
import numpy as np
import pandas as pd
import xarray as xr
from bartz.prepcovars import RangeEvenBinner

import nlmacro as nm
from benchmarks.measure import Row, in_new_process, race, seconds
from nlmacro.data.sample import Sample, estimation_sample
from nlmacro.fit.export import import_arviz
from nlmacro.models.gibbs import SAMPLER
from nlmacro.models.standardised import Standardised, dispersal
from nlmacro.runtime.runner import Schedule, run_chains
from nlmacro.simulation.draws import map_draws
from nlmacro.simulation.paths import InSample, Observed, fitted_values

N, LAGS, ROWS, TREES = 25, 4, 192, 250
SIZES, HORIZON = [-3, -1, 1, 3, 6], 20
MODEL = nm.BARTVAR(LAGS, TREES, "outlier")
warnings.simplefilter("ignore", nm.ConvergenceWarning)
warnings.filterwarnings("ignore", "`Bart` would like to shard")


def simulated(rows: int = ROWS, seed: int = 0) -> pd.DataFrame:
    """A persistent VAR with a threshold and correlated errors."""
    rng = np.random.default_rng(seed)
    y = np.zeros((100 + LAGS + rows, N))
    for t in range(2, len(y)):
        mean = (
            0.5 * y[t - 1] - 0.8 * np.maximum(np.roll(y[t - 1], 1), 0) + 0.3 * np.roll(y[t - 2], 2)
        )
        y[t] = mean + rng.standard_normal(N) + 0.5 * rng.standard_normal()
    return pd.DataFrame(y[100:]).add_prefix("y")


def peer_fit(x: np.ndarray, y: np.ndarray, **settings: object) -> bartz.Bart:
    """bartz with our prior on the trees: the same cutpoints, centre and leaf variance."""
    return bartz.Bart(
        x.T.astype(np.float32),
        y.astype(np.float32),
        num_trees=TREES,
        binner=partial(RangeEvenBinner, max_bins=101),
        offset=float(y.min() + y.max()) / 2,
        printevery=None,
        **settings,
    )


def sweep() -> Iterator[Row]:
    """One chain each. bartz fits one equation, so 25 of its sweeps stand for one of ours."""
    sample, sweeps = estimation_sample(simulated(), None, LAGS), 150
    parts = MODEL.parts(Standardised(sample))
    problem = parts.start(dispersal(0, 0)), parts
    settings = {"n_save": 1, "n_burn": N * sweeps - 1, "num_chains": None}
    ours, peer = race(
        lambda: next(run_chains(SAMPLER, *problem, Schedule(1, sweeps - 1, 1, 1, 0))),
        lambda: peer_fit(sample.x, sample.y[:, 0], **settings).varcount,
        repeats=3,
    )
    ratio = peer.seconds / ours.seconds
    each = [f"{1e3 * timing.seconds / sweeps:.1f} ms" for timing in (ours, peer)]
    yield Row("Sweep, against 25 of bartz", *each, f"{ratio:.1f}", "4", ratio >= 4)
    yield Row("Compiling it", f"{ours.compilation:.1f} s", f"{peer.compilation:.1f} s")


def quality(samples: int = 8) -> Iterator[Row]:
    """One equation, two chains of 1,000 + 2,000 sweeps, on several simulated samples."""
    ess, error = np.log([_one_equation(seed) for seed in range(samples)]).transpose(1, 2, 0)
    for measure, logs, better in [
        ("Effective draws of a fitted value, of 4,000", ess, 1),
        ("Hold-out root mean squared error", error, -1),
    ]:
        gap = logs[0] - logs[1]
        se = gap.std(ddof=1) / np.sqrt(samples)
        ratio = f"{np.exp(gap.mean()):.3f} ± {np.exp(gap.mean()) * se:.3f}"
        each = [f"{np.exp(values.mean()):.4g}" for values in logs]
        yield Row(measure, *each, ratio, "no worse", bool(better * gap.mean() > -2 * se))


def _one_equation(seed: int) -> tuple[list[float], list[float]]:
    """Median effective sample sizes and hold-out errors: ours, then bartz's."""
    whole = _first_equation(ROWS + 500, seed)
    train = whole.data.iloc[: LAGS + ROWS]
    model = nm.BARTVAR(LAGS, TREES, "constant")
    fit = model.fit(train, whole.exog, draws=2000, seed=seed, progress=False)
    task = InSample(Observed(whole.data.to_numpy(), whole.exog.to_numpy()), whole.rows)
    ours = map_draws(fitted_values, fit._simulator, task, in_turn=True)

    peer = peer_fit(whole.x[:ROWS], whole.y[:ROWS, 0], n_save=2000, num_chains=2, seed=seed)
    theirs = peer.predict(whole.x.T.astype(np.float32), kind="mean_samples")
    ess, error = [], []
    for draws in (ours.reshape(2, 2000, -1), np.reshape(theirs, (2, 2000, -1))):
        ess.append(_median_ess(draws[..., :ROWS]))
        error.append(np.sqrt(np.mean((draws.mean(axis=(0, 1)) - whole.y[:, 0])[ROWS:] ** 2)))
    return ess, error


def _first_equation(rows: int, seed: int) -> Sample:
    y = simulated(rows, seed)
    others = pd.concat(
        [y.iloc[:, 1:].shift(lag).add_suffix(f"_{lag}") for lag in range(1, LAGS + 1)], axis=1
    )
    return estimation_sample(y[["y0"]], others.fillna(0), LAGS)


def _median_ess(draws: np.ndarray) -> float:
    fitted = xr.Dataset({"f": (("chain", "draw", "row"), np.asarray(draws))})
    return float(import_arviz().ess(fitted)["f"].median())


def beside_stochtree(samples: int = 4) -> Iterator[Row]:
    """One equation and one chain of 1,000 + 2,000 sweeps each, with the same prior on the trees."""
    rates = np.log([_both_rates(seed) for seed in range(samples)])
    gap = rates[:, 0] - rates[:, 1]
    ratio, se = np.exp(gap.mean()), gap.std(ddof=1) / np.sqrt(samples)
    each = (f"{rate:.0f} /s" for rate in np.exp(rates.mean(axis=0)))
    what = "Effective draws of a fitted value, against stochtree"
    yield Row(what, *each, f"{ratio:.1f} ± {ratio * se:.1f}")


def _both_rates(seed: int) -> list[float]:
    import stochtree

    sample, peer, fits = _first_equation(ROWS, seed), stochtree.BARTModel(), []
    options = {"draws": 2000, "chains": 1, "seed": seed, "progress": False}
    fit = partial(nm.BARTVAR(LAGS, TREES, "constant").fit, sample.data, sample.exog, **options)
    fit(draws=8, warmup=0)
    ours, y = seconds(lambda: fits.append(fit())), sample.y[:, 0]
    trees = {"num_trees": TREES, "min_samples_leaf": 1, "sample_sigma2_leaf": False}
    trees["sigma2_leaf_init"] = float((np.ptp(y) / 4 / y.std()) ** 2 / TREES)
    chain = {"num_gfr": 0, "num_burnin": 1000, "num_mcmc": 2000}
    given = {"general_params": {"random_seed": seed}, "mean_forest_params": trees}
    theirs = seconds(partial(peer.sample, sample.x, y, **chain, **given))
    return [
        _median_ess(fits[0].fitted()[..., 0]) / ours,
        _median_ess(peer.y_hat_train.T[None]) / theirs,
    ]


def evaluation(draws: int = 50) -> Iterator[Row]:
    """All of a GIRF, per evaluation of the 25 forests, against bartz's `predict` alone."""
    y = simulated()
    fit = MODEL.fit(y, draws=draws // 2, warmup=200, progress=False)
    sample, batch = fit._sample, ROWS * (len(SIZES) + 1)
    peer = peer_fit(sample.x, sample.y[:, 0], n_save=N * 10, n_burn=200, num_chains=None)
    x = jax.numpy.asarray(np.resize(sample.x, (batch, N * LAGS)).T, np.float32)
    timings = race(
        lambda: fit.girf(nm.Cholesky("y0"), SIZES, HORIZON).draws.to_numpy(),
        lambda: peer.predict(x, kind="mean_samples"),
        repeats=3,
    )
    ours = timings[0].seconds / (draws * HORIZON * batch)
    theirs = timings[1].seconds / (10 * batch)
    each = [f"{1e6 * value:.1f} µs" for value in (ours, theirs)]
    ratio = theirs / ours
    yield Row("25 forests on one row, inside a GIRF", *each, f"{ratio:.0f}", "20", ratio >= 20)
    yield Row("Compiling it", *(f"{timing.compilation:.1f} s" for timing in timings))


def memory() -> Iterator[Row]:
    (stored, fit_time, girf_time), peak = in_new_process(_fit_and_respond)
    yield Row("1,000 stored draws", f"{stored:.0f} MB", target="500 MB", met=stored < 500)
    yield Row("Their fit: 2 chains of 1,500 sweeps, compilation included", f"{fit_time:.0f} s")
    what = "GIRFs: 5 sizes, 192 histories, 20 steps, 500 draws"
    yield Row(what, f"{girf_time:.0f} s")
    yield Row("Peak memory of that fit and GIRF", f"{peak:.2f} GB", target="3 GB", met=peak < 3)


def _fit_and_respond() -> tuple[float, float, float]:
    fits = []
    fit_time = seconds(lambda: fits.append(MODEL.fit(simulated(), draws=500, progress=False)))
    girf_time = seconds(lambda: fits[0].girf(nm.Cholesky("y0"), SIZES, HORIZON, draws=500))
    return fits[0].posterior.nbytes / 1e6, fit_time, girf_time

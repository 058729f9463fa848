"""What the recommended models find in simulated data, beside the truth."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.measure import Row

ROWS, HORIZON, LAGS, SIZE = 200, 8, 2, 2.0
SLOPES = np.array([[0.85, 0, 0], [-0.4, 0.7, 0], [-0.1, 0.2, 0.8]])
SAMPLING: dict[str, Any] = {"draws": 300, "warmup": 200, "chains": 1, "progress": False}


class Process(NamedTuple):
    mean: Callable[[np.ndarray], np.ndarray]
    impact: np.ndarray
    news: float
    """The standard deviation of the news in its AR(1) log-variances."""
    scored: slice
    """The series whose responses count: those that differ from a linear model's, if any do."""

    def simulate(self, seed: int) -> pd.DataFrame:
        rng, log_variance = np.random.default_rng(seed), np.zeros(n := len(self.impact))
        y = [np.zeros(n)]
        for _ in range(ROWS + 100):
            log_variance = 0.9 * log_variance + self.news * rng.standard_normal(n)
            y.append(self.mean(y[-1]) + self.impact @ rng.normal(0, np.exp(log_variance / 2)))
        return pd.DataFrame(y[-ROWS:], columns=list("abc"[:n]))

    def responses(self, y: pd.DataFrame) -> np.ndarray:
        """(sign, horizon, variable) by brute force, for impacts of minus and plus SIZE on "a"."""
        rng, starts = np.random.default_rng(0), np.repeat(y.to_numpy()[LAGS:], 200, axis=0)
        worlds, gaps = starts + np.outer([0, -SIZE, SIZE], self.impact[:, 0])[:, None], []
        for _ in range(HORIZON + 1):
            gaps.append(np.mean(worlds[1:] - worlds[0], axis=1))
            worlds = self.mean(worlds) + rng.standard_normal(starts.shape) @ self.impact.T
        return np.stack(gaps, axis=1)


IMPACT = np.array([[1, 0, 0], [-0.3, 0.8, 0], [0.1, 0.3, 0.6]])
LINEAR = Process(lambda y: y @ SLOPES.T, IMPACT, 0.3, slice(None))
# The first series hurts the second only while it is positive.
KINKED = Process(
    lambda y: y * [0.5, 0.4] - np.maximum(y[..., :1], 0) * [0, 0.9],
    np.array([[1, 0], [-0.3, 0.4]]),
    0.0,
    slice(1, 2),
)


def responses(model: Any, y: pd.DataFrame, seed: int) -> np.ndarray:
    # Padded as in a backtest, so that all samples share compiled code.
    fit = model.fit_padded(y, ROWS - LAGS, seed=seed, **SAMPLING)
    found = fit.girf(nm.Cholesky("a"), [-SIZE, SIZE], HORIZON, draws=64, unit="a")
    return found.draws.median("draw").to_numpy()


def least_squares(y: pd.DataFrame) -> np.ndarray:
    x = np.column_stack([*(y.shift(lag) for lag in range(1, LAGS + 1)), np.ones(len(y))])[LAGS:]
    slopes = np.linalg.lstsq(x, y[LAGS:])[0]
    covariance = np.cov((y[LAGS:] - x @ slopes).T)
    path = [np.zeros(y.shape[1])] * (LAGS - 1) + [SIZE * covariance[0] / covariance[0, 0]]
    for _ in range(HORIZON):
        path.append(np.hstack(path[: -LAGS - 1 : -1]) @ slopes[:-1])
    return np.multiply.outer([-1, 1], path[LAGS - 1 :])


def error_ratio(
    model: Any, process: Process, rival: Callable[..., np.ndarray], samples: int
) -> tuple[float, float]:
    """Of root mean squared errors over all samples, and its standard error."""
    squares = []
    for seed in range(samples):
        truth = process.responses(y := process.simulate(seed))
        found = responses(model, y, seed), rival(y, truth)
        squares.append([np.mean((values - truth)[..., process.scored] ** 2) for values in found])
    means = np.mean(squares, axis=0)
    ratio, relative = np.sqrt(means[0] / means[1]), squares / means @ [0.5, -0.5]
    return ratio, ratio * relative.std(ddof=1) / np.sqrt(samples)


def best_symmetric(y: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    """The least error that any linear model could have, were it told the truth."""
    return (truth - truth[::-1]) / 2


def planted_kink(seed: int = 0, slope: float = -1.5, series: int = 25) -> pd.DataFrame:
    """Series with correlated errors. Only the first has a kink, in the lag of the second."""
    rng, y = np.random.default_rng(seed), np.zeros((292, series))
    for t in range(1, len(y)):
        y[t] = 0.5 * y[t - 1] + 0.85 * rng.standard_normal(series) + 0.5 * rng.standard_normal()
        y[t, 0] += slope * max(y[t - 1, 1], 0)
    return pd.DataFrame(y[100:]).add_prefix("y")


def kink_in(values: np.ndarray, y: pd.DataFrame) -> float:
    """The change of slope in a regression of the last rows' values on the true regressors."""
    own, driver = y.to_numpy()[-len(values) - 1 : -1, :2].T
    x = np.column_stack([np.maximum(driver, 0), driver, own, np.ones(len(own))])
    return float(np.linalg.lstsq(x, values)[0][0])


def recovery(samples: int = 12) -> Iterator[Row]:
    for prior in ("minnesota", "horseshoe"):
        gp, bart = nm.GPVAR(LAGS, linear=prior), nm.BARTVAR(LAGS, linear=prior)
        for what, target, *case in [
            ("Linear process: GP-VAR", 1.2, gp, LINEAR, lambda y, _: least_squares(y)),
            ("Kinked process: GP-VAR", 2 / 3, gp, KINKED, best_symmetric),
            ("Kinked process: BART-VAR", 2 / 3, bart, KINKED, best_symmetric),
        ]:
            ratio, se = error_ratio(*case, samples)
            found = f"{ratio:.2f} ± {se:.2f}"
            yield Row(f"{what}, {prior}", "", "", found, f"{target:.2g} at most", ratio <= target)


def kink_among_100() -> Iterator[Row]:
    """With short chains, whose convergence is not judged."""
    with warnings.catch_warnings(action="ignore", category=nm.ConvergenceWarning):
        yield from list(kink_among_many(100, draws=150, warmup=150, until_converged=False))[:2]


def kink_among_many(series: int = 25, **options: Any) -> Iterator[Row]:
    y, options = planted_kink(series=series), {"until_converged": True, **options}
    fit = nm.BARTVAR(4, linear="minnesota").fit(y, progress=False, **options)
    ours = kink_in(fit.fitted().mean(["chain", "draw"]).to_numpy()[:, 0], y)
    told = kink_in(y["y0"].to_numpy()[4:], y)
    what = f"A kink among {series} series, against least squares that is told where"
    yield Row(what, f"{ours:.2f}", f"{told:.2f}", f"{ours / told:.2f}", "0.67", ours / told > 2 / 3)
    own, *others = fit.nonlinear_share(0.5)[0.5]
    yield Row("Its nonlinear share, and the largest other", f"{own:.2f}", f"{max(others):.2f}")
    yield Row("That fit has converged", f"thin {fit.posterior.attrs['thin']}", met=fit.converged)

"""`compare` against exact predictive densities, and on processes whose winner is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import nlmacro as nm
from nlmacro.results.arguments import in_sample
from nlmacro.simulation.draws import map_draws
from nlmacro.simulation.predictive import Ahead, densities_ahead
from tests import processes
from tests.montecarlo import assert_mean, critical
from tests.processes import linear_data, quarterly, quick_fit
from tests.simulation.answers import known_bvar, known_volatile_bvar


def student_scores(y, lags, first):
    """Under the flat prior, the next period is multivariate t."""
    values, n = y.to_numpy(), y.shape[1]
    x = np.hstack([np.ones((len(y), 1)), *(np.roll(values, lag, 0) for lag in range(1, lags + 1))])
    for row in range(first, len(y)):
        past, outcomes = x[lags:row], values[lags:row]
        slopes = np.linalg.lstsq(past, outcomes)[0]
        errors, degrees = outcomes - past @ slopes, len(past) - x.shape[1] - n + 1
        spread = errors.T @ errors * (1 + x[row] @ np.linalg.solve(past.T @ past, x[row]))
        yield stats.multivariate_t.logpdf(values[row], x[row] @ slopes, spread / degrees, degrees)


@pytest.mark.long
def test_the_scores_are_the_exact_predictive_densities_on_the_shared_rows():
    y = linear_data()
    samples = {"one": (y, 1), "three": (y[5:-2], 3)}
    fits = {
        name: nm.BVAR(lags, "flat", "constant").fit(own, draws=4000, warmup=0, progress=False)
        for name, (own, lags) in samples.items()
    }
    table = nm.compare(fits, "1995Q1", progress=False)
    exact = {
        name: np.fromiter(student_scores(own[:"2009Q2"], lags, len(own[:"1994Q4"])), float)
        for name, (own, lags) in samples.items()
    }
    assert list(table.index) == sorted(exact, key=lambda name: -exact[name].sum())
    for name, row in table.iterrows():
        assert (row["periods"], row["refits"] > 1, row["mc_error"] < 0.3) == (58, True, True)
        assert abs(row["elpd"] - exact[name].sum()) < critical(2) * row["mc_error"]
        gaps = exact[name] - exact[table.index[0]]
        assert row["difference_se"] == pytest.approx(58**0.5 * gaps.std(ddof=1), rel=0.05)


def densities(fit, data, first, count=1):
    task = Ahead(in_sample(fit._sample, np.arange(first, len(data))), len(data) - first, first - 1)
    return map_draws(densities_ahead, fit._simulator, task, count=count)[:, : len(data) - first]


@pytest.mark.long
def test_outliers_are_summed_out():
    y = linear_data(20) * np.where(np.arange(20) == 17, 5, 1)[:, None]
    fit = known_bvar(y, processes.INTERCEPT, processes.LAGS, processes.COVARIANCE, 0.1)
    errors = y.values[15:] - [
        processes.linear_mean(y.values[t - 3 : t][::-1]) for t in range(15, 20)
    ]
    by_scale = [
        stats.multivariate_normal.logpdf(errors, None, s**2 * processes.COVARIANCE)
        for s in range(1, 7)
    ]
    expected = logsumexp(by_scale, axis=0, b=np.array([0.9, *[0.02] * 5])[:, None])
    np.testing.assert_allclose(densities(fit, y, 15)[0], expected, atol=1e-9)


@pytest.mark.long
def test_volatilities_are_integrated_out_without_bias():
    rng = np.random.default_rng(0)
    y = quarterly(rng.normal(0, 1.8, (14, 2)), ["a", "b"])
    fit = known_volatile_bvar(y, np.zeros((2, 2)), 0.5, 0.9, 0.2)
    logs, total = np.zeros((400_000, 2)), 0
    for a, b in y.values[10:]:
        logs = 0.9 * logs + rng.normal(0, 0.2**0.5, logs.shape)
        total += stats.norm.logpdf([a, b - 0.5 * a], 0, np.exp(logs / 2)).sum(axis=1)
    expected = logsumexp(total) - np.log(len(total))
    ratios = np.exp(densities(fit, y, 10, 4000).sum(axis=1) - expected)
    assert_mean(ratios, 1, np.exp(total - expected).std() / len(total) ** 0.5)


def linear_threshold_mean(lags):
    return lags[..., 0, :] @ np.array([[0.5, -0.45], [0, 0.4]])


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.filterwarnings("ignore::nlmacro.ConvergenceWarning")
@pytest.mark.parametrize("mean", [processes.threshold_mean, linear_threshold_mean])
def test_the_forest_is_preferred_only_where_there_is_a_kink(mean):
    models = {"linear": nm.BVAR(1, "minnesota"), "forest": nm.BARTVAR(1, linear="minnesota")}
    preferred = []
    for seed in range(10):
        given = processes.THRESHOLD_COVARIANCE, np.zeros((1, 2)), 240, np.random.default_rng(seed)
        y = quarterly(processes.simulate(mean, *given)[0], ["stress", "activity"])
        fits = {name: quick_fit(own, y, draws=500, warmup=300) for name, own in models.items()}
        row = nm.compare(fits, progress=False).loc["linear"]
        print(seed, row.to_dict())
        preferred.append(-row["difference"] > 2 * row["difference_se"])
    assert sum(preferred) >= 9 if mean is processes.threshold_mean else sum(preferred) <= 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::nlmacro.ConvergenceWarning")
def test_a_gap_among_the_scored_periods_brings_a_refit():
    y = linear_data()
    y.loc["2009Q1"] = np.nan
    fits = {str(lags): quick_fit(nm.BVAR(lags, "minnesota"), y, missing="allow") for lags in (1, 2)}
    table = nm.compare(fits, "2008Q4", progress=False)
    assert table[["periods", "refits"]].to_numpy().tolist() == [[2, 2], [2, 2]]

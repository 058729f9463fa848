"""What the GP-VAR finds in data whose law is known, and beside another package."""

import inspect
import textwrap

import numpy as np
import pytest
from scipy import stats

import nlmacro as nm
from benchmarks import recovery
from nlmacro.fit.export import import_arviz
from nlmacro.models.gp import scaled
from tests import processes
from tests.montecarlo import assert_mean, cases, critical, z_scores
from tests.processes import THRESHOLD_COVARIANCE, quick_fit, threshold_mean

COARSE = np.linspace(0.1, 2, 8)
ROOT = np.linalg.cholesky(THRESHOLD_COVARIANCE)


@pytest.mark.parametrize("volatility", cases(["stochastic", "constant"], []))
def test_one_step_bands_have_their_coverage(volatility):
    """Each sample's coverage comes from the true law of its next value, not from one outcome."""
    rng, covered, news = np.random.default_rng(0), [], 0.3 * (volatility == "stochastic")
    model = nm.GPVAR(1, volatility, kappa_grid=COARSE)
    for seed in range(60):
        latent, y = np.zeros(2), [np.zeros(2)]
        for _ in range(120):
            latent = 0.8 * latent + news * rng.standard_normal(2)
            y.append(threshold_mean(y[-1][None]) + ROOT @ rng.normal(0, np.exp(latent / 2)))
        fit = quick_fit(model, np.array(y), draws=256, warmup=150, chains=1, seed=seed)
        paths = fit.forecast(1, draws=768).draws[:, 0]
        sd = np.sqrt(np.exp(0.8 * latent + news * rng.standard_normal((2000, 2))) @ ROOT.T**2)
        edges = np.quantile(paths, [0.05, 0.25, 0.75, 0.95], axis=0)[:, None]
        below = stats.norm.cdf(edges, threshold_mean(y[-1][None]), sd).mean(axis=(1, 2))
        covered.append([below[3] - below[0], below[2] - below[1]])
    assert_mean(covered, [0.9, 0.5])
    assert np.std(covered, axis=0).max() / 60**0.5 < 0.015


@pytest.mark.long
def test_responses_of_a_nonlinear_process_are_closer_than_the_bvars():
    rng, gains = np.random.default_rng(0), []
    models = nm.GPVAR(1, kappa_grid=COARSE), nm.BVAR(1, volatility="stochastic")
    for seed in range(24):
        y = processes.threshold_data(200, seed)
        process = threshold_mean, THRESHOLD_COVARIANCE, y.to_numpy()[1:, None]
        truth = [
            processes.brute_force_response(*process, size * ROOT[:, 0], 4, 400, rng)[0]
            for size in (-2, 2)
        ]
        errors = []
        for model in models:
            fit = quick_fit(model, y, draws=100, warmup=200, seed=seed)
            found = fit.girf(nm.Cholesky("stress"), [-2, 2], 4, unit="stress", draws=50).draws
            errors.append(float(((found.mean("draw")[:, 1:] - truth) ** 2).mean()) ** 0.5)
        gains.append(np.log(errors[1] / errors[0]))
    assert z_scores(gains, 0.0) > critical(1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Simulation noise alone")
def test_a_linear_process_shows_little_asymmetry():
    def asymmetry(y, seed):
        """The posterior mean's D, beside the size of the response."""
        fit = quick_fit(nm.GPVAR(1, kappa_grid=COARSE), y, draws=100, warmup=200, seed=seed)
        found = fit.girf(nm.Cholesky("stress"), [-2, 2], 4, unit="stress", draws=50).draws
        low, high = found.sel(variable="activity").mean("draw")
        return float(abs(low + high).max() / abs(high - low).max() * 2)

    def linear(lags):
        return lags[..., 0, :] @ [[0.5, -0.45], [0, 0.4]]

    found = []
    for seed in range(8):
        start, rng = np.zeros((1, 2)), np.random.default_rng(seed)
        y = processes.simulate(linear, THRESHOLD_COVARIANCE, start, 200, rng)[0]
        samples = (
            processes.quarterly(y, ["stress", "activity"]),
            processes.threshold_data(200, seed),
        )
        found.append([asymmetry(sample, seed) for sample in samples])
    straight, kinked = np.mean(found, axis=0)
    assert straight < 0.15 < 0.5 < kinked


def with_g_redrawn(gpvar):
    """gpvar's `fit` draws h with f and g integrated out, and then f given the g of the old h.

    That is no valid Gibbs step, and on persistent series its chains drift. This draws g between.
    """
    marker = "            # ---- Steps 3 & 5"
    step = """\
            kernel = bt.kernel(ik2, xi2)
            gain = cho_solve(cf, kernel).T
            root = np.linalg.cholesky(kernel - gain @ kernel + 1e-9 * np.eye(T))
            g[:, j] = sqrt_om * (gain @ (ytil / sqrt_om) + root @ rng.standard_normal(T))
"""
    source, scope = textwrap.dedent(inspect.getsource(gpvar.GPVAR.fit)), dict(vars(gpvar.model))
    assert source.count(marker) == 1
    exec(source.replace(marker, step + marker), scope)
    return scope["fit"]


PEER_CASES = {
    "constant": (["S.P.500", "GDPC1", "CES3000000008x"], 3000),
    "stochastic": (["S.P.500", "GDPC1"], 5000),
}


@pytest.mark.parametrize("volatility", cases(PEER_CASES, []))
def test_posterior_means_agree_with_gpvar(volatility, real_data, monkeypatch):
    """gpvar has no constant, and its restriction on g changes the model, so both are off."""
    import gpvar
    import numpyro.distributions as dist
    from threadpoolctl import threadpool_limits

    names, sweeps = PEER_CASES[volatility]
    y = nm.read_data(real_data / "uncertainty" / "panel.csv")[names][-90:]
    y = (y - y.mean()) / y.std()
    y.iloc[:2] = y.iloc[
        -2:
    ]  # so that lags and series have the same moments, as gpvar takes them to
    y = (y - y[2:].mean()) / y[2:].std(ddof=0)
    options = {"standardize": False, "sv": volatility == "stochastic", "restrict_g_mean": False}
    with threadpool_limits(1):
        peer = gpvar.GPVAR(y.values, 2, n_kappa=8, n_xi=32, **options)
        run = with_g_redrawn(gpvar) if options["sv"] else gpvar.GPVAR.fit
        theirs = run(peer, 300, sweeps, seed=0, verbose=False)
    monkeypatch.setattr(scaled, "CONSTANT_SD", 1e-9)
    priors = {} if options["sv"] else {"volatility_level": dist.Normal(0.0, 100.0)}
    model = nm.GPVAR(2, volatility, kappa_grid=COARSE, priors=priors)
    fit = quick_fit(model, y, draws=3000, warmup=300, chains=1)
    posterior = fit.posterior.isel(chain=0)
    pairs = [
        (fit.components().draws[0].sum("component"), theirs.m + peer.y @ theirs.Q.swapaxes(1, 2)),
        (2 * np.log(fit.volatility(structural=True).draws[0]), theirs.h),
    ]
    pairs = [(ours[:, ::9], its[:, ::9]) for ours, its in pairs]
    pairs += [
        (posterior["xi"], theirs.hyper[..., ::2]),
        (posterior["kappa"], theirs.hyper[..., 1::2]),
    ]
    sides = [
        np.hstack([np.reshape(np.array(v), (len(v), -1)) for v in side])
        for side in zip(*pairs, strict=True)
    ]
    se = np.hypot(
        *([float(np.squeeze(import_arviz().mcse(c[None]))) for c in side.T] for side in sides)
    )
    z = (sides[0].mean(axis=0) - sides[1].mean(axis=0)) / se
    assert np.abs(z).max() < critical(z.size), z.round(1)


@pytest.mark.long
def test_correlated_random_walks_keep_their_impact_under_the_linear_mean():
    rng, gaps = np.random.default_rng(0), []
    model = nm.GPVAR(1, "constant", linear_mean=True, kappa_grid=COARSE)
    for seed in range(10):
        news = rng.standard_normal((201, 2)) @ [[1, 0.8], [0, 0.6]]
        fit = quick_fit(model, news.cumsum(axis=0), draws=100, warmup=200, seed=seed)
        slope = np.polyfit(*news[1:].T, 1)[0]
        gaps.append(float(fit.posterior["contemporaneous"][..., 1, 0].mean()) - slope)
    assert_mean(gaps, 0.0)
    assert abs(np.mean(gaps)) < 0.03


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::nlmacro.ConvergenceWarning")
def test_the_recommended_models_recover_linear_and_kinked_responses():
    assert [row.measure for row in recovery.recovery() if not row.met] == []

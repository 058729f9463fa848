import os
import subprocess
import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import nlmacro as nm
from nlmacro.models.priors import Priors, SavedPrior
from tests import processes
from tests.montecarlo import cases
from tests.processes import linear_data, quick_fit

Y = linear_data()
RNG = np.random.default_rng(0)
WALK = processes.quarterly(RNG.standard_normal((120, 1)).cumsum(axis=0), ["walk"])


@pytest.mark.long
def test_a_second_fit_with_other_priors_of_the_same_families_does_not_compile(compilations):
    quick_fit(nm.GPVAR(2), Y)
    compilations.clear()
    quick_fit(nm.GPVAR(2, kappa_tightness=0.3), linear_data(seed=1), seed=1)
    assert not compilations


def test_users_priors_and_grids_are_used_and_saved(tmp_path):
    priors = {
        "xi": dist.Uniform(0.9, 2.1),
        "volatility_persistence": dist.TruncatedNormal(0.3, 0.01, low=0.0, high=1.0),
        "volatility_variance": dist.LogNormal(-3.0, 0.01),
    }
    model = nm.GPVAR(2, xi_grid=[3, 0.5, 1, 2], kappa_grid=[1], priors=priors)
    fit = quick_fit(model, Y, draws=300)
    assert set(np.unique(fit.posterior["xi"])) == {1, 2}
    own = np.column_stack([Y["rate"][1:-1], Y["rate"][:-2]])
    apart = np.linalg.norm((own[:, None] - own) / own.std(axis=0), axis=-1)
    kappa = fit.posterior["kappa"].sel(variable="rate", kernel="own")
    np.testing.assert_allclose(kappa, np.median(1 / apart[apart > 0]))
    for values, centre in [
        (fit.posterior["volatility_persistence"], 0.3),
        (np.log(fit.posterior["volatility_variance"]), -3),
    ]:
        assert abs(values.mean() - centre) < 0.005 < values.std() < 0.02
    fit.save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    assert loaded.model == model != nm.GPVAR(2, xi_grid=[3, 0.5, 1, 2], kappa_grid=[1])
    xr.testing.assert_identical(loaded.kernels().draws, fit.kernels().draws)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Gamma(2.0, 3.0),
        dist.InverseGamma(3.0, 0.2),
        dist.Beta(2.0, 5.0),
        dist.HalfCauchy(0.3),
        dist.StudentT(4.0, 0.2, 2.0),
        dist.TruncatedNormal(0.3, 0.5, low=0.1),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_described_prior_comes_back_the_same(prior):
    restored = SavedPrior(Priors({"xi": prior}, ["xi"]).describe()["xi"]).restore("xi")
    points = np.array([0.2, 0.7])
    np.testing.assert_allclose(restored.log_prob(points), prior.log_prob(points), rtol=1e-6)


def test_a_prior_that_no_file_can_hold_does_not_block_the_fit(tmp_path):
    prior = dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.ExpTransform())
    fit = quick_fit(nm.GPVAR(2, priors={"xi": prior}), Y)
    fit.save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.fitted(), fit.fitted())
    assert repr(loaded.kernels()) == repr(fit.kernels())
    assert "Prior" not in [line.get_label() for line in loaded.kernels().plot().axes[1].lines]
    with pytest.raises(nm.InputError, match="'xi' was a TransformedDistribution"):
        loaded.model.fit(Y)


@pytest.mark.filterwarnings("ignore::nlmacro.ConvergenceWarning")
@pytest.mark.long
def test_a_random_walk_sits_on_the_edge_until_it_has_a_linear_mean():
    settings = {"draws": 300, "warmup": 200, "progress": False}
    with pytest.warns(nm.ModelWarning, match=r"xi is at its upper end for walk \(own\)"):
        nm.GPVAR(1, "constant").fit(WALK, **settings)
    fit = nm.GPVAR(1, "constant", linear_mean=True).fit(WALK, **settings)
    assert abs(fit.posterior["own_lag"].mean() - 1) < 0.15
    assert (fit.components().draws.sel(component="other lags") == 0).all()
    assert list(fit.kernels().draws["kernel"]) == ["own"]


@pytest.mark.long
def test_cross_validation_loosens_the_prior_for_a_rough_function():
    x = RNG.standard_normal(150)
    y = processes.quarterly(2 * np.sin(3 * x) + RNG.standard_normal(150) / 2, ["y"])
    exog = processes.quarterly(x, ["x"])
    model = nm.GPVAR(1, "constant", kappa_grid=np.geomspace(0.01, 8, 12))
    options = {"kappa_tightness": [1e-4, 3], "xi_tightness": 4, "progress": False}
    found = model.cross_validate(y, exog, **options)
    assert (found.best.kappa_tightness, found.best.xi_tightness) == (3, 4)
    best, worst = found.scores.itertuples()
    assert best.log_score - worst.log_score > 4 * worst.gap_se
    # No forecast beats the true law, beyond chance, and a good one comes near it.
    truth = stats.norm.logpdf(y["y"], 2 * np.sin(3 * x), 0.5)[-48:]
    assert -0.3 < best.log_score - truth.mean() < 0.1


def test_linear_lags_bring_the_unscaled_form_and_wide_grids_unless_told_otherwise():
    paper, recommended = nm.GPVAR(), nm.GPVAR(linear="minnesota")
    assert (paper.scaled, paper.xi_grid[-1], paper.kappa_tightness) == (True, 4, 0.1)
    assert (recommended.scaled, recommended.xi_grid) == (False, nm.GPVAR(grids="wide").xi_grid)
    assert nm.GPVAR(linear="minnesota", grids="paper").kappa_grid == paper.kappa_grid
    for model in (
        recommended,
        nm.GPVAR(scaled=False, grids="wide"),
        nm.GPVAR(linear="horseshoe", grids="paper"),
    ):
        assert eval(repr(model), {"GPVAR": nm.GPVAR}) == model


def test_too_many_rows_are_refused_at_once():
    y = np.random.default_rng(0).standard_normal((200_000, 2))
    with pytest.raises(nm.InputError, match=r"199,995 rows .* would need 2,56\d\.\d GB"):
        nm.GPVAR().fit(y)


@pytest.mark.long
def test_800_monthly_rows(real_data):
    raw = nm.read_data(next((real_data / "fred").glob("*MD*.csv")))
    y = nm.transform(raw, {"INDPRO": "log_diff", "PAYEMS": "log_diff"}).dropna()
    assert len(y) >= 795
    fit = quick_fit(nm.GPVAR(12), y, draws=200, warmup=200)
    sd = fit.volatility().draws.median(["chain", "draw"]).sel(variable="PAYEMS")
    assert sd.to_series().idxmax().year == 2020
    assert np.isfinite(fit.forecast(12).draws).all()


@pytest.mark.long
def test_equations_on_several_devices_give_the_same_draws(tmp_path):
    script = (
        "import jax, numpy, nlmacro\n"
        "from tests.processes import linear_data, quick_fit\n"
        "assert jax.device_count() == 2\n"
        "fit = quick_fit(nlmacro.GPVAR(2), linear_data())\n"
        f"numpy.save({str(tmp_path / 'h.npy')!r}, fit.posterior['log_variance'])\n"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=300)
    expected = quick_fit(nm.GPVAR(2), Y).posterior["log_variance"]
    np.testing.assert_array_equal(np.load(tmp_path / "h.npy"), expected)


MISTAKES = {
    "Unknown linear 'minesota'. Did you mean 'minnesota'": {"linear": "minesota"},
    "Unknown linear True": {"linear": True},
    "Unknown grids 'narrow'": {"grids": "narrow"},
    "cannot be `scaled`": {"linear": "minnesota", "scaled": True},
    "Drop `linear_mean`": {"linear": "horseshoe", "linear_mean": True},
    "`scaled` must be True or False": {"scaled": "no"},
    "Unknown volatility 'outlier'": {"volatility": "outlier"},
    "`xi_grid` must be numbers above 0": {"xi_grid": [0, 1]},
    "`kappa_tightness` must be a positive": {"kappa_tightness": 0},
    "`linear_mean` must be True or False": {"linear_mean": "no"},
    "Did you mean 'kappa'": {"priors": {"kapa": dist.Gamma(1.0)}},
    "must be a NumPyro distribution": {"priors": {"xi": stats.gamma(1)}},
    "continuous, and of one number": {"priors": {"xi": dist.Gamma(np.ones(3))}},
    "'xi' must be continuous": {"priors": {"xi": dist.Delta(1.0)}},
    "no effect beside your own": {"xi_tightness": 2, "priors": {"xi": dist.Gamma(1.0)}},
    "'xi' has no mass on its grid": {"priors": {"xi": dist.Uniform(5.0, 6.0)}},
    "no mass from -1": {"priors": {"volatility_persistence": dist.Uniform(1.0, 2.0)}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(nm.InputError, match=message):
        quick_fit(nm.GPVAR(2, **MISTAKES[message]), Y)


SPREAD_MODELS = [nm.GPVAR(2), nm.BVAR(2, volatility="stochastic"), nm.GPVAR(2, linear="minnesota")]


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize("model", SPREAD_MODELS, ids=repr)
def test_a_spread_that_is_exact_in_most_periods(model):
    rounding = 1e-3 * (np.arange(120) % 9 == 0) * np.sin(np.arange(120))
    y = Y.assign(rate=Y["output"] - Y["prices"] + rounding)
    fit = quick_fit(model, y, draws=100, warmup=1500 if getattr(model, "scaled", False) else 200)
    output, prices, rate = fit.forecast(4).draws.values.T
    assert np.quantile(np.abs(output - prices - rate), 0.9) < 0.01
    assert fit.posterior["log_variance"].min() > -25


@pytest.mark.parametrize("linear", cases([None, "minnesota"], ["minnesota"]))
def test_too_low_a_rank_is_measured_and_reported(linear):
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 62)
    y = pd.DataFrame({"y": 3 * np.sin(3 * x) + rng.standard_normal(62)})
    found = {}
    for rank in (2, 25):
        model = nm.GPVAR(1, linear=linear, kappa_grid=[3], xi_grid=[1], rank=rank)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = model.fit(y, pd.Series(x, name="x"), draws=50, warmup=50, progress=False)
        is_reported = any("Raise `rank`: 61 is exact" in str(one.message) for one in caught)
        found[rank] = fit.posterior.attrs["rank_error"], is_reported
    # A kernel of one input has a dozen modes of any size.
    assert found[25] == (pytest.approx(0, abs=1e-3), False)
    assert found[2][0] > 0.3
    assert found[2][1]

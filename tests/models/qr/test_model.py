import itertools
import warnings

import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import nlmacro as nm
from benchmarks import plain_qr
from benchmarks.growth_data import TARGET, growth_panel
from nlmacro.models.qr.parts import PRIORS
from nlmacro.models.qr.savs import savs
from tests.models.qr.answers import LEVELS, fit, panel, unconverged

DATA = panel()
MONTHLY = pd.DataFrame(
    {"a/b": np.sin(np.arange(453) ** 2)}, pd.period_range("1700-01", periods=453, freq="M")
)
EVERY = [
    f"{prior}, {basis}"
    for prior, basis in itertools.product(PRIORS[:-1], [None, "polynomial", "spline", "gp"])
]


@pytest.mark.long
@pytest.mark.parametrize("case", EVERY)
def test_every_prior_and_basis_converges_on_fred_qd(case, real_data):
    prior, basis = case.split(", ")
    model = nm.QuantileRegression(TARGET, prior=prior, basis=None if basis == "None" else basis)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.DataWarning)
        warnings.filterwarnings("ignore", "The fit all but interpolates")
        found = model.fit(growth_panel("1959Q3"), progress=False)
        tables = found.quantiles(), found.predict().quantiles()
    assert found.summary()["converged"].sum() == 19
    assert np.isfinite(found.summary()["elbo"]).all()
    for table in tables:
        assert (np.diff(table) >= 0).all()
        assert (table.abs() < 60).all(axis=None)


FITS = {
    "vb": lambda: fit(DATA, "lasso", "gp", settings={"time_varying": True}, high_frequency=MONTHLY),
    "mcmc": lambda: unconverged(DATA, "ridge", "spline", method="mcmc", draws=20, warmup=20),
    "ep": lambda: fit(DATA, "horseshoe", "polynomial", method="ep"),
    "numpyro": lambda: fit(DATA, dist.StudentT(3.0, 0.0, 0.1), "polynomial"),
    "abg": lambda: nm.ABG("growth", 2, conditions="stress").fit(DATA),
}


@pytest.mark.parametrize("name", FITS)
def test_fits_save_and_load(name, tmp_path):
    found = FITS[name]()
    found.save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    assert loaded.model == found.model
    assert repr(loaded) == repr(found)
    xr.testing.assert_identical(loaded.posterior, found.posterior)
    for table in (
        nm.QuantileFit.summary,
        nm.QuantileFit.to_frame,
        lambda f: f.predict().to_frame(),
    ):
        pd.testing.assert_frame_equal(table(loaded), table(found))
    if name == "mcmc":
        assert found.to_arviz().posterior["scale"].shape == (2, 20, 3)


@pytest.mark.parametrize("prior", ["ridge", "minnesota"])
def test_units_change_nothing_but_units(prior, compilations):
    scale, shift = np.array([1e-6, 1e12, 3.0, 1.0]), np.array([1e-4, -4e12, 1e3, 0])
    plain = fit(DATA, prior, tolerance=1e-9)
    compilations.clear()
    rescaled = fit(DATA * scale + shift, prior, tolerance=1e-9)
    assert not compilations
    np.testing.assert_allclose((rescaled.quantiles() - 1e-4) / 1e-6, plain.quantiles(), atol=1e-6)
    np.testing.assert_allclose(
        rescaled.summary()["elbo"] + 150 * np.log(1e-6), plain.summary()["elbo"]
    )


def test_the_minnesota_prior_scales_by_error_variances():
    data = DATA.assign(x2=DATA["x2"].ewm(alpha=0.3).mean())
    x = ((data - data[:-1].mean()) / data[:-1].std(ddof=0)).to_numpy()[:-1]
    y, sd = stats.zscore(data["growth"].values[1:]), data["growth"][1:].std(ddof=0)
    errors = np.array([sm.OLS(own[1:], own[:-1]).fit().ssr for own in [y, *x.T]])
    variances = [0.04, 0.01, 0.01, 0.01] * (errors[0] / errors[1:])
    F = np.column_stack([np.ones(150), x])
    moments = plain_qr.first_moments(y, F, 0.5, "ridge")
    for _ in range(300):
        moments, mean, _ = plain_qr.iterate(
            moments._replace(variances=variances), F, y, 0.5, "ridge"
        )
    found = fit(data, "minnesota", settings={"clip": None}, tolerance=1e-9)
    np.testing.assert_allclose(found.posterior["coefficients"][1], sd * mean[1:], atol=1e-6)
    np.testing.assert_allclose(found.shrinkage(), np.log(variances).mean())


def test_savs_is_one_step_of_the_adaptive_lasso():
    x, estimates = np.random.default_rng(0).standard_normal((50, 4)), np.array([0.1, -0.3, 0.5, -2])
    grid = np.linspace(-2, 2, 400_001)[:, None]
    loss = np.sum(x**2, axis=0) * (grid - estimates) ** 2 / 2 + np.abs(grid) / estimates**2
    np.testing.assert_allclose(savs(estimates, x), grid[loss.argmin(axis=0), 0], atol=1e-5)


@pytest.mark.long
def test_a_fit_that_interpolates_warns():
    with pytest.warns(nm.ModelWarning, match="all but interpolates"):
        fit(panel(40, 600), "minnesota")
    with pytest.warns(nm.NlmacroWarning) as caught:
        fit(panel(40, 600), "minnesota", levels=[0.5], method="mcmc")
    assert any("all but interpolates" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"target": "grwoth"}, {}, "Did you mean 'growth'"),
        ({"horizon": 0}, {}, "`horizon` must be"),
        ({"horizon": 145}, {}, "Too few rows: 6"),
        ({"quantiles": [5, 50]}, {}, "between 0 and 1"),
        ({"quantiles": [0.5, 0.5]}, {}, "twice"),
        ({"prior": "Horseshoe"}, {}, "Did you mean 'horseshoe'"),
        ({"prior": dist.Poisson(1.0)}, {}, "must be continuous"),
        ({"prior": dist.Normal}, {}, "must be continuous"),
        ({"prior": dist.Normal(np.zeros(3))}, {}, "there are 4 coefficients"),
        ({"prior": dist.Dirichlet(np.ones(4))}, {}, "have a density"),
        ({"prior": dist.Normal()}, {"method": "mcmc"}, "needs a named prior"),
        ({"prior": dist.Normal()}, {"method": "ep"}, "needs a named prior"),
        ({}, {"method": "ep", "optimiser": optax.sgd(1.0)}, "only method='vb'"),
        ({}, {"method": "ep", "checkpoint": "kept"}, "only method='mcmc'"),
        ({"prior": "flat", "basis": "gp"}, {}, "more rows than coefficients"),
        ({"prior": "flat", "time_varying": True}, {}, "priors that shrink"),
        ({"basis": "cubic"}, {}, "Unknown basis"),
        ({"clip": True}, {}, "positive number or None"),
        ({"hyperprior": 0.01}, {}, "two positive numbers"),
        ({}, {"method": "gibbs"}, "Unknown method"),
        ({}, {"optimiser": "adam"}, "must be like optax"),
        ({}, {"high_frequency": DATA}, "more frequent than the data"),
        ({}, {"method": "mcmc", "draws": 10**10}, "GB of memory"),
    ],
)
def test_bad_input_is_named(settings, options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.QuantileRegression(**{"target": "growth", "quantiles": LEVELS} | settings).fit(
            DATA, **options
        )


def test_new_data_of_another_frequency_are_refused():
    with pytest.raises(nm.InputError, match="monthly"):
        fit(DATA).predict(DATA.set_axis(MONTHLY.index[:151]))

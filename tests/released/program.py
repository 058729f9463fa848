"""A user's program for release 4021280. It uses every public name, argument and study key.

It runs in an empty folder, with short chains. It must keep working as it is, so never edit it to
suit a change.
"""

import os
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd

import nlmacro as nm

warnings.simplefilter("ignore", nm.NlmacroWarning)
plt.rcParams["figure.max_open_warning"] = 0
for kind in (nm.ConvergenceWarning, nm.DataWarning, nm.ModelWarning, nm.SimulationWarning):
    assert issubclass(kind, nm.NlmacroWarning)
assert issubclass(nm.InputError, ValueError)

# Data.
NAMES, BANDS, LEVELS = ["GDPC1", "UNRATE", "FEDFUNDS"], [0.8], [0.1, 0.9]
CODES = {"GDPC1": "annualized", "UNRATE": "level", "FEDFUNDS": "level"}
everything = nm.datasets.us_macro(transformed=False).loc["1999Q4":"2021Q4"]
everything.to_csv("levels.csv", index_label="date")
raw = nm.read_data(
    path="levels.csv",
    freq="Q",
    how="mean",
    sheet=None,
    date="date",
    dayfirst=False,
    decimal=".",
    encoding="utf-8",
    missing=[-999],
)
y, exog = nm.transform(data=raw, codes=CODES).loc[:"2019Q4"], raw[["GS10"]].loc["2000Q1":]
noise = np.random.default_rng(0).standard_normal(240)
monthly = pd.DataFrame({"fast": noise}, pd.period_range("2000-01", periods=240, freq="M"))
monthly.to_csv("monthly.csv")
assert len(nm.convert_frequency(frame=monthly, freq="Q", how="last")) == 80
Path("downloads").mkdir()
shutil.copy("levels.csv", "downloads/2020-01-qd.csv")
shutil.copy("monthly.csv", "downloads/2020-01-md.csv")
mirror = "http://localhost"  # never asked, since both vintages are in the cache
assert "GS10" in nm.datasets.fred_qd(vintage="2020-01", cache="downloads", timeout=1, url=mirror)
assert "fast" in nm.datasets.fred_md(vintage="2020-01", cache="downloads", timeout=1, url=mirror)


# The VARs.
def mean(params, lags, exog):
    return params["slope"] * lags[0] + 0 * exog


def priors():
    numpyro.sample("slope", dist.Normal(0.5, 0.3).expand([3]))


def wide(gamma, V0):
    return jnp.kron(jnp.eye(2), V0)


transition = nm.Transition(variable="UNRATE", difference=1, average=1)
models = {
    "bvar": nm.BVAR(lags=2, prior="minnesota", volatility="constant"),
    "bart": nm.BARTVAR(lags=1, trees=10, volatility="outlier", cutpoints="quantiles", max_leaves=6),
    "gp": nm.GPVAR(
        lags=1,
        volatility="constant",
        linear_mean=True,
        kappa_grid=[0.5, 1],
        xi_grid=[0.1, 1],
        kappa_tightness=0.2,
        xi_tightness=2.0,
        priors={"volatility_level": dist.Normal(0, 2)},
    ),
    "st": nm.STVAR(
        lags=1,
        transition=transition,
        gamma=dist.LogNormal(1.0, 0.5),
        c=0.0,
        psi=0.0,
        stable=False,
        signs={},
        tightness=0.3,
        spread=1.0,
        prior_covariance=wide,
    ),
    "own": nm.NumPyroVAR(
        mean=mean, priors=priors, lags=1, volatility="constant", target_acceptance=0.8, dense=False
    ),
}
fits = {}
for name, model in models.items():
    fits[name] = fit = model.fit(
        y=y,
        exog=exog,
        draws=20,
        warmup=30,
        thin=1,
        chains=2,
        seed=1,
        progress=False,
        checkpoint=name,
    )
    assert callable(model.log_density(y=y, exog=exog))
    fit.save(path=f"{name}.nc")
    loaded = nm.load(path=f"{name}.nc", mean=mean if name == "own" else None)
    assert loaded.posterior.equals(fit.posterior)
    assert type(loaded.model) is type(model)
external = nm.from_draws(
    mean=mean, params={"slope": np.ones((1, 3))}, cov=np.eye(3)[None], data=y, lags=1, exog=exog
)
np.testing.assert_allclose(external.fitted()[0, 0], y[:-1])

fit = fits["bvar"]
assert isinstance(fit, nm.Fit)
assert fit.data.equals(y)
assert fit.covariance().shape == (78, 3, 3)
assert "r_hat" in fit.summary()
assert fit.to_arviz().posterior["fitted"].shape == (2, 20, 78, 3)
volatility = fit.volatility(structural=True)

gp, st = fits["gp"], fits["st"]
chosen = models["gp"].cross_validate(
    y=y,
    exog=exog,
    kappa_tightness=[0.2],
    xi_tightness=[1.0, 2.0],
    folds=1,
    draws=8,
    warmup=8,
    seed=0,
    progress=False,
)
assert chosen.best.xi_tightness == chosen.scores.index[0][1]
assert callable(models["st"].marginal_log_density(y=y, exog=exog))
assert "linear" in st.marginal_likelihood(seed=1).index
assert st.maximum_likelihood(gamma=2.0, c=0.0, psi=0.0)["gamma"] == 2
assert st.share_passing == 1
parameters = st.transition()
assert parameters.threshold.shape == (2, 20)
parameters.plot()
parameters.plot_function(bands=BANDS)
(kernels := gp.kernels()).plot(variables="GDPC1")

# Scenarios.
policy = nm.Cholesky(variable="FEDFUNDS", order=["UNRATE"])
table = pd.DataFrame({"rate": [2.0, 2.5]}, pd.period_range("2020Q1", periods=2, freq="Q"))
scenario = (
    nm.Scenario.from_table(table=table, columns={"rate": "FEDFUNDS"}, within=0.1)
    .fix(variable="GDPC1", path={"2020": 1.0}, sd=0.1, aggregate="mean")
    .between(variable="UNRATE", lower=[3.5], upper=[4.5], aggregate=None)
)
structural = nm.Scenario().fix("FEDFUNDS", [2.0]).driven_by(policy)
forecast = fit.forecast(
    horizon=4,
    scenario=scenario,
    method="joint",
    draws=200,
    origin="2019Q4",
    seed=1,
    exog=exog,
    particles=50,
)
assert isinstance(forecast, nm.Forecast)
assert abs(forecast.draws.sel(variable="FEDFUNDS")[:, 0] - 2).max() <= 0.1 + 1e-9
assert np.isinf(forecast.effective_particles).all()
assert list(forecast.at_risk(level=0.1)) == ["at_risk", "shortfall"]
assert forecast.density(variable="GDPC1").shape[1] == 4
assert (forecast.levels(data=raw, codes=CODES).draws.sel(variable="GDPC1") > 10_000).all()
assert "by_then" in forecast.probability(event=lambda y: y["GDPC1"] < 0, periods=2, history=1)
forecast.plot(variables="GDPC1", baseline=forecast, history=4, bands=BANDS)
forecast.plot_densities(variables="GDPC1", periods=["2020Q2"], baseline=forecast, level=0.1)
effect = fit.effect(
    scenario=structural,
    horizon=4,
    baseline=None,
    method="recursive",
    draws=4,
    paths=2,
    origin=None,
    seed=1,
    exog=exog,
    particles=50,
)
assert isinstance(effect, nm.Effect)
far = fit.implausibility(scenario=scenario, horizon=4, draws=200, origin=None, seed=1, exog=exog)
assert far.distance > 0
assert far.binding > 0
assert 0 <= far.tail_share <= 1

# Responses.
eras = {"early": slice("2001Q1", "2009Q4"), "late": slice("2010Q1", None)}
response = fit.girf(
    shock=policy,
    sizes=[-1, 1],
    horizon=4,
    histories=slice("2001Q1", None),
    hold=["UNRATE"],
    draws=8,
    paths=2,
    seed=1,
    unit="FEDFUNDS",
    by=eras,
)
assert isinstance(response, nm.Response)
late = response.select(group="late")
assert len(late.histories) == 40
assert not late.difference(other=late).draws.any()
assert not response.normalise().noise.any()
late.plot(variables="GDPC1", bands=BANDS, baseline=late)
asymmetry = response.asymmetry(size=1, other=-1, horizon=3)
assert isinstance(asymmetry, nm.Asymmetry)
signs = nm.Signs(restrictions={"FEDFUNDS": "+"}, name="policy", others=[{"GDPC1": "+"}], tries=500)
shocks = [
    signs,
    nm.Instrument(series=y["FEDFUNDS"].diff(), variable="FEDFUNDS"),
    nm.Impact(vector={"FEDFUNDS": 1.0}, name="own"),
    nm.Exogenous(variable="GS10"),
]
found = [list(fit.girf(shock, horizon=4, draws=8).identification) for shock in shocks]
assert found == [["acceptance_rate"], ["first_stage_f"], [], []]
assert "group" in st.girf(policy, 1, 2, draws=4, by="regime", hold_regime="initial").draws.dims
shares = fit.variance_decomposition(
    shock=None, horizon=4, histories=None, order=["UNRATE"], size=1.0, draws=8, paths=2, seed=1
)
assert isinstance(shares, nm.Decomposition)
shares.plot(variables="GDPC1")

levels = [result.cumulate(variables="GDPC1") for result in (effect, response)]
trajectories = [volatility, gp.components(), st.regime_weight()]
for result in [fit, forecast, asymmetry, shares, kernels, parameters, *levels, *trajectories]:
    assert list(result.quantiles(levels=LEVELS).columns) == LEVELS
    assert len(result.to_frame())
for result in [fit, effect, asymmetry, volatility]:
    result.plot(variables="GDPC1", bands=BANDS)

# Quantile regressions.
regression = nm.QuantileRegression(
    target="GDPC1",
    horizon=1,
    quantiles=[0.1, 0.5, 0.9],
    prior="ridge",
    basis="polynomial",
    clip=3.0,
    time_varying=False,
    hyperprior=(0.1, 0.1),
)
tails = regression.fit(
    data=y,
    method="vb",
    seed=0,
    high_frequency=monthly,
    optimiser=optax.sgd(1.0),
    tolerance=1e-3,
    max_iterations=500,
    progress=False,
)
sampled = regression.fit(y, "mcmc", draws=20, warmup=20, thin=1, chains=2, checkpoint="qr")
assert isinstance(tails, nm.QuantileFit)
assert sampled.to_arviz().posterior["scale"].shape == (2, 20, 3)
assert tails.gaps.empty
assert "intercept" in tails.coefficients(period="2010Q1").index
assert len(tails.shrinkage()) == len(tails.summary()) == 3
assert tails.to_frame().equals(tails.fitted().to_frame())
tails.plot(bands=BANDS)
drivers = tails.drivers()
assert len(drivers.explained) == len(drivers.movement) == drivers.quantiles().shape[1]
predicted = tails.predict(data=y[-2:], high_frequency=monthly)
assert isinstance(predicted, nm.QuantileForecast)
assert predicted.sample(draws=5, seed=1).shape == (5, 2)
assert len(predicted.probability(below=0.0)) == len(predicted.at_risk(level=0.1)) == 2
assert predicted.density(periods=["2020Q1"]).shape[1] == 1
predicted.plot(bands=BANDS, history=4)
predicted.plot_densities(periods=["2020Q1"], level=0.1)

# Backtests.
abg = nm.ABG(target="GDPC1", horizon=1, quantiles=None, conditions="UNRATE")
assert len(abg.fit(data=y).predict().quantiles()) == 1
with ThreadPoolExecutor(1) as executor:
    backtest = nm.backtest(
        models={"abg": abg, "ar": nm.Autoregression(lags=1), "history": nm.HistoricalQuantiles()},
        data=y,
        target="GDPC1",
        start="2010Q1",
        end="2019Q4",
        horizons=[1],
        executor=executor,
        window=40,
        every=1,
        refit=2,
        columns={"abg": NAMES},
        options={},
        checkpoint="origins",
        seed=0,
        progress=False,
    )
assert isinstance(backtest, nm.Backtest)
assert backtest.failures.empty
assert backtest.warnings.empty
backtest = backtest.recalibrate(model="abg", name="mended", window=20)
backtest = backtest.pool(models=["abg", "ar"], name="both", weights="crps")
backtest = backtest.select(models=["ar", "mended", "both"])
FIRST, LAST = "2011Q1", "2018Q4"
assert (backtest.scores(start=FIRST, end=LAST)["periods"] == 32).all()
assert len(backtest.by_period(start=FIRST, end=LAST)) == 96
assert backtest.quantile_scores(start=FIRST, end=LAST).shape == (3, 19)
relative = backtest.compare(benchmark="ar", start=FIRST, end=LAST, degrees_of_freedom="harvey")
assert relative.loc[("ar", 1), "crps"] == 1
assert len(backtest.forecast(model="both", horizon=1).quantiles()) == 40
backtest.plot(benchmark="ar", score="crps", start=FIRST, end=LAST)
backtest.plot_calibration(start=FIRST, end=LAST)

# The command.
table.to_csv("scenario.csv", index_label="when")
surprise = y[["FEDFUNDS"]].diff().dropna().set_axis(["surprise"], axis=1)
surprise.to_timestamp().to_excel("surprise.xlsx", sheet_name="a")
table.to_timestamp().to_excel("scenario.xlsx", sheet_name="a", index_label="when")
shutil.copy(Path(__file__).with_name("study.toml"), "study.toml")
for command in [
    "--version",
    "init demo.toml",
    "run demo.toml --check",
    "inspect monthly.csv --freq Q --how last --no-dayfirst --decimal .",
    "inspect levels.csv --date date --encoding utf-8 --missing x",
    "inspect surprise.xlsx --sheet a",
    "run study.toml --out results --seed 2",
]:
    program = [Path(sys.executable).with_name("nlmacro"), *command.split()]
    subprocess.run(program, check=True, env=os.environ | {"NLMACRO_CACHE": "downloads"})
assert Path("results/report.html").exists()

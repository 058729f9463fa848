"""Every analysis on every model, with and without exogenous inputs, before and after a save."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import nlmacro as nm
from nlmacro.runtime.compiling import compiled
from nlmacro.simulation import draws as engine
from tests.montecarlo import cases
from tests.processes import COVARIANCE, NAMES, linear_data, linear_mean, quick_fit

Y = linear_data()
EXOG = linear_data(130, seed=1)[["rate"]].rename(columns={"rate": "oil/gas"})
SURPRISES = Y["rate"][3:] - linear_mean(np.stack([Y[3 - k : -k] for k in (1, 2, 3)], 1))[:, 2]
POLICY = nm.Cholesky("rate", order=["prices"])
PATH = nm.Scenario().fix("rate", [1.0, 2.0]).between("output", -1, [0.0, 0.5, 1.0])
GENERAL = (
    nm.Scenario()
    .fix({"rate": 1, "prices": -1}, [0.5])
    .fix("output", {"2010": 1.0}, aggregate="mean")
    .fix("prices", [None, 0.0], sd=0.2)
)
STRUCTURAL = nm.Scenario().fix("rate", [1.0, None, 2.0]).driven_by(POLICY)


def own_mean(params, lags, exog=(0.0,)):
    return jnp.tanh(lags[1]) / 4 + params["slopes"] @ jnp.append(lags[0], jnp.asarray(exog))


def own_priors():
    numpyro.sample("slopes", dist.Normal(0, 0.5).expand([3, 4]).to_event(2))


def external(y, exog):
    params = {"slopes": np.random.default_rng(0).normal(0.5 * np.eye(3, 4), 0.05, (80, 3, 4))}
    return nm.from_draws(own_mean, params, np.tile(COVARIANCE, (80, 1, 1)), y, 2, exog=exog)


def estimated(model):
    return lambda y, exog: quick_fit(model, y, exog)


FITTERS = {"from_draws": external} | {
    f"{name}, {volatility}": estimated(model)
    for volatility in ("constant", "outlier")
    for name, model in {
        "bart": nm.BARTVAR(2, 20, volatility),
        "horseshoe": nm.BVAR(2, "horseshoe", volatility),
        "minnesota": nm.BVAR(2, "minnesota", volatility),
        "numpyro": nm.NumPyroVAR(own_mean, own_priors, 2, volatility),
    }.items()
}
FITTERS |= {
    f"bart and {linear}, {volatility}": estimated(nm.BARTVAR(2, 20, volatility, linear=linear))
    for linear in ("minnesota", "horseshoe")
    for volatility in ("constant", "outlier", "stochastic")
}
FITTERS |= {
    "gp and minnesota, stochastic": estimated(nm.GPVAR(2, linear="minnesota")),
    "gp and horseshoe, constant": estimated(nm.GPVAR(2, "constant", linear="horseshoe")),
    "gp, stochastic": estimated(nm.GPVAR(2)),
    "gp, constant": estimated(nm.GPVAR(2, "constant", linear_mean=True)),
    "horseshoe, stochastic": estimated(nm.BVAR(2, "horseshoe", "stochastic")),
    "minnesota, stochastic": estimated(nm.BVAR(2, "minnesota", "stochastic")),
    "st": estimated(nm.STVAR(2, nm.Transition("output", 1))),
    "st, one variance": estimated(nm.STVAR(2, nm.Transition("output"), psi=0, stable=True)),
}
CASES = {
    name + ", exog" * (exog is not None): (FITTERS[name], exog)
    for name, exog in itertools.product(FITTERS, [None, EXOG])
}
CASES["st, outside transition"] = estimated(nm.STVAR(2, nm.Transition("oil/gas", average=2))), EXOG
# Each analysis compiles for each law, and the engine is the same for all. So the quick suite runs
# every analysis on one model. CI adds the usual ones on another kind of law.
QUICK = ["minnesota, outlier, exog"]
OTHER_LAWS = ["gp and minnesota, stochastic", "horseshoe, stochastic"]


def usual_analyses(fit):
    forecast = fit.forecast(4, draws=200)
    by_year = fit.girf(POLICY, [-2, 2], 3, slice("2006Q1", None), paths=5, by="year")
    return {
        "fitted": fit.fitted(),
        "covariance": fit.covariance(),
        "volatility": fit.volatility().draws,
        "forecast": forecast.draws,
        "in sample": fit.forecast(4, origin="2000Q1", draws=200).draws,
        "levels": forecast.levels(codes=dict.fromkeys(NAMES, "annualized")).draws,
        "joint": fit.forecast(4, PATH).draws,
        "by year": by_year.cumulate({"output": "diff"}).normalise().draws,
        "asymmetry": by_year.asymmetry(2, -2).draws,
    }, {
        "at risk": forecast.at_risk(),
        "probability": forecast.probability(lambda y: y["output"] < 0, periods=2),
        "density": forecast.density("output"),
    }


def analyses(fit):
    found, tables = usual_analyses(fit)
    shocks = {
        "signs": nm.Signs({"rate": "+", "output": "-", "prices": 0}),
        "instrument": nm.Instrument(SURPRISES, "rate"),
        "impact": nm.Impact({"rate": 1}),
    }
    return found | {
        "recursive": fit.forecast(4, PATH, "recursive").draws,
        "general": fit.forecast(4, GENERAL).draws,
        "structural": fit.forecast(4, STRUCTURAL).draws,
        "effect": fit.effect(PATH, 4, draws=4).draws,
        "held": fit.girf(POLICY, horizon=3, hold=["prices"]).draws,
        "shares": fit.variance_decomposition(None, 3, slice("2009Q1", None), draws=4).draws,
        **{name: fit.girf(shock, 0.25, 3, unit="rate").draws for name, shock in shocks.items()},
    }, tables | {"implausibility": fit.implausibility(STRUCTURAL, 4, draws=200)}


@pytest.mark.parametrize("case", cases(CASES, QUICK))
def test_every_analysis(case, tmp_path, monkeypatch):
    found = checked_and_repeated(analyses, case, tmp_path, monkeypatch)
    check_scenarios(found)
    check_responses(found)


@pytest.mark.parametrize("case", cases(OTHER_LAWS, []))
def test_the_usual_analyses(case, tmp_path, monkeypatch):
    checked_and_repeated(usual_analyses, case, tmp_path, monkeypatch)


def checked_and_repeated(analyses, case, tmp_path, monkeypatch):
    fitter, exog = CASES[case]
    fit = fitter(Y, exog)
    if fit._simulator.law.concurrent:

        @functools.cache
        def checked(function, *workload):
            program = compiled(function, *workload)
            return without_batched_lapack(program) if function is engine._run_chunk else program

        monkeypatch.setattr(engine, "compiled", checked)
    found, tables = analyses(fit)

    for result in found.values():
        assert np.isfinite(result).all()
        assert list(result.indexes["variable"]) == NAMES
    assert all(np.isfinite(np.asarray(table)).all() for table in tables.values())
    assert found["fitted"].dims == ("chain", "draw", "time", "variable")
    assert found["fitted"].indexes["time"].equals(Y.index[2:])
    assert found["covariance"].dims == ("time", "variable", "variable_2")
    variances = np.diagonal(found["covariance"], axis1=1, axis2=2)
    np.testing.assert_allclose((found["volatility"] ** 2).mean(["chain", "draw"]), variances)
    assert found["forecast"].dims == ("draw", "time", "variable")
    check_path(found["joint"])
    assert found["by year"].dims == ("draw", "year", "size", "horizon", "variable")
    assert (found["by year"].sel(horizon=0, variable="output") == 0).all()

    fit.save(tmp_path / "fit.nc")
    own = case.startswith(("numpyro", "from_draws"))
    loaded = nm.load(tmp_path / "fit.nc", mean=own_mean if own else None)
    assert repr(loaded.model) == repr(fit.model)
    assert own or loaded.model == fit.model
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    found_again, tables_again = analyses(loaded)
    for name, result in found_again.items():
        xr.testing.assert_identical(result, found[name])
    for name, table in tables_again.items():
        np.testing.assert_array_equal(table, tables[name])
    return found


def check_path(paths):
    assert paths.dims == ("draw", "time", "variable")
    assert (paths.sel(variable="rate")[:, :2] == [1, 2]).all()
    output = paths.sel(variable="output")
    assert ((output > -1) & (output < [0, 0.5, 1, np.inf])).all()


def check_scenarios(found):
    for name in ("general", "structural", "effect"):
        assert found[name].dims == ("draw", "time", "variable")
    check_path(found["recursive"])
    output, prices, rate = found["general"].values.T
    np.testing.assert_allclose([rate[0] - prices[0], output.mean(axis=0) / 2], 0.5, atol=1e-10)
    assert 0.1 < prices[1].std() < 0.3
    assert (found["structural"].sel(variable="rate")[:, [0, 2]] == [1, 2]).all()
    # The policy shock comes last, so on impact nothing else leaves its baseline.
    # Kernels are evaluated in float32, and round differently in batches of another size.
    np.testing.assert_allclose(
        found["structural"][:, 0, :2], found["forecast"][:80, 0, :2], 0, 1e-4
    )


def check_responses(found):
    assert (found["held"].sel(variable="prices") == 0).all()
    assert (found["held"].sel(variable="rate", horizon=0) > 0).all()
    np.testing.assert_allclose(found["shares"].sum("shock"), 1)
    for name in ("signs", "instrument", "impact"):
        assert found[name].dims == ("draw", "size", "horizon", "variable")
        np.testing.assert_allclose(found[name].sel(horizon=0, variable="rate"), 0.25)
    assert (np.sign(found["signs"][:, 0, 0]) == [-1, 0, 1]).all()


def without_batched_lapack(run_chunk):
    """Batched LAPACK deadlocks now and then when chunks run side by side, so look for it."""
    seen = set()

    def checked(simulate, law, draws, task, *rest):
        if (kind := (simulate, jax.tree.structure(task), len(rest))) not in seen:
            seen.add(kind)
            text = run_chunk.lower(simulate, law, draws, task, *rest).as_text()
            assert text.count("num_batch_dims") == text.count('num_batch_dims = "0"')
        return run_chunk(simulate, law, draws, task, *rest)

    return checked

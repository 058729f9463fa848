import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import nlmacro as nm
from benchmarks.monthly_data import MODEL as MONTHLY
from benchmarks.monthly_data import monthly_panel
from tests.models.st.answers import TRANSITION, st_data, transition_of
from tests.montecarlo import FALSE_ALARM, critical
from tests.processes import quick_fit

Y, SHOCK = st_data()
MODEL = nm.STVAR(1, TRANSITION)
# Under the simpler model a Bayes factor has mean 1, so it exceeds 1 / p with chance p at most.
BY_CHANCE = -np.log(FALSE_ALARM)


@pytest.mark.long
def test_a_transition_is_recovered_and_its_absence_noticed():
    y, shock = st_data(600)
    fit, raw = MODEL.fit(y, shock, progress=False), transition_of(y)
    truth = [np.log(4 * raw.std()), (0.3 - raw.mean()) / raw.std(), 1.0]
    draws = fit.transition().to_frame().assign(gamma=lambda table: np.log(table["gamma"]))
    assert (abs(draws.mean() - truth) < critical(3) * draws.std()).all()
    assert (draws.std() < [0.5, 0.25, 0.75]).all()  # half of each prior's spread
    factors = fit.marginal_likelihood()["log_bayes_factor"]
    assert factors["smooth transition"] > factors["variance only"] + 10 > 10

    y, shock = st_data(600, gamma=0, psi=0)
    assert quick_fit(MODEL, y, shock).marginal_likelihood()["log_bayes_factor"].max() < BY_CHANCE


@pytest.mark.long
def test_random_walks_do_not_seem_to_have_two_variances():
    """The prior is too loose for them, which psi must not be able to make up for."""
    y = np.random.default_rng(0).standard_normal((240, 4)).cumsum(axis=0)
    fit = quick_fit(nm.STVAR(2, nm.Transition("y1", 1, 4)), y, warmup=500)
    assert fit.marginal_likelihood()["log_bayes_factor"].max() < BY_CHANCE


def test_simpler_models_share_a_users_prior():
    def alike(gamma, V):
        return jnp.kron(jnp.ones((2, 2)) + 1e-10 * jnp.eye(2), V / 16)

    fit = quick_fit(nm.STVAR(1, TRANSITION, gamma=2, c=0, psi=0, prior_covariance=alike), Y)
    np.testing.assert_allclose(fit.marginal_likelihood()["log_bayes_factor"], 0, atol=1e-3)


@pytest.mark.long
def test_default_settings_converge_on_fred_md(real_data):
    summary = MONTHLY.fit(monthly_panel(), progress=False).summary().loc["parameter"]
    assert list(summary.index) == ["gamma", "c", "psi"]
    assert (summary["r_hat"] < 1.01).all()
    assert (summary["ess"] > 400).all()


@pytest.mark.long
def test_chains_that_disagree_are_reported():
    fit = quick_fit(MODEL, Y, SHOCK, draws=400)
    apart = fit.posterior.assign(c=fit.posterior["c"] - fit.posterior["chain"])
    fit = MODEL.make_fit(fit._sample, apart)
    assert not fit.converged
    failures = MODEL.mixing_failures(fit.posterior, fit.summary())
    assert any("several modes. Their medians are c: " in said for said in failures)


@pytest.mark.long
def test_restrictions_that_no_draw_meets_are_refused():
    y, shock = st_data(300)
    with pytest.raises(nm.InputError, match="None of 10,000 draws"):
        quick_fit(dataclasses.replace(MODEL, signs={"shock": {"rate": "-"}}), y, shock)


def test_priors_and_restrictions_survive_a_save(tmp_path):
    model = nm.STVAR(1, TRANSITION, gamma=dist.Gamma(2.0, 1.0), c=0, signs={"shock": {"rate": "+"}})
    fit = quick_fit(model, Y, SHOCK)
    fit.save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    assert loaded.model == model
    assert loaded.share_passing == fit.share_passing
    xr.testing.assert_identical(quick_fit(loaded.model, Y, SHOCK).posterior, fit.posterior)


def test_a_fit_with_its_own_prior_covariance_opens_without_that_code(tmp_path):
    model = nm.STVAR(
        1, TRANSITION, gamma=2, c=0, psi=0, prior_covariance=lambda g, V: jnp.kron(jnp.eye(2), V)
    )
    fit = quick_fit(model, Y, SHOCK)
    fit.save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.fitted(), fit.fitted())
    with pytest.raises(nm.InputError, match="never saved"):
        loaded.marginal_likelihood()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transition": "output"}, "must be like nm.Transition"),
        ({"transition": nm.Transition("outptu")}, "Did you mean 'output'"),
        ({"transition": nm.Transition("output", 40, 40)}, "Too few rows"),
        ({"gamma": 0}, "positive number"),
        ({"gamma": dist.Uniform(-2, -1)}, "no mass"),
        ({"gamma": dist.ImproperUniform(dist.constraints.positive, (), ())}, "must be proper"),
        ({"c": np.nan}, "finite number"),
        ({"psi": "off"}, "NumPyro distribution"),
        ({"stable": "yes"}, "True or False"),
        ({"signs": {"rate": "+"}}, "must be like"),
        ({"signs": {"rate": {"output": "+"}}}, "exogenous regressor in `signs`"),
        ({"signs": {"shock": {"output": "+", "rate": 0}}}, "A zero has no chance"),
        ({"tightness": 0}, "positive number"),
        ({"prior_covariance": lambda gamma, V: V}, r"shape \(8, 8\)"),
        ({"prior_covariance": lambda gamma, V: jnp.ones((8, 8))}, "positive definite"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(nm.InputError, match=message):
        quick_fit(dataclasses.replace(MODEL, **settings), Y, SHOCK)


def test_figures_show_the_posterior():
    fit = quick_fit(MODEL, Y, SHOCK)
    transition, weight = fit.transition(), fit.regime_weight()
    np.testing.assert_allclose(
        weight.plot().axes[0].lines[0].get_ydata(), weight.quantiles(0.5)[0.5]
    )
    raw = transition_of(Y)
    np.testing.assert_allclose((transition.threshold - raw.mean()) / raw.std(), fit.posterior["c"])
    z, curve = transition.plot_function().axes[0].lines[0].get_data()
    assert np.interp(0.5, curve, z) == pytest.approx(float(fit.posterior["c"].median()), abs=0.02)
    for axis in transition.plot().axes:
        values, density = axis.lines[0].get_data()
        assert 0.85 < np.trapezoid(density, values) < 1.01

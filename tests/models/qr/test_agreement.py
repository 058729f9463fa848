"""Methods against one another. Variational Bayes is an approximation, so where it is compared, the
yardstick is the posterior's own spread: a gap of half of that hardly changes a conclusion."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from scipy import stats

import nlmacro as nm
from benchmarks.growth_data import TARGET, growth_panel
from tests.models.qr.answers import LEVELS, PRIORS, fit, panel, true_quantiles, unconverged
from tests.montecarlo import cases

DATA, NEW = panel(200, 10), panel(50, 10, seed=1)[1:]
SAMPLING = {"method": "mcmc", "draws": 1000, "warmup": 300, "thin": 3}


def posterior_sd(sampled, data):
    past = sampled.data[:-1]
    x = ((data - past.mean()) / past.std(ddof=0)).clip(-3, 3).fillna(0).to_numpy()
    draws = sampled.posterior["coefficients"].values @ x.T
    return (draws + sampled.posterior["intercept"].values[..., None]).std(axis=(0, 1)).T


def root_mean_square(values):
    return np.sqrt(np.mean(np.asarray(values) ** 2, axis=0))


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*values beyond any in the fit")
@pytest.mark.parametrize("prior", cases(PRIORS, ["horseshoe"]))
@pytest.mark.long
def test_variational_bayes_agrees_with_the_sampler(prior, request):
    if prior == "normal-gamma":
        request.applymarker(pytest.mark.xfail(reason="the gap is 0.55 at the level 0.9"))
    sampled = fit(DATA, prior, **SAMPLING)
    gap = fit(DATA, prior).predict(NEW).quantiles() - sampled.predict(NEW).quantiles()
    assert (root_mean_square(gap / posterior_sd(sampled, NEW)) < 0.5).all()


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*values beyond any in the fit")
@pytest.mark.long
@pytest.mark.parametrize("prior", PRIORS)
def test_expectation_propagation_agrees_with_the_sampler(prior):
    sampled, found = fit(DATA, prior, **SAMPLING | {"thin": 10}), fit(DATA, prior, method="ep")
    gap = found.predict(NEW).quantiles() - sampled.predict(NEW).quantiles()
    error = sampled.summary()["ess"].to_numpy() ** -0.5
    assert (root_mean_square(gap / posterior_sd(sampled, NEW)) < 0.1 + 3 * error).all()
    np.testing.assert_allclose(found.summary()["scale"], sampled.summary()["scale"], rtol=0.02)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::nlmacro.DataWarning", "ignore:.*was capped")
@pytest.mark.parametrize("prior", [name for name in PRIORS if name != "dirichlet-laplace"])
def test_expectation_propagation_agrees_on_fred_qd(prior, real_data):
    """Dirichlet-Laplace chains do not mix on so wide a panel."""
    data, model = growth_panel(), nm.QuantileRegression(TARGET, 1, [0.05, 0.5, 0.95], prior)
    past, new = data[:"2009Q4"], data["2009Q4":"2019Q3"]
    sampled = model.fit(past, "mcmc", thin=10, progress=False)
    gap = model.fit(past, "ep", progress=False).predict(new).quantiles()
    gap -= sampled.predict(new).quantiles()
    assert (root_mean_square(gap / posterior_sd(sampled, new)) < 0.5).all()


@pytest.mark.optimised
@pytest.mark.long
def test_a_flat_prior_agrees_with_classical_quantile_regression():
    data = panel(1000, 3)
    x, y = sm.add_constant(data.values[:-1]), data["growth"].values[1:]
    classical = [sm.QuantReg(y, x).fit(level, p_tol=1e-10, max_iter=10_000) for level in LEVELS]
    expected, se = (
        np.transpose([getattr(c, name) for c in classical]) for name in ("params", "bse")
    )
    for options in ({}, {"method": "ep"}, SAMPLING):
        found = fit(data, "flat", settings={"clip": None}, **options).coefficients()
        assert (root_mean_square((found - expected) / se) < 0.5).all()
    exact = nm.ABG("growth", 1, LEVELS, ["stress", "x2"]).fit(data)
    np.testing.assert_allclose(exact.coefficients(), expected, atol=1e-5)


def test_the_true_quantiles_are_recovered_among_many_predictors():
    data = panel(400, 60)
    found = fit(data, "horseshoe")
    error = root_mean_square(found.quantiles() - true_quantiles(data, LEVELS))
    flat = root_mean_square(fit(data, "flat").quantiles() - true_quantiles(data, LEVELS))
    assert (error < flat * 2 / 3).all()
    drivers = found.drivers()
    assert drivers.quantiles().index[0] == "stress"
    truth = (stats.norm.ppf(LEVELS) / 2 - 2) * data["stress"].std()
    np.testing.assert_allclose(drivers.quantiles().loc["stress"], truth, atol=0.3)
    assert (drivers.to_frame() == 0).mean(axis=None) > 0.8


USER_PRIORS = {
    "laplace": dist.Laplace(0.0, 0.05),
    "positive": dist.HalfNormal(0.1),
    "bounded": dist.Uniform(-0.3, 0.3),
    "correlated": dist.MultivariateNormal(np.zeros(10), 0.005 * (1 + np.eye(10))),
}


@pytest.mark.parametrize("name", cases(USER_PRIORS, ["positive"]))
def test_a_numpyro_prior_agrees_with_nuts(name):
    prior, x, y = USER_PRIORS[name], stats.zscore(DATA.values[:-1]), DATA["growth"].values[1:]

    def model():
        slopes = numpyro.sample("slopes", prior if prior.event_shape else prior.expand([10]))
        mean = numpyro.deterministic(
            "mean", numpyro.sample("level", dist.Normal(0, 10)) + x @ slopes
        )
        scale = 1 / numpyro.sample("precision", dist.Gamma(0.01, 0.01))
        numpyro.sample("y", dist.AsymmetricLaplaceQuantile(mean, scale, 0.2), obs=stats.zscore(y))

    with jax.enable_x64(True):
        nuts = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=400, num_samples=1500, progress_bar=False
        )
        nuts.run(jax.random.key(0))
        draws = y.mean() + y.std() * np.asarray(nuts.get_samples()["mean"])
    found = fit(DATA, prior, levels=[0.2], settings={"clip": None}).quantiles()[0.2]
    assert root_mean_square((found - draws.mean(axis=0)) / draws.std(axis=0)) < 0.5


def test_stochastic_gradients_cope_with_more_correlated_predictors_than_rows():
    """A normal prior is also a Minnesota prior on basis functions, which the sampler takes."""
    from nlmacro.models.qr import estimation
    from nlmacro.models.qr.padding import Padded
    from nlmacro.models.qr.priors import Fixed
    from nlmacro.models.qr.regression import Part
    from nlmacro.runtime.runner import Schedule

    data = panel(60, 100)
    data.iloc[:, 2:] += data[["stress"]].to_numpy()
    found = unconverged(data, dist.Normal(0, 0.05), levels=[0.2], settings={"clip": None})
    x, y = stats.zscore(data.values[:-1]), data["growth"].values[1:]
    parts = [Part.intercept(60), Part.pooled(x.T, Fixed(np.array([0.05**2])))]
    drawn = estimation.by_sampling(
        Padded.of(stats.zscore(y), parts, False), [0.2], Schedule(2000, 200, 1, 2, 0), False
    )
    draws = y.mean() + y.std() * drawn["coefficients"].reshape(4000, -1) @ sm.add_constant(x).T
    assert found.summary()["converged"].all()
    assert root_mean_square((found.quantiles()[0.2] - draws.mean(axis=0)) / draws.std(axis=0)) < 0.5

"""Reordering or rescaling the variables changes the posterior only as it should."""

import numpy as np
import pytest

import nlmacro as nm
from tests.montecarlo import assert_same_mean, cases
from tests.processes import NAMES, linear_data, quick_fit

ANY_ORDER = {
    "bart": nm.BARTVAR(lags=2, trees=20),
    "bart and minnesota": nm.BARTVAR(2, 20, linear="minnesota"),
    "bart and horseshoe, constant": nm.BARTVAR(2, 20, "constant", linear="horseshoe"),
    "horseshoe": nm.BVAR(2),
    "minnesota, constant": nm.BVAR(2, "minnesota", "constant"),
    "st": nm.STVAR(2, nm.Transition("rate")),
}
# These have triangular errors, whose prior depends on the order.
MODELS = ANY_ORDER | {
    "bart and minnesota, stochastic": nm.BARTVAR(2, 20, "stochastic", linear="minnesota"),
    "gp and minnesota": nm.GPVAR(2, linear="minnesota"),
    "gp and horseshoe, constant": nm.GPVAR(2, "constant", linear="horseshoe"),
}
QUICK = ["minnesota, constant"]


@pytest.mark.parametrize("name", cases(MODELS, QUICK))
def test_units_change_nothing_but_units(name):
    y, scale, shift = linear_data(), np.array([1e-6, 1e12, 3.0]), np.array([1e-4, -4e12, 1e3])
    plain, rescaled = quick_fit(MODELS[name], y), quick_fit(MODELS[name], y * scale + shift)
    path = np.array([1.0, 2.0])

    def results(fit, scale, shift):
        scenario = nm.Scenario().fix("output", path * scale[0] + shift[0])
        scenario = scenario.fix("prices", path * scale[1] + shift[1])
        return [
            (fit.fitted() - shift) / scale,
            fit.covariance() / np.outer(scale, scale),
            (fit.forecast(3, scenario, "recursive").draws - shift) / scale,
            fit.girf(nm.Cholesky("prices"), horizon=3).draws / scale,
        ]

    expected = results(plain, np.ones(3), np.zeros(3))
    for found, wanted in zip(results(rescaled, scale, shift), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ANY_ORDER)
def test_the_order_of_the_variables_does_not_matter(name):
    def chain_means(y, seed):
        fit = quick_fit(MODELS[name], y, draws=40, warmup=300, thin=5, chains=60, seed=seed)
        fitted = fit.fitted().sel(variable=NAMES)[:, :, ::10]
        covariance = fit.posterior["covariance"].sel(variable=NAMES, variable_2=NAMES)
        return np.hstack([a.mean("draw").values.reshape(60, -1) for a in (fitted, covariance)])

    y = linear_data()
    assert_same_mean(chain_means(y, 0), chain_means(y[NAMES[::-1]], 1))


@pytest.mark.parametrize("name", cases(MODELS, QUICK))
def test_a_second_fit_of_the_same_shape_does_not_compile(name, compilations):
    quick_fit(MODELS[name], linear_data(), draws=8, warmup=4)
    compilations.clear()
    quick_fit(MODELS[name], linear_data(seed=1), draws=8, warmup=4, seed=1)
    assert not compilations

"""In a notebook, the globals that a user's function reads change from one fit to the next."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import nlmacro as nm
from tests.processes import COVARIANCE, linear_data, quick_fit

Y = linear_data(40)


def test_each_fit_keeps_the_mean_as_it_was():
    settings = {"gain": 0.5}

    def mean(params, lags):
        return settings["gain"] * lags[0]

    first = nm.from_draws(mean, None, COVARIANCE[None], Y, 1)
    settings["gain"] = 0.25
    second = nm.from_draws(mean, None, COVARIANCE[None], Y, 1)
    np.testing.assert_allclose(first.fitted()[0, 0], 0.5 * Y[:-1])
    np.testing.assert_allclose(second.fitted()[0, 0], 0.25 * Y[:-1])


@pytest.mark.long
def test_a_changed_prior_is_sampled():
    settings = {"centre": 0.0}

    def priors():
        numpyro.sample("gain", dist.Uniform(settings["centre"] - 0.1, settings["centre"] + 0.1))

    model = nm.NumPyroVAR(lambda params, lags: params["gain"] * lags[0], priors)
    for settings["centre"] in (0.0, 0.7):
        gain = quick_fit(model, Y[["output"]]).posterior["gain"]
        assert (abs(gain - settings["centre"]) < 0.1).all()


def test_a_mean_that_turns_to_another_parameter_is_compiled_anew():
    chosen, draws = {}, {"a": np.full(2, 0.9), "b": np.full(2, 0.1)}

    def mean(params, lags):
        return params[chosen["name"]] * lags[0]

    for chosen["name"], gain in draws.items():
        fit = nm.from_draws(mean, draws, np.stack([COVARIANCE] * 2), Y, 1)
        np.testing.assert_allclose(fit.fitted()[0, 0], gain[0] * Y[:-1])

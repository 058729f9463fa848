"""A backtest pads its VARs' samples, so that origins share compiled code. That must not show."""

import warnings

import arviz
import numpy as np
import pytest

import nlmacro as nm
from tests.evaluation.test_backtest import own_mean, own_priors
from tests.montecarlo import cases, critical
from tests.processes import linear_data

Y = linear_data(80)
# Padding repeats the last row, so any weight on it shows.
Y.iloc[68] += 3
SAME_DRAWS = {
    "bart": nm.BARTVAR(2, 20, cutpoints="quantiles"),
    "bvar": nm.BVAR(2, "minnesota"),
    "st": nm.STVAR(2, nm.Transition("output")),
    "numpyro": nm.NumPyroVAR(own_mean, own_priors, 2, "outlier"),
}
# Their volatility's HMC step moves a longer path, so only the distributions agree.
SAME_POSTERIOR = {"bvar-sv": nm.BVAR(2, "minnesota", "stochastic"), "gp": nm.GPVAR(2)}


def fit(model, round_to, rows=69, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmacroWarning)
        return model._fit_quietly(Y[:rows], 0, options, round_to)


def assert_nothing_compiles(model, compilations, **options):
    fit(model, 32, 70, **options).forecast(2)
    compilations.clear()
    fit(model, 32, 79, **options).forecast(2)
    assert not compilations


@pytest.mark.parametrize("name", cases(SAME_DRAWS, ["bvar"]))
def test_padding_changes_no_draw(name, compilations):
    short = {"draws": 8, "warmup": 4}
    plain, padded = (fit(SAME_DRAWS[name], round_to, **short) for round_to in (1, 32))
    np.testing.assert_allclose(padded.forecast(2).draws, plain.forecast(2).draws, atol=1e-4)
    np.testing.assert_allclose(padded.covariance(), plain.covariance(), atol=1e-4)
    assert_nothing_compiles(SAME_DRAWS[name], compilations, **short)


@pytest.mark.long
@pytest.mark.parametrize("name", SAME_POSTERIOR)
def test_padding_changes_no_distribution(name, compilations):
    def means_and_errors(round_to):
        found = fit(SAME_POSTERIOR[name], round_to, draws=1000, thin=10)
        posterior, paths = found.posterior, found.forecast(1).draws.values.reshape(2, 1000, -1)
        parts = [posterior[f"volatility_{n}"] for n in ("level", "persistence", "variance")]
        parts += [posterior["log_variance"][:, :, -1], found.fitted()[:, :, -1], paths, abs(paths)]
        values = np.dstack([*parts, np.log(np.diagonal(posterior["covariance"], 0, 2, 3))])
        errors = [arviz.mcse(values[..., at]).item() for at in range(values.shape[-1])]
        return values.mean(axis=(0, 1)), np.array(errors)

    (plain, plain_se), (padded, padded_se) = map(means_and_errors, (1, 32))
    assert np.abs((padded - plain) / np.hypot(plain_se, padded_se)).max() < critical(len(plain))
    assert_nothing_compiles(SAME_POSTERIOR[name], compilations, draws=8, warmup=4)

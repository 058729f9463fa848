"""Long-run restrictions, against Blanchard and Quah's closed form."""

import numpy as np
import pytest

import nlmacro as nm
from tests import processes
from tests.processes import COVARIANCE, INTERCEPT, LAGS, NAMES, linear_data
from tests.simulation.answers import known_bvar

Y = linear_data()


@pytest.mark.parametrize("make", [known_bvar, processes.linear_fit], ids=["bvar", "user's"])
def test_the_long_run_effects_are_a_cholesky_factor(make):
    fit, order = make(Y, INTERCEPT, LAGS, COVARIANCE), [2, 0, 1]
    total = np.linalg.inv(np.eye(3) - LAGS.sum(axis=0))[order]
    effects = np.linalg.cholesky(total @ COVARIANCE @ total.T)
    shocks = [nm.LongRun(NAMES[at], order=["rate", "output"]) for at in order]
    draws = fit.girf(shocks, horizon=150, histories=Y.index[-1:], paths=20).draws.values[0, :, 0]
    np.testing.assert_allclose(draws[:, 0].T, np.linalg.solve(total, effects), atol=1e-9)
    np.testing.assert_allclose(draws.sum(axis=1).T[order], effects, atol=1e-6)


def test_it_is_refused_where_there_is_no_long_run():
    with pytest.raises(nm.InputError, match="long run does not exist"):
        known_bvar(Y, INTERCEPT, np.stack([np.eye(3), *0 * LAGS[1:]]), COVARIANCE).girf(
            nm.LongRun("output")
        )
    with pytest.raises(nm.InputError, match="needs a linear mean"):
        processes.threshold_fit(processes.threshold_data()).girf(nm.LongRun("stress"))

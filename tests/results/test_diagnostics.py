import warnings

import numpy as np
import pytest

import nlmacro as nm
from nlmacro.results import diagnostics
from tests.processes import linear_data, quick_fit

Y = linear_data()


@pytest.fixture(scope="module")
def fit():
    return nm.BVAR(2).fit(Y, progress=False)  # any warning would be an error


def test_the_summary_agrees_with_arviz_on_the_export(fit):
    arviz, exported = diagnostics._arviz(), fit.to_arviz()
    found = fit.summary().loc["fitted value", "rate, 2009Q4"]
    at = {"variable": "rate", "time": "2009Q4"}
    assert found["ess"] == pytest.approx(
        float(arviz.ess(exported, var_names=["fitted"])["fitted"].sel(at))
    )
    assert found["r_hat"] == pytest.approx(
        float(arviz.rhat(exported, var_names=["fitted"])["fitted"].sel(at))
    )
    np.testing.assert_array_equal(exported["observed_data"]["y"], Y.iloc[2:])


def test_short_chains_get_one_warning_at_the_users_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nm.BVAR(2).fit(Y, draws=20, warmup=0, progress=False)
    (warning,) = caught
    assert warning.category is nm.ConvergenceWarning
    assert warning.filename == __file__
    assert "R-hat" in str(warning.message)


def test_one_variable_on_which_chains_disagree_is_named(fit):
    posterior = fit.posterior.copy(deep=True)
    posterior["intercept"][1, :, 2] += 1
    with pytest.warns(nm.ConvergenceWarning, match="fitted value: rate"):
        nm.Fit(fit.model, fit._sample, posterior)._diagnose()


def test_one_chain_is_judged_by_its_halves():
    assert quick_fit(nm.BVAR(2), Y, chains=1).summary()["r_hat"].between(0.9, 2).all()


def test_too_few_draws_cannot_pass_as_converged():
    with pytest.warns(nm.ConvergenceWarning, match="too few draws"):
        nm.BVAR(2).fit(Y, draws=3, warmup=0, progress=False)

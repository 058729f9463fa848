import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import nlmacro as nm
from nlmacro.fit import diagnostics
from nlmacro.fit.export import import_arviz
from nlmacro.sampling.convergence import ess_and_r_hat
from tests.montecarlo import critical, z_scores
from tests.processes import linear_data, quick_fit

Y = linear_data()


@pytest.fixture(scope="module")
def fit():
    return nm.BVAR(2).fit(Y, progress=False)  # any warning would be an error


def test_the_summary_agrees_with_arviz_on_the_export(fit):
    arviz, exported = import_arviz(), fit.to_arviz(dimension="series")
    found = fit.summary().loc["fitted value", "rate, 2009Q4"]
    at = {"series": "rate", "time": "2009Q4"}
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
    assert "until_converged=True" in str(warning.message)


def test_the_papers_forest_is_told_of_the_linear_term():
    with pytest.warns(nm.ConvergenceWarning, match="set linear='minnesota'"):
        nm.BARTVAR(2, 20).fit(Y, draws=20, warmup=0, progress=False)


def tampered(fit, name, change):
    posterior = fit.posterior.copy(deep=True)
    change(posterior[name].to_numpy()[1])
    return nm.Fit(fit.model, fit._sample, posterior)


def test_one_variable_on_which_chains_disagree_is_named(fit):
    apart = tampered(fit, "intercept", lambda chain: chain[:, 2].__iadd__(1))
    assert fit.converged
    assert not apart.converged
    assert "fitted value: rate" in diagnostics.failure(apart.summary())
    assert "have not converged" in repr(apart)


def table(counts):
    """By kind: how many quantities are good, and how many are poor."""
    rows = [(kind, ess) for kind, both in counts.items() for ess in np.repeat([900, 60], both)]
    index = pd.MultiIndex.from_tuples([(kind, str(at)) for at, (kind, _) in enumerate(rows)])
    return pd.DataFrame({"ess": [ess for _, ess in rows], "r_hat": 1.0}, index).rename_axis(
        ["quantity", "of"]
    )


@pytest.mark.parametrize(
    ("counts", "passes"),
    [
        ({"fitted value": (95, 5), "coefficient": (950, 50), "nonlinear share": (20, 0)}, True),
        ({"fitted value": (94, 6), "coefficient": (1000, 0), "nonlinear share": (20, 0)}, False),
        ({"fitted value": (1000, 0), "coefficient": (18, 2)}, False),
        ({"fitted value": (95, 5), "nonlinear share": (19, 1)}, False),
    ],
)
def test_good_quantities_of_one_kind_do_not_excuse_another(counts, passes):
    assert (diagnostics.failure(table(counts)) is None) == passes


@pytest.mark.parametrize("shape", [(2, 1000), (4, 101), (3, 9)])
def test_effective_sizes_and_r_hats_are_those_of_arviz(shape):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((*shape, 40))
    values = np.stack(
        [
            lfilter([1], [1, -r], noise[..., at])
            for at, r in enumerate(np.linspace(-0.6, 0.999, 40))
        ],
        -1,
    )
    values[..., ::4], values[0, :, 1::4] = values[..., ::4].round(), 3 * values[0, :, 1::4] + 1
    arviz, draws = import_arviz(), xr.Dataset({"x": (("chain", "draw", "at"), values)})
    ess, r_hat = ess_and_r_hat(values)
    np.testing.assert_allclose(ess, arviz.ess(draws)["x"])
    np.testing.assert_allclose(r_hat, arviz.rhat(draws)["x"])


def test_one_chain_is_judged_by_its_halves(fit):
    alone = fit.posterior.isel(chain=[0]).copy(deep=True)
    assert nm.Fit(fit.model, fit._sample, alone).converged
    alone["intercept"][0, 500:, 2] += 1
    assert not nm.Fit(fit.model, fit._sample, alone).converged


def test_chains_start_apart():
    """After one sweep, the shrinkage still shows on which side each chain began."""
    scales = quick_fit(nm.BVAR(2), Y, draws=1, warmup=0, chains=300).posterior["global_scale"]
    assert z_scores(np.log(scales.values[::2, 0] / scales.values[1::2, 0]), 0.0) > critical(1)


def test_too_few_draws_cannot_pass_as_converged():
    with pytest.warns(nm.ConvergenceWarning, match="too few draws"):
        nm.BVAR(2).fit(Y, draws=3, warmup=0, progress=False)

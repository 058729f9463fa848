import warnings

import pytest
import xarray as xr

import nlmacro as nm
from tests.evaluation.test_backtest import own_mean, own_priors
from tests.montecarlo import cases
from tests.processes import linear_data, quick_fit

Y = linear_data()
MODELS = {
    "bvar": nm.BVAR(2),
    "bart": nm.BARTVAR(2, 20),
    "recommended bart": nm.BARTVAR(2, 20, linear="minnesota"),
    "gp": nm.GPVAR(2),
    "recommended gp": nm.GPVAR(2, linear="minnesota"),
    "st": nm.STVAR(2, nm.Transition("rate")),
    "numpyro": nm.NumPyroVAR(own_mean, own_priors),
}


@pytest.mark.parametrize("name", cases(MODELS, ["bart", "recommended gp"]))
def test_at_the_cap_it_warns_and_is_a_fit_with_more_thinning(name):
    """Twenty draws can never pass."""
    short = {"draws": 10, "warmup": 40, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = MODELS[name].fit(Y, **short, until_converged=True, max_sweeps=40 + 79)
    assert any("raise `max_sweeps`" in str(warning.message) for warning in caught)
    assert not fit.converged
    xr.testing.assert_identical(
        fit.posterior, quick_fit(MODELS[name], Y, **short, thin=4).posterior
    )


@pytest.mark.optimised
def test_it_stops_at_the_first_length_that_passes_also_from_a_checkpoint(tmp_path):
    model, options = MODELS["bart"], {"draws": 400, "warmup": 100, "progress": False}
    assert not quick_fit(model, Y, **options, checkpoint=tmp_path).converged
    fit = model.fit(Y, **options, until_converged=True, checkpoint=tmp_path)
    assert fit.converged
    thin = fit.posterior.attrs["thin"]
    xr.testing.assert_identical(fit.posterior, model.fit(Y, **options, thin=thin).posterior)
    assert not quick_fit(model, Y, **options, thin=thin // 2).converged
    fit.save(tmp_path / "fit.nc")
    assert nm.load(tmp_path / "fit.nc").converged


def test_a_study_can_ask_for_it(tmp_path):
    from nlmacro.cli.main import main

    Y.to_csv(tmp_path / "y.csv")
    keys = "type = 'BARTVAR'\nlags = 2\ntrees = 20\ndraws = 10\nwarmup = 0\nuntil_converged = true"
    study = tmp_path / "study.toml"
    study.write_text(f"data.file = 'y.csv'\n[models.a]\n{keys}\nmax_sweeps = 80")
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 0
    assert nm.load(tmp_path / "out" / "fit.nc").posterior.attrs["thin"] == 8
    study.write_text(f"data.file = 'y.csv'\n[models.a]\n{keys}\nmax_sweeps = 5")
    assert main(["run", str(study), "--check"]) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until_converged": "yes"}, "`until_converged` must be True or False"),
        ({"max_sweeps": 5000}, "is the cap of `until_converged=True`"),
        ({"until_converged": True, "max_sweeps": 1999}, "`max_sweeps` .* at least 2000"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.BVAR(2).fit(Y, **options)

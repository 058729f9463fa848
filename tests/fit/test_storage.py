import json
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import nlmacro as nm
from tests.montecarlo import cases, critical
from tests.processes import COVARIANCE, linear_data, linear_fit, quick_fit, var_mean

Y = linear_data()


@pytest.mark.long
def test_a_new_process_on_one_core_gives_identical_forecasts(tmp_path):
    fit = quick_fit(nm.BARTVAR(2, 20, linear="minnesota"), Y)
    fit.save(tmp_path / "fit.nc")
    script = (
        "import os\n"
        "if hasattr(os, 'sched_setaffinity'):\n"
        "    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "import jax, numpy, nlmacro\n"
        "jax.config.update('jax_enable_compilation_cache', False)\n"  # it must compile its own
        "numpy.save('paths.npy', nlmacro.load('fit.nc').forecast(4, seed=3).draws)\n"
        "assert not jax.config.jax_enable_x64\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    np.testing.assert_array_equal(np.load(tmp_path / "paths.npy"), fit.forecast(4, seed=3).draws)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1959-02", periods=120, freq="M"),
        pd.period_range("2001Q2", periods=120, freq="Q-MAR"),
        pd.period_range("2001-01-05", periods=120, freq="W-FRI"),
        pd.RangeIndex(7, 127),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_and_units_survive(index, tmp_path):
    y = nm.transform(Y.set_axis(["€/$", "a b", "variable"], axis=1), "level").set_axis(index)
    linear_fit(y).save(tmp_path / "fit.nc")
    data = nm.load(tmp_path / "fit.nc", mean=var_mean).data
    pd.testing.assert_frame_equal(data, y, check_names=False)
    assert data.attrs == y.attrs


class Pair(NamedTuple):
    gain: np.ndarray
    rest: dict


def test_a_users_function_is_not_saved_but_asked_for(tmp_path):
    def mean(params, lags):
        return (
            params.gain * lags[0] + params.rest["a/b"][0] + params.rest["a/b"][1][params.rest["i"]]
        )

    params = Pair(np.array([0.5]), {"a/b": [np.ones((1, 3)), np.eye(3)[None]], "i": np.array([2])})
    fit = nm.from_draws(mean, params, COVARIANCE[None], Y, 1)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(nm.InputError, match=r"mean=\.\.\."):
        nm.load(tmp_path / "fit.nc")
    fitted = nm.load(tmp_path / "fit.nc", mean=mean).fitted()
    np.testing.assert_allclose(fitted[0, 0], 0.5 * Y.iloc[:-1] + [1, 1, 2])


def test_another_function_is_noticed_on_loading(tmp_path):
    linear_fit(Y).save(tmp_path / "fit.nc")
    with pytest.warns(nm.ModelWarning, match="other fitted values"):
        nm.load(tmp_path / "fit.nc", mean=lambda params, lags: var_mean(params, lags[::-1]))


def test_a_fit_of_a_users_function_can_be_pickled():
    fit = linear_fit(Y)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).fitted(), fit.fitted())


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["nlmacro_format"] = 99


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format version 99.*Upgrade"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "damaged"),
        (lambda path: path.write_text("date,x"), "not a saved fit"),
        (lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"), "no nlmacro format"),
        (lambda path: path.unlink(), "no file"),
    ],
)
def test_other_files_are_refused(spoil, message, tmp_path):
    linear_fit(Y).save(tmp_path / "fit.nc")
    spoil(tmp_path / "fit.nc")
    with pytest.raises(nm.InputError, match=message):
        nm.load(tmp_path / "fit.nc", mean=var_mean)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(nm.InputError, match="nowhere does not exist"):
        linear_fit(Y).save(tmp_path / "nowhere" / "fit.nc")


@pytest.mark.parametrize("name", ["bartvar", "bvar"])
def test_files_of_format_1_keep_their_meaning(name):
    """Users hold files like these, so they are never made again."""
    path = Path(__file__).parent / "format_1" / name
    fitted = nm.load(path.with_suffix(".nc")).quantiles(0.5)
    np.testing.assert_allclose(fitted[0.5], pd.read_csv(path.with_suffix(".csv"))["0.5"], atol=1e-5)


def tanh_mean(params, lags):
    return params["slope"] * jnp.tanh(lags[0])


@pytest.mark.parametrize("name", ["gpvar", "bvar", "numpyro"])
def test_files_of_format_2_keep_their_meaning(name):
    """Each has a ragged last row. The density ties every stored parameter to its meaning."""
    folder = Path(__file__).parent / "format_2"
    fit = nm.load(folder / f"{name}.nc", mean=tanh_mean if name == "numpyro" else None)
    expected = json.loads((folder / "expected.json").read_text())[name]
    assert float(fit.covariance().sum()) == pytest.approx(expected["covariance"], rel=1e-6)
    assert (fit.forecast(1).draws.sel(variable="output") == 0.5).all()
    if name != "numpyro":
        draw = {name: values.to_numpy()[0, 0] for name, values in fit.posterior.items()}
        with jax.enable_x64(True):
            found = jax.jit(fit.model.log_density(fit.data))(draw)
        assert float(found) == pytest.approx(expected["log_density"], abs=1e-4)


@pytest.mark.parametrize(
    "name", ["stvar", "quantiles_gp", "quantiles_spline", "quantiles_cubic", "abg"]
)
def test_later_models_of_format_2_keep_their_meaning(name):
    """A quantile regression's features are rebuilt from its data, so their rules are fixed."""
    folder = Path(__file__).parent / "format_2"
    found = nm.load(folder / f"{name}.nc").quantiles(0.5)[0.5]
    expected = json.loads((folder / "medians.json").read_text())[name]
    np.testing.assert_allclose(found[::5], expected, atol=1e-5)


def test_a_saved_function_of_the_users_keeps_its_draws():
    fit = nm.load(Path(__file__).parent / "format_2" / "from_draws.nc", mean=tanh_mean)
    np.testing.assert_allclose(fit.fitted()[0, 1], 0.75 * np.tanh(fit.data[:-1]))


@pytest.mark.parametrize("name", ["bartvar", "bvar", "gpvar"])
def test_files_of_format_2_give_the_paths_that_they_gave_then(name):
    """Where particles are needed, only their distribution is kept: see the next test."""
    folder = Path(__file__).parent / "format_2"
    fit = nm.load(folder / f"{name}.nc")
    file, method = ("paths.json", "joint") if name == "bartvar" else ("recursive.json", "recursive")
    found = fit.forecast(3, method=method, draws=4, seed=7).draws
    np.testing.assert_allclose(found, json.loads((folder / file).read_text())[name], 0, 1e-4)


@pytest.mark.optimised
@pytest.mark.parametrize("name", cases(["bvar", "gpvar"], []))
def test_files_of_format_2_give_the_nowcasts_that_they_gave_then(name):
    folder = Path(__file__).parent / "format_2"
    forecast = nm.load(folder / f"{name}.nc").forecast(3, draws=4000)
    then, its_error = np.array(json.loads((folder / "nowcasts.json").read_text())[name])
    gaps = (forecast.quantiles([0.1, 0.5, 0.9]) - then).to_numpy()[its_error > 0]
    # Both use the same posterior draws. The error is that of the simulation, over 20 seeds.
    bound = stats.t.isf(stats.norm.sf(critical(gaps.size)), 19)
    assert np.abs(gaps / its_error[its_error > 0]).max() < 2**0.5 * bound


@pytest.mark.parametrize("name", ["bartvar", "gpvar"])
def test_files_of_format_3_give_the_paths_that_they_gave_then(name):
    """Both have a linear term and stochastic volatility."""
    folder = Path(__file__).parent / "format_3"
    found = nm.load(folder / f"{name}.nc").forecast(3, draws=4, seed=7).draws
    expected = json.loads((folder / "paths.json").read_text())[name]
    np.testing.assert_allclose(found, expected, 0, 1e-4)


def test_a_benchmark_of_format_3_keeps_its_series():
    fit = nm.load(Path(__file__).parent / "format_3" / "autoregression.nc")
    expected = nm.Autoregression(1).fit(Y["rate"][:30]).predict().quantiles()
    pd.testing.assert_frame_equal(fit.predict().quantiles(), expected)

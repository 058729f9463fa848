"""Real processes are killed, interrupted and run out of disk. Nothing may be lost."""

import contextlib
import resource
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import nlmacro as nm
from nlmacro.runtime import checkpoint, runner
from nlmacro.runtime.checkpoint import Checkpoint
from tests.evaluation.test_backtest import own_mean, own_priors
from tests.montecarlo import cases
from tests.processes import linear_data, linear_fit, quick_fit, var_mean
from tests.runtime.test_runner import run as run_walk

Y = linear_data()
MODELS = {
    "bart": (nm.BARTVAR(2, 20), {"thin": 60}),
    "bart and minnesota": (nm.BARTVAR(2, 20, linear="minnesota"), {"draws": 60, "warmup": 20}),
    "bart and horseshoe": (nm.BARTVAR(2, 20, "stochastic", linear="horseshoe"), {"thin": 30}),
    "bvar": (nm.BVAR(2, "minnesota"), {"thin": 8}),
    "gp": (nm.GPVAR(2), {"thin": 30}),
    "gp and minnesota": (nm.GPVAR(2, linear="minnesota"), {"thin": 30}),
    "st": (nm.STVAR(2, nm.Transition("rate")), {"thin": 100}),
    "numpyro": (nm.NumPyroVAR(own_mean, own_priors), {"thin": 30}),
    "qr": (nm.QuantileRegression("rate", 1, [0.1, 0.9]), {"method": "mcmc", "thin": 100}),
}


def fit(name, data=Y, **options):
    model, usual = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        warnings.simplefilter("ignore", nm.ModelWarning)
        return model.fit(data, **{"draws": 300, "warmup": 100, "progress": False} | usual | options)


@contextlib.contextmanager
def child(code, until):
    """A process that runs the code, once it has got so far."""
    command = [sys.executable, "-c", f"from tests.runtime.test_faults import *\n{code}"]
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[2], stderr=subprocess.PIPE
    ) as process:
        try:
            while not until():
                assert process.poll() is None, process.stderr.read().decode()
                time.sleep(0.002)
            yield process
        finally:
            process.kill()


@pytest.fixture
def sweeps(monkeypatch):
    """How many each chunk really ran."""
    counts, original = [], runner.Schedule.next_chunk

    def counted(*arguments):
        count, gap, kept = original(*arguments)
        counts.append(count * gap)
        return count, gap, kept

    monkeypatch.setattr(runner.Schedule, "next_chunk", counted)
    return counts


def save_every_sweep():
    """So that even a short fit is far from its end when it has saved some draws."""
    runner.CHUNK_SECONDS, checkpoint.SECONDS = 0.0, (0, 0)


@pytest.mark.parametrize("name", cases(MODELS, ["bvar"]))
def test_a_killed_fit_resumes_with_the_draws_of_an_unbroken_one(name, tmp_path, sweeps):
    def has_saved_draws():
        return len(list(tmp_path.glob("chain-*"))) > 3

    code = f"save_every_sweep(); fit({name!r}, checkpoint={str(tmp_path)!r})"
    with child(code, has_saved_draws) as process:
        process.kill()
    resumed, left = fit(name, checkpoint=tmp_path), sum(sweeps)
    xr.testing.assert_identical(resumed.posterior, fit(name).posterior)
    assert 0 < left < sum(sweeps) - left


def test_chains_resume_from_any_moment(tmp_path, monkeypatch):
    """Each run fails one write later than the last, as a kill between two files would."""
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "SECONDS", (0, 0))
    short, write = {"draws": 4, "warmup": 3, "thin": 2, "chains": 1}, checkpoint._write
    expected = run_walk(**short)["x"]
    for writes in range(11 + 4):
        lives = list(range(writes))
        monkeypatch.setattr(checkpoint, "_write", lambda *a, n=lives: [n.pop(), write(*a)])
        with pytest.raises(IndexError, match="pop from empty list"):
            run_walk(**short, checkpoint=Checkpoint(tmp_path / str(writes), {}))
        monkeypatch.setattr(checkpoint, "_write", write)
        found = run_walk(**short, checkpoint=Checkpoint(tmp_path / str(writes), {}))
        np.testing.assert_array_equal(found["x"], expected)


@pytest.mark.long
def test_ctrl_c_is_answered_and_keeps_the_finished_sweeps(tmp_path):
    """The fit would run for days, and its first draw alone for hours."""
    code = f"fit('bvar', thin=10**8, checkpoint={str(tmp_path)!r})"
    with child(code, (tmp_path / "chain-0.npz").exists) as process:
        before = np.load(tmp_path / "chain-0.npz")["done"]
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
    assert np.load(tmp_path / "chain-0.npz")["done"] > before


def test_a_checkpoint_of_another_fit_is_refused_and_left_whole(tmp_path, sweeps):
    short = {"draws": 20, "thin": 1, "checkpoint": tmp_path}
    first = fit("bvar", **short)
    for other, cause in [
        ({"data": Y + 1e-9}, "data"),
        ({"seed": 1, "warmup": 5}, "warmup and seed"),
        ({"name": "bart"}, "settings"),
    ]:
        with pytest.raises(nm.InputError, match=f"with other {cause}"):
            fit(**{"name": "bvar"} | short | other)
    sweeps.clear()
    xr.testing.assert_identical(fit("bvar", **short).posterior, first.posterior)
    assert not sweeps
    (path := next(tmp_path.glob("chain-0-*"))).write_bytes(path.read_bytes()[:-99])
    with pytest.warns(nm.NlmacroWarning, match="damaged"):
        xr.testing.assert_identical(fit("bvar", **short).posterior, first.posterior)


@pytest.mark.long
def test_a_checkpoint_of_other_code_is_refused(tmp_path):
    def wider():
        numpyro.sample("slope", dist.Normal(0, 1.01))

    quick_fit(nm.NumPyroVAR(own_mean, own_priors), Y, checkpoint=tmp_path)
    with pytest.raises(nm.InputError, match="other code"):
        quick_fit(nm.NumPyroVAR(own_mean, wider), Y, checkpoint=tmp_path)


def large_fit():
    params = {"intercept": np.zeros((20_000, 3)), "lags": np.zeros((20_000, 30, 3, 3))}
    return nm.from_draws(var_mean, params, np.tile(np.eye(3), (20_000, 1, 1)), Y, 30)


def test_a_kill_during_a_save_leaves_the_earlier_file_whole(tmp_path):
    linear_fit(Y).save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    with child(
        f"large_fit().save({str(path)!r})", lambda: any(tmp_path.glob(".*.part"))
    ) as process:
        process.kill()
    assert path.read_bytes() == before


def with_little_disk(folder):
    """The system refuses to write more, as it does on a full disk."""
    large = large_fit()
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    with pytest.warns(nm.NlmacroWarning, match="checkpoint is out of date"):
        draws = run_walk(checkpoint=Checkpoint(Path(folder, "chains"), {}))
    np.testing.assert_array_equal(draws["x"], run_walk()["x"])
    with pytest.raises(OSError, match="too large"):
        large.save(Path(folder, "fit.nc"))


def test_a_full_disk_costs_neither_the_fit_nor_the_earlier_file(tmp_path):
    linear_fit(Y).save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    with child(f"with_little_disk({str(tmp_path)!r})", lambda: True) as process:
        assert process.wait() == 0, process.stderr.read().decode()
    assert path.read_bytes() == before
    assert not list(tmp_path.rglob(".*.part"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file.attrs.modify("model", '{"name": "os.system", "settings": {}}'),
        lambda file: file.attrs.modify("model", "[1]"),
        lambda file: file.__delitem__("posterior/covariance"),
        lambda file: file["data"].attrs.modify("labels", "{}"),
    ],
)
def test_a_file_that_was_tampered_with_is_refused(spoil, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes((Path(__file__).parents[1] / "fit/format_2/bvar.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(nm.InputError, match=r"fit\.nc"):
        nm.load(path)


def test_a_pickle_is_never_run(tmp_path):
    (tmp_path / "fit.nc").write_text(f"cos\nmkdir\n(V{tmp_path / 'ran'}\ntR.")
    with pytest.raises(nm.InputError, match="not a saved fit"):
        nm.load(tmp_path / "fit.nc")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "ask",
    [
        lambda _: nm.BARTVAR(trees=10**10).fit(Y),
        lambda _: nm.BVAR().fit(Y, draws=10**11),
        lambda _: nm.STVAR(2, nm.Transition("rate")).fit(Y, chains=10**9),
        lambda _: nm.GPVAR().fit(np.ones((200_000, 1))),
        lambda _: nm.QuantileRegression("data1", basis="gp").fit(np.ones((200_000, 1))),
        lambda fit: fit.forecast(10**12),
        lambda fit: fit.forecast(draws=10**12),
        lambda fit: fit.forecast(4, nm.Scenario().fix("rate", 1), particles=10**12),
        lambda fit: fit.girf(nm.Cholesky("rate"), draws=10**12),
        lambda fit: fit.girf(nm.Cholesky("rate"), paths=10**12),
        lambda fit: fit.variance_decomposition(horizon=10**12),
    ],
)
def test_work_beyond_the_memory_is_refused_before_it_is_allocated(ask):
    small = linear_fit(Y)
    tracemalloc.start()
    with pytest.raises(nm.InputError, match="GB"):
        ask(small)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6

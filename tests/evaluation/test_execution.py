import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.evaluation import execution
from tests.processes import linear_data

pytestmark = pytest.mark.optimised

Y = linear_data(64)
MODELS = {"ridge": nm.QuantileRegression("output"), "abg": nm.ABG("output", conditions="rate")}


def run(data=Y, **options):
    return nm.backtest(MODELS, data, "output", "1989Q1", progress=False, **options).quantiles()


@pytest.fixture(scope="module")
def serial():
    return run()


@pytest.fixture
def started(monkeypatch):
    """The jobs that are really run."""
    jobs, original = [], execution.run
    monkeypatch.setattr(execution, "run", lambda job: jobs.append(job) or original(job))
    return jobs


def test_threads_give_the_serial_results(serial):
    with ThreadPoolExecutor(3) as pool:
        pd.testing.assert_frame_equal(run(executor=pool), serial, check_exact=True)


def test_a_pool_that_was_shut_down_is_named():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(nm.InputError, match="after shutdown"):
        run(executor=pool)


def test_code_that_could_change_unseen_is_not_kept(tmp_path):
    class Own(nm.Autoregression):
        pass

    with pytest.warns(nm.ModelWarning, match="cannot keep it"):
        nm.backtest({"own": Own()}, Y, "rate", "1995Q1", checkpoint=tmp_path, progress=False)
    assert not list(tmp_path.iterdir())


def test_only_another_process_gives_up_reserving_a_gpu(monkeypatch):
    name, task = "XLA_PYTHON_CLIENT_PREALLOCATE", pickle.dumps(execution._Task(Witness()))
    monkeypatch.setattr(os, "environ", {})
    assert pickle.loads(task).job is None
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert pickle.loads(task).job == "false"
    os.environ[name] = "true"
    assert pickle.loads(task).job == "true"


class Witness:
    """It becomes the setting at the moment when a job's arrays would be unpickled."""

    def __reduce__(self):
        return os.getenv, ("XLA_PYTHON_CLIENT_PREALLOCATE",)


def test_a_pool_that_forks_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(nm.InputError, match="spawn"):
        run(executor=pool)


@pytest.mark.long
def test_a_dask_cluster_gives_the_serial_results_when_a_worker_is_killed(serial):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        processes, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
                time.sleep(0.05)
            time.sleep(1)
            killed.append(len(client.processing()[busy[0]]))
            os.kill(processes[busy[0]], signal.SIGKILL)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        found = run(executor=client)
    assert killed[0] > 0
    pd.testing.assert_frame_equal(found, serial, check_exact=True)


@pytest.mark.long
def test_a_killed_backtest_goes_on_from_its_checkpoint(serial, started, tmp_path):
    script = f"from tests.evaluation.test_execution import run; run(checkpoint={str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[2]) as process:
        while len(list(tmp_path.glob("*.json"))) < 6 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), serial, check_exact=True)
    assert 0 < sum(len(job.origins) for job in started) < 2 * 28

    started.clear()
    next(tmp_path.glob("*.json")).write_text("{")
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), serial, check_exact=True)
    assert len(started) == 1

    started.clear()
    revised = Y.copy()
    revised.iloc[-3, 0] += 1
    pd.testing.assert_frame_equal(run(revised, checkpoint=tmp_path), run(revised), check_exact=True)
    assert len(started) == (1 + 2) + (4 + 28)  # runs of the ridge, and origins of ABG

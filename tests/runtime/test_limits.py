"""Limits of clusters and containers, from fake files, and Ctrl-C as Windows delivers it."""

import _thread
import os
import threading
import time
from concurrent.futures import Future

import pytest

from nlmacro.errors import InputError
from nlmacro.evaluation.execution import finished
from nlmacro.runtime import limits, parallel
from nlmacro.runtime.memory import check_memory

GB, JOB = 2**30, "slurm/uid_1/job_7"
MACHINES = {
    "version 2, limited above the process": {
        "proc/self/cgroup": f"0::/{JOB}/step_0\n",
        f"sys/fs/cgroup/{JOB}/cpu.max": "250000 100000\n",
        f"sys/fs/cgroup/{JOB}/memory.max": f"{GB}\n",
        f"sys/fs/cgroup/{JOB}/step_0/cpu.max": "max 100000\n",
        f"sys/fs/cgroup/{JOB}/step_0/memory.max": "max\n",
    },
    "version 1": {
        "proc/self/cgroup": f"5:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n1:name=systemd:/\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        f"sys/fs/cgroup/cpu,cpuacct/{JOB}/cpu.cfs_quota_us": "150000\n",
        f"sys/fs/cgroup/cpu,cpuacct/{JOB}/cpu.cfs_period_us": "50000\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        f"sys/fs/cgroup/memory/{JOB}/memory.limit_in_bytes": f"{GB}\n",
    },
    "a container that sees its group as the root": {
        "proc/self/cgroup": "4:cpu:/docker/abc\n2:memory:/docker/abc\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "300000\n",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{GB}\n",
    },
    "Slurm by node": {
        "SLURM_CPUS_PER_TASK": "3",
        "SLURM_CPUS_ON_NODE": "12",
        "SLURM_MEM_PER_NODE": "1024",
    },
    "Slurm by core": {"SLURM_CPUS_ON_NODE": "3", "SLURM_MEM_PER_CPU": "341"},
}


@pytest.fixture
def large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize("name", MACHINES)
def test_limits_are_respected(name, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # which means all
    assert limits.core_count() == 64
    check_memory(1.1 * GB, "This", "")
    for place, content in MACHINES[name].items():
        if place.startswith("SLURM"):
            monkeypatch.setenv(place, content)
        else:
            (tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / place).write_text(content)
    assert limits.core_count() == 3
    check_memory(0.9 * GB, "This", "")
    with pytest.raises(InputError, match="memory"):
        check_memory(1.1 * GB, "This", "")


# `interrupt_main` only sets a flag, and wakes no wait. The jobs end by themselves much later.
def test_ctrl_c_ends_the_wait_for_threads():
    stop, stopped = threading.Event(), []

    def job(_):
        time.sleep(0.1)
        _thread.interrupt_main()
        stopped.append(stop.wait(20))

    with pytest.raises(KeyboardInterrupt):
        parallel.in_parallel(job, [0], stop)
    assert stopped == [True]


def test_ctrl_c_ends_the_wait_for_an_executor():
    class Idle:
        def submit(self, *_):
            return future

    future = Future()
    (late := threading.Timer(20, future.set_result, [[]])).start()
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        list(finished([None], Idle()))
    late.cancel()
    assert future.cancelled()

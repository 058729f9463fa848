"""The cores and memory that this process may use, under a container's or a cluster's limits."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")


def core_count() -> int:
    """A quota of part of a core counts as a whole one."""
    limits: list[float] = [os.cpu_count() or 1, *_slurm_cores()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    for folder in _cgroups("cpu"):
        both = _numbers(folder / "cpu.max")
        both = both or _numbers(folder / "cpu.cfs_quota_us") + _numbers(
            folder / "cpu.cfs_period_us"
        )
        if len(both) == 2:
            limits.append(both[0] / both[1])
    return math.ceil(min(limits))


def host_memory() -> int:
    """In bytes."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    megabytes = _slurm("MEM_PER_NODE")
    megabytes += [each * cores for each in _slurm("MEM_PER_CPU") for cores in _slurm_cores() or [1]]
    return int(min(limits + [2**20 * size for size in megabytes]))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, in versions 1 and 2.

    A container may see its own group as the root, under the name that it has outside.
    """
    lines = ["0::/", f"1:{controller}:/"]
    with contextlib.suppress(OSError):
        lines += (ROOT / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(group.lstrip("/"))
            for mount in {controllers, controllers and controller}:
                yield from (ROOT / "sys/fs/cgroup" / mount / level for level in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """The positive ones in it. "max" and -1 stand for no limit."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdecimal() and int(word)]
    except OSError:
        return []


def _slurm_cores() -> list[int]:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def _slurm(name: str) -> list[int]:
    """Its value, if it is a limit. Zero is none."""
    value = os.environ.get(f"SLURM_{name}", "")
    return [int(value)] if value.isdecimal() and int(value) else []

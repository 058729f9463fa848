"""Refusing work that the memory could not hold, before any of it is allocated."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import psutil

from nlmacro.errors import InputError


def memory_bytes() -> int:
    """The memory of this machine, its container or its accelerator, whichever is least."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return int(min(psutil.virtual_memory().total, *limits))


def check_memory(needed: float, what: str, advice: str) -> None:
    if needed > (available := memory_bytes()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f}. {advice}"
        )

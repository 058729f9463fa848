"""Clocks, a memory gauge, and the rows of the table."""

import contextlib
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax


class Row(NamedTuple):
    measure: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        met = {True: "yes", False: "NO", None: ""}[self.met]
        return f"| {' | '.join(self[:-1])} | {met} |"


class Timing(NamedTuple):
    seconds: float
    compilation: float
    """What the first call took beyond the later ones."""


def race(*runners: Callable[[], object], repeats: int = 5) -> list[Timing]:
    """Median times. The runners take turns, so that a drift in the machine's speed hits all."""
    first = [seconds(run) for run in runners]
    later = zip(*([seconds(run) for run in runners] for _ in range(repeats)), strict=True)
    medians = map(statistics.median, later)
    return [Timing(t, max(start - t, 0)) for start, t in zip(first, medians, strict=True)]


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """Code that an earlier run has kept would be missing from the time of compilation."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NLMACRO_CACHE=cache):
        yield


def in_new_process(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """The function's result, and the peak memory of its whole process in GB. Linux only."""
    with empty_cache(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    result = function(*arguments)
    # `getrusage` would include the parent's peak, which a child inherits.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return result, int(peak) * 1024 / 1e9

"""Independent jobs on all cores and devices.

Compiled JAX code releases the GIL, so threads are enough, and they share one compilation.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

from nlmacro.runtime.devices import current_device, is_batched, usable_devices
from nlmacro.runtime.limits import core_count

Job = TypeVar("Job")
Result = TypeVar("Result")
# Compiled code cannot be stopped. After Ctrl-C, what has not ended by then ends unattended.
PATIENCE_SECONDS = 3.0
POLL_SECONDS = 0.2


def each_finished(futures: Iterable[Future]) -> Iterator[Future]:
    """As `as_completed`, but in short waits: on Windows, Ctrl-C does not interrupt a wait."""
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in (awaited := list(futures)):
        future.add_done_callback(finished.put)
    for _ in awaited:
        yield _next_of(finished)


def _next_of(finished: "queue.SimpleQueue[Future]") -> Future:
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=POLL_SECONDS)


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes as long as a small job."""
    return ThreadpoolController()


def _most_workers(devices: int) -> int:
    if not is_batched():
        return max(core_count(), devices)
    # A batch fills its device. On a CPU, two could wait for each other: see `sampling.linalg`.
    return 1 if current_device().platform == "cpu" else devices


def in_parallel(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    stop: threading.Event | None = None,
    cores: int | None = None,
) -> list[Result]:
    """`work(job)` for each job, in order and in float64. Jobs are dealt out to the devices.

    At most `cores` run at once. On an error or an interrupt, waiting jobs are dropped and `stop`
    is set for long ones to see.
    """

    devices, precision = usable_devices(), jax.config.values["jax_default_matmul_precision"]
    workers = min(cores or len(jobs), _most_workers(len(devices)))

    def in_float64(number: int, job: Job) -> Result:
        # A thread does not inherit the settings of the user's `with` blocks.
        place = devices[number % len(devices)]
        with (
            jax.enable_x64(True),
            jax.default_device(place),
            jax.default_matmul_precision(precision),
        ):
            return work(job)

    # Our matrices are small: BLAS threads would only spin on the cores that other jobs need.
    with _libraries().limit(limits=1, user_api="blas"):
        pool, patience = ThreadPoolExecutor(workers or 1), None
        futures = [pool.submit(in_float64, *job) for job in enumerate(jobs)]
        try:
            for future in each_finished(futures):
                future.result()
            return [future.result() for future in futures]
        except KeyboardInterrupt:
            patience = PATIENCE_SECONDS
            raise
        finally:
            if stop is not None:
                stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            if patience is None:
                list(each_finished(futures))
            else:
                wait([future for future in futures if not future.cancelled()], patience)

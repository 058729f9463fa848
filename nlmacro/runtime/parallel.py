"""Independent jobs on all cores and devices.

Compiled JAX code releases the GIL, so threads are enough, and they share one compilation.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import threadpool_limits

Job = TypeVar("Job")
Result = TypeVar("Result")
# Compiled code cannot be stopped. After Ctrl-C, what has not ended by then ends unattended.
PATIENCE_SECONDS = 3.0


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    stop: threading.Event | None = None,
    cores: int | None = None,
) -> list[Result]:
    """`work(job)` for each job, in order and in float64. Jobs are dealt out to the devices.

    On an error or an interrupt, waiting jobs are dropped and `stop` is set for long ones to see.
    """

    devices = jax.local_devices()
    workers = cores or max(core_count(), len(devices))

    def in_float64(number: int, job: Job) -> Result:
        # With one device, naming it would only make JAX compile what it already has.
        place = devices[number % len(devices)] if len(devices) > 1 else None
        with jax.enable_x64(True), jax.default_device(place):
            return work(job)

    # Our matrices are small: BLAS threads would only spin on the cores that other jobs need.
    with threadpool_limits(1, user_api="blas"):
        pool, patience = ThreadPoolExecutor(workers), None
        futures = [pool.submit(in_float64, *job) for job in enumerate(jobs)]
        try:
            finished, _ = wait(futures, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            return [future.result() for future in futures]
        except KeyboardInterrupt:
            patience = PATIENCE_SECONDS
            raise
        finally:
            if stop is not None:
                stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            wait([future for future in futures if not future.cancelled()], patience)

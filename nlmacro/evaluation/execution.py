"""Running jobs here, or on any executor."""

import os
from collections.abc import Generator
from concurrent.futures import CancelledError
from typing import Any

from nlmacro.errors import InputError
from nlmacro.evaluation.jobs import Job, OriginForecast, failure, run
from nlmacro.runtime.parallel import each_finished


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"`executor` must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in forked processes. Make the pool with "
            "mp_context=multiprocessing.get_context('spawn')."
        )


class _SharedDevices:
    """Unpickled in another process, it stops JAX there from reserving most of a GPU's memory."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _share_devices, (os.getpid(),)


def _share_devices(sender: int) -> _SharedDevices:
    if os.getpid() != sender:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return _SharedDevices()


class _Task:
    def __init__(self, job: Job) -> None:
        # In this order, since unpickling a job's arrays starts JAX.
        self.devices, self.job = _SharedDevices(), job

    def __call__(self) -> list[OriginForecast]:
        return run(self.job)


def finished(
    jobs: list[Job], executor: Any
) -> Generator[tuple[Job, list[OriginForecast]], None, None]:
    """Each job as it ends. If the caller stops, those that have not begun are cancelled."""
    if executor is None:
        yield from ((job, run(job)) for job in jobs)
        return
    if hasattr(executor, "get_executor"):  # Dask, which runs a job again if its worker dies
        executor = executor.get_executor(pure=False)
    futures = {}
    try:
        for job in jobs:
            try:
                futures[executor.submit(_Task(job))] = job
            except RuntimeError as refusal:  # it is broken, or shut down
                yield job, [failure(refusal)] * len(job.origins)
        for future in each_finished(futures):
            job = futures[future]
            error = CancelledError() if future.cancelled() else future.exception()
            yield job, future.result() if error is None else [failure(error)] * len(job.origins)
    finally:
        for future in futures:
            future.cancel()

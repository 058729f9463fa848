"""Refusing work that the memory could not hold, and giving back what is no longer used."""

import ctypes
import platform

from nlmacro.errors import InputError
from nlmacro.runtime.devices import current_device
from nlmacro.runtime.limits import host_memory


def memory_bytes() -> int:
    """What running code may use: the process's memory, or its accelerator's if that is less."""
    host = host_memory()
    return int(min(host, (current_device().memory_stats() or {}).get("bytes_limit", host)))


def check_memory(needed: float, what: str, advice: str, running: float = 0) -> None:
    """Draws and results are kept on the host. Only the `running` part must fit on the device."""
    for part, available in (needed, host_memory()), (running, memory_bytes()):
        if part > available:
            raise InputError(
                f"{what} would need about {part / 1e9:,.0f} GB of memory, and there are "
                f"{available / 1e9:,.0f}. {advice}"
            )


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread, so a fit's draws would count twice."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)

"""Refusing work that the memory could not hold, before any of it is allocated."""

import jax

from nlmacro.errors import InputError
from nlmacro.runtime.limits import host_memory


def memory_bytes() -> int:
    """The memory that this process may use, or that of its accelerator if that is less."""
    host = host_memory()
    return int(min(host, (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host)))


def check_memory(needed: float, what: str, advice: str) -> None:
    if needed > (available := memory_bytes()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f}. {advice}"
        )

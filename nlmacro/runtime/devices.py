"""Where work runs, and the shape that suits that place.

A CPU is fastest on one small problem at a time, with a thread for each chain. An accelerator needs
few, large steps. So there, whatever is independent becomes a batch axis.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from nlmacro.errors import check_choice

BATCHED = "NLMACRO_BATCHED"
SPARE_THREADS = 8

# On a CPU, each batched factorisation blocks one of XLA's threads while it waits for others (see
# `sampling.linalg`). One program may run several at once. XLA reads this before its first program.
if os.environ.get(BATCHED) == "1":
    os.environ.setdefault("PJRT_NPROC", str((os.cpu_count() or 1) + SPARE_THREADS))


def current_device() -> Any:
    """Where JAX would put a new array."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def usable_devices() -> list[Any]:
    """All, unless the user has chosen one, or a kind. None stands for the only one there is."""
    chosen = jax.config.values["jax_default_device"]
    devices = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    # Naming the only device would make JAX compile what it already has.
    return devices if chosen or len(devices) > 1 else [None]


def is_batched() -> bool:
    """Whether to take the accelerator's shape. The environment can choose it for a CPU too."""
    if not (chosen := os.environ.get(BATCHED)):
        return bool(current_device().platform != "cpu")
    check_choice(BATCHED, chosen, ["0", "1"])
    return chosen == "1"


def map_independent(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """Along the first axis: as a batch, or in turn."""
    return jax.vmap(function)(items) if is_batched() else jax.lax.map(function, items)

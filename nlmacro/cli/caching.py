"""Compiled code that outlives a command. The library itself changes no JAX setting."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax

from nlmacro.runtime.disk import cache_folder

# Beyond it, the code that was used longest ago is dropped.
MOST_BYTES = 500_000_000
_FAILURE = re.compile(
    r"Error (?P<step>reading|writing) persistent compilation cache entry for '(?P<program>[^']*)'"
)


def keep_compiled_code() -> None:
    """Unless the user has set up JAX's cache, or there is nowhere to write."""
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        (folder := cache_folder() / "compiled").mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # JAX stops storing code for good if a kill has left an entry without its time of use.
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            _time_of_use(entry).touch()
    warnings.filterwarnings("always", _FAILURE.pattern)
    warnings.showwarning = partial(_show_or_mend, folder, warnings.showwarning)


def _show_or_mend(folder: Path, show: Callable[..., None], message: object, *rest: Any) -> None:
    """JAX never replaces an entry that it cannot read. It has just marked that one as used."""
    if not (failure := _FAILURE.match(str(message))):
        show(message, *rest)
    elif failure["step"] == "reading":
        with contextlib.suppress(OSError, ValueError):
            entries = folder.glob(f"{failure['program']}-*-cache")
            entry = max(
                entries, key=lambda own: int.from_bytes(_time_of_use(own).read_bytes(), "little")
            )
            entry.unlink()
            _time_of_use(entry).unlink()


def _time_of_use(entry: Path) -> Path:
    return entry.with_name(entry.name.removesuffix("cache") + "atime")

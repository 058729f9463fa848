"""Compiled code that outlives a command. The library itself changes no JAX setting."""

import os
import warnings

import jax

from nlmacro.runtime.disk import cache_folder

# Beyond it, the code that was used longest ago is dropped.
MOST_BYTES = 500_000_000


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
    # An entry that cannot be read or written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")

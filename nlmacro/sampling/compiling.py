"""How the runner and the engine compile their entry points."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


@cache
def compiled(function: Callable[..., Any]) -> Any:
    """`function` under `jit`, with a static first argument."""
    # Our programs are many small kernels. LLVM's higher levels take long and do not speed them up.
    options = {"xla_backend_optimization_level": 1} if jax.default_backend() == "cpu" else None
    return jax.jit(function, static_argnums=0, compiler_options=options)

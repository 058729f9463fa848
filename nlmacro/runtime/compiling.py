"""How the runner and the engine compile their entry points."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


@cache
def compiled(function: Callable[..., Any], wide: bool = False) -> Any:
    """`function` under `jit`, with a static first argument.

    `wide` takes a CPU's 512-bit vectors, which speed up large batches and do not help a sweep.
    """
    return jax.jit(function, static_argnums=0, compiler_options=_options(wide))


@cache
def _options(wide: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    # Our programs are many small kernels. LLVM's higher levels take long and do not speed them up,
    # and the YNNPACK library, which is good at their products, is slow at their sums.
    # Chains and chunks of draws keep the cores busy, so splitting kernels over them only costs.
    basic = {
        "xla_backend_optimization_level": 1 - jax.config.read("jax_disable_most_optimizations"),
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    tuned = basic | {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    tuned |= {"xla_cpu_prefer_vector_width": 512} if wide else {}
    try:
        jax.jit(lambda: None, compiler_options=tuned).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA may withdraw an experimental option
        return basic
    return tuned


def release_compiled_code() -> None:
    """Every compiled kernel takes memory maps, and at Linux's limit of 65,530 XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 25_000:
        jax.clear_caches()


def as_one_kernel(loop: Callable[..., Any], *arguments: Any) -> Any:
    """`loop(*arguments)`, with a hint that XLA's CPU back end should make one kernel of it.

    Otherwise each operation of each iteration is dispatched apart, which costs more than a tiny
    loop body does. It may hold no library call, such as LAPACK's or a product of two matrices.
    XLA fails to compile some loops in this way, so use it only where the gain is large and the
    loop's structure does not depend on the data.
    """
    if jax.default_backend() != "cpu":
        return loop(*arguments)

    # As a closure it gets only the arrays that it uses: XLA can abort on an unused argument.
    def body() -> Any:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):  # not the calls within
            return loop(*arguments)

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(body)()

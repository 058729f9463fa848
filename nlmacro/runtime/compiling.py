"""How the runner and the engine compile their entry points."""

import contextlib
import enum
import queue
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.backend import register_backend_cache

from nlmacro.runtime import code_cache
from nlmacro.runtime.devices import current_device, is_batched

OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
YNNPACK_PRODUCTS = "xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
INLINE_PRODUCTS = (YNNPACK_PRODUCTS[0], ""), ("xla_cpu_multi_thread_eigen", False)

_WAITING: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()


class Workload(enum.Enum):
    """What a program mostly does, and the options that suit this on a CPU.

    XLA's older emitters compile in half the time, and their code is slower on large batches alone.
    512-bit vectors speed up batches, and not a sweep. The YNNPACK library is good at products but
    slow at sums, and a tiny product costs less than a call to it.
    """

    SWEEPS = (OLDER_EMITTERS, YNNPACK_PRODUCTS)
    SINGLE_PATHS = (OLDER_EMITTERS, YNNPACK_PRODUCTS, WIDE_VECTORS)
    FEW_SERIES = (OLDER_EMITTERS, *INLINE_PRODUCTS, WIDE_VECTORS)
    LARGE_BATCHES = (YNNPACK_PRODUCTS, WIDE_VECTORS)


class Compiled:
    """A function with a static first argument, compiled once for each kind of its other ones."""

    def __init__(self, function: Callable[..., Any], workload: Workload) -> None:
        self.function, self.workload = function, workload
        self._programs: dict[Hashable, jax.stages.Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        register_backend_cache(self, "nlmacro")

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((own.dtype, own.shape, own.weak_type) for own in map(jax.typeof, leaves))
        kind = static, tree, types, repr(jax.config.values), is_batched()
        with self._locks.setdefault(kind, threading.Lock()):
            if (program := self._programs.get(kind)) is None:
                program = self._programs[kind] = self._program(kind, static, arguments)
        return program(*leaves)

    def lower(self, static: Hashable, *arguments: Any, platform: str | None = None) -> Any:
        """As a function of all leaves, used or not, so that its text says which it reads."""
        leaves, tree = jax.tree.flatten(arguments)

        def of_leaves(*leaves: Any) -> Any:
            return self.function(static, *jax.tree.unflatten(tree, leaves))

        of_leaves.__name__ = self.function.__name__
        # An accelerator's default would take float32 products with fewer bits than they have.
        usual = None if (platform or current_device().platform) == "cpu" else "highest"
        with jax.default_matmul_precision(
            jax.config.values["jax_default_matmul_precision"] or usual
        ):
            traced = jax.jit(of_leaves, keep_unused=True).trace(*leaves)
            return traced.lower(lowering_platforms=None if platform is None else (platform,))

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls it."""
        self._programs, self._locks = {}, {}

    def _program(self, kind: Hashable, static: Hashable, arguments: tuple) -> jax.stages.Compiled:
        device, lowered, path = current_device(), None, None
        if folder := code_cache.folder():
            where = device.id, device.device_kind, device.client.platform_version
            if not (name := code_cache.name_of((where, self.workload.name, self.function, kind))):
                # A user's code is known only by what it computes now.
                lowered = self.lower(static, *arguments)
                text, settings = lowered.as_text(), repr(jax.config.values)
                if "callback" not in text:
                    name = code_cache.name_of((where, text, lowered.out_tree, settings))
            if (path := name and folder / name) and (program := code_cache.load(path, device)):
                return program
        lowered = lowered or self.lower(static, *arguments)
        is_cpu = device.platform == "cpu"
        with _meanwhile():
            program = _compile_for_cpu(lowered, self.workload) if is_cpu else lowered.compile()
        if path:
            code_cache.store(path, program)
        return program


@cache
def compiled(function: Callable[..., Any], workload: Workload = Workload.SWEEPS) -> Compiled:
    return Compiled(function, workload)


def while_compiling(job: Callable[[], object]) -> None:
    """Work that will be needed later. XLA leaves Python idle, so it may as well be done then."""
    _WAITING.put(job)


@contextlib.contextmanager
def _meanwhile() -> Iterator[None]:
    with ThreadPoolExecutor(1) as pool:
        with contextlib.suppress(queue.Empty):
            while True:
                pool.submit(_WAITING.get_nowait())
        yield


def _compile_for_cpu(lowered: jax.stages.Lowered, workload: Workload) -> jax.stages.Compiled:
    # Our programs are many small kernels. LLVM's higher levels take long and do not speed them up.
    # Chains and chunks of draws keep the cores busy, so splitting kernels over them only costs.
    options = {
        "xla_backend_optimization_level": 1 - jax.config.read("jax_disable_most_optimizations"),
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    try:
        return lowered.compile(options | dict(workload.value))
    except jax.errors.JaxRuntimeError:
        return lowered.compile(options | dict(own for own in workload.value if _is_known(*own)))


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA may withdraw an experimental option."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
    loop's structure does not depend on the data. It also fails on a large one that it has split
    over the cores, which `compiled` forbids.
    """
    if is_batched() or current_device().platform != "cpu":
        return loop(*arguments)

    # As a closure it gets only the arrays that it uses: XLA can abort on an unused argument.
    def body() -> Any:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):  # not the calls within
            return loop(*arguments)

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(body)()

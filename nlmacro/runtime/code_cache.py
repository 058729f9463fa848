"""Compiled programs that outlive a process.

JAX's own cache is one setting for the whole process, which a library should leave to the user. It
also finds a program only after tracing it, which takes a fifth as long as compiling.
"""

import contextlib
import hashlib
import io
import os
import pickle
import platform
import re
import types
import zlib
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from nlmacro.errors import InputError
from nlmacro.runtime.disk import cache_folder, replacing, source_digest

SIZE_VARIABLE, USUAL_MEGABYTES = "NLMACRO_COMPILED_MB", 500
# What a program can be traced from, besides our own code.
LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax", "blackjax", "numpyro"
# If the files change after this, nobody knows which of their versions this process runs.
SOURCE = source_digest()


def folder() -> Path | None:
    """None if the user has turned it off or keeps JAX's cache, or if others could write to it."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if not most_bytes() or source_digest() != SOURCE:
        return None
    try:
        (path := cache_folder() / "compiled").mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared else path


def most_bytes() -> int:
    if not (text := os.environ.get(SIZE_VARIABLE, "").strip() or str(USUAL_MEGABYTES)).isdecimal():
        raise InputError(f"{SIZE_VARIABLE} must be a whole number of megabytes, not {text!r}.")
    return int(text) * 10**6


def name_of(description: object) -> str | None:
    """The file for a program. None if the description refers to code that may change unseen."""
    pickler = _KnownCodePickler(stream := io.BytesIO())
    pickler.fast = True  # equal objects then give equal bytes, whichever of them are identical
    try:
        pickler.dump((_environment(), description))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


class _KnownCodePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType):
            package = (value.__module__ or "").partition(".")[0]
            if package not in ("nlmacro", "builtins", "copyreg", "functools", *LIBRARIES):
                raise pickle.PicklingError
        return NotImplemented


@cache
def _environment() -> tuple[object, ...]:
    """Machines with different processors may share a home folder."""
    processor = platform.node()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        processor = str(
            re.findall(r"^(?:model name|flags|Features|CPU part).*", text, re.M) or text
        )
    versions = platform.python_version(), *map(version, LIBRARIES)
    return SOURCE, versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")


def load(path: Path, device: Any) -> jax.stages.Compiled | None:
    """None if the entry is absent or damaged. It is then written anew."""
    try:
        code, inputs, outputs = pickle.loads(
            zlib.decompress(path.read_bytes())
        )  # zlib holds a checksum
        _prepare_libraries(device)
        program = deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return program


@cache
def _prepare_libraries(device: Any) -> None:
    """JAX looks up LAPACK only when it lowers a factorisation, and a loaded program would crash."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))


def store(path: Path, program: jax.stages.Compiled) -> None:
    """A program that cannot be kept, or a full disk, costs only a later compilation."""
    with contextlib.suppress(Exception):
        entry = zlib.compress(pickle.dumps(serialize(program)), 1)
        with replacing(path) as scratch:
            scratch.write_bytes(entry)
    with contextlib.suppress(OSError):
        _drop_least_used(path.parent)


def _drop_least_used(folder: Path) -> None:
    entries, left = {path: path.stat() for path in folder.iterdir()}, most_bytes()
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        if (left := left - entries[path].st_size) < 0:
            path.unlink(missing_ok=True)

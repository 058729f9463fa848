"""Writing files so that a kill or a full disk leaves the earlier one whole."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from nlmacro.errors import InputError


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which takes the target's place if all goes well."""
    scratch = target.with_name(f".nlmacro-{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(target: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(target) as scratch:
        scratch.write_bytes(text.encode(encoding))


def as_folder(path: object, argument: str) -> Path:
    """It is made if need be."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`{argument}` must be the path of a folder, not {path!r}.")
    try:
        (folder := Path(path).expanduser()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"`{argument}` must be a folder that can be made: {error}") from error
    return folder


def cache_folder() -> Path:
    """For downloads and compiled code."""
    usual = os.environ.get("NLMACRO_CACHE") or platformdirs.user_cache_dir("nlmacro")
    return Path(usual).expanduser()


def source_digest() -> str:
    """Of nlmacro's own code, so that results kept for reuse do not outlive a change in it."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()

"""From a path to the bytes of one table, through any compression and archive, within the limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from nlmacro.data.files import cells
from nlmacro.data.files.cells import Reading, check_bytes, chosen_part
from nlmacro.errors import InputError

# A zip may hold an R file, which is itself compressed.
DEEPEST = 3
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
}
_TABLE = re.compile(r"\.(csv|tsv|xls[xm]?|dta|parquet|mat|rd(a|s|ata))(\.(gz|xz|bz2))?$", re.I)
_TEXT = re.compile(r"(\.(txt|dat|prn|asc|tab|zip)|^[^.]*)$", re.I)
_ABOUT = re.compile(r"read.?me|licen[cs]e|meta.?data|codebook|^notes?\b|^[.~]", re.I)


def unpacked(path: Path, reading: Reading) -> bytes:
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            content = _limited(file)
    except OSError as error:
        raise InputError(f"{error.strerror or error}.") from None
    try:
        for _ in range(DEEPEST + 1):
            if (inner := _inner(content, reading)) is None:
                return content
            content = inner
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"This packed or xlsx file is damaged, or locked by a password: {error}."
        ) from None
    raise InputError("It holds archives within archives. Unpack it.")


def _inner(content: bytes, reading: Reading) -> bytes | None:
    """What is packed in it, if anything."""
    for start, opened in _COMPRESSED.items():
        if re.match(start, content):
            return _limited(opened(io.BytesIO(content)))
    if not content.startswith(b"PK\3\4"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/")]
        if "xl/workbook.xml" in members:
            return None
        if "mimetype" in members or "[Content_Types].xml" in members:
            raise InputError("It is an office document, but not xlsx. Save it as xlsx or CSV.")
        names = {name: PurePosixPath(name).name for name in members if "__MACOSX" not in name}
        data = {name: own for name, own in names.items() if not _ABOUT.search(own)}
        tables = [name for name, own in data.items() if _TABLE.search(own)]
        tables = tables or [name for name, own in data.items() if _TEXT.search(own)]
        with archive.open(chosen_part("file in the archive", tables, reading, names)) as member:
            return _limited(member)


def _limited(stream: IO[bytes]) -> bytes:
    """In parts, since neither a pipe nor a packed file tells its size."""
    parts = []
    while part := stream.read(cells.MOST_BYTES // 100):
        parts.append(part)
        check_bytes(sum(map(len, parts)))
    return b"".join(parts)

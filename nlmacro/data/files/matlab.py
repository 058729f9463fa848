"""MATLAB's files. SciPy reads them in a process of its own, which a damaged one can crash."""

import io
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from nlmacro.data.files import cells
from nlmacro.data.files.cells import Reading, check_bytes
from nlmacro.data.files.workspaces import flattened, one_table
from nlmacro.errors import InputError

HEADER_BYTES, COMPRESSED, MOST_SECONDS = 128, 15, 120


def matlab_frame(content: bytes, reading: Reading) -> pd.DataFrame:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError("It is in MATLAB's format 7.3. Save it again with the option '-v7'.")
    check_bytes(_unpacked_size(content))
    command = [sys.executable, "-P", str(Path(__file__).with_name("loadmat.py"))]
    done = subprocess.run(command, input=content, capture_output=True, timeout=MOST_SECONDS)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    with np.load(io.BytesIO(done.stdout), allow_pickle=False) as arrays:
        variables = {name.removeprefix("."): arrays[name] for name in arrays}
    if len(variables.pop("objects.", ())):
        raise InputError(
            "It holds MATLAB objects, such as a table, a datetime or a string array, which only "
            "MATLAB reads. Use `writetable`, or save a matrix with `datenum` and `cellstr`."
        )
    return one_table(dict(flattened(variables)), reading)


def _unpacked_size(content: bytes) -> int:
    """Each variable is compressed by itself. This stops once they pass the limit."""
    order, at, total = "<" if content[126:128] == b"IM" else ">", HEADER_BYTES, 0
    while at + 8 <= len(content) and total <= cells.MOST_BYTES:
        kind, size = struct.unpack_from(f"{order}II", content, at)
        packed, unpacker = content[at + 8 : at + 8 + size], zlib.decompressobj()
        while kind == COMPRESSED and packed and total <= cells.MOST_BYTES:
            total += len(unpacker.decompress(packed, 2**24))
            packed = unpacker.unconsumed_tail
        at += 8 + size
    return total

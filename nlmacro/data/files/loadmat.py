"""A program for `matlab.py`: from a .mat file on its input to plain arrays on its output."""

import io
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


def arrays_in(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """By names like ".model.data". A cell array counts if it holds only text, or only numbers."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from arrays_in(inner, f"{name}.{key}")
    elif type(value).__name__ == "MatlabOpaque":
        yield "objects.", np.ones(1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        yield name, np.char.strip(value) if value.dtype.kind == "U" else value
    elif isinstance(value, np.ndarray | list):
        cells = np.array(value, object)
        if any(all(isinstance(cell, kind) for cell in cells.flat) for kind in (str, int | float)):
            yield name, np.array(cells.tolist())


if __name__ == "__main__":
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    found: dict[str, Any] = dict(arrays_in(variables, ""))
    np.savez(packed := io.BytesIO(), **found)
    sys.stdout.buffer.write(packed.getvalue())

"""`read_data` on large files, beside pandas told their layout."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.measure import Row

MOST_RATIO = 3


def wide(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0, parse_dates=True).to_period("D")


def long(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, parse_dates=["date"])
    return table.pivot(index="date", columns="series", values="value").to_period("D")


def timed(read: Callable[[Path], pd.DataFrame], path: Path) -> tuple[pd.DataFrame, float]:
    start = time.perf_counter()
    return read(path), time.perf_counter() - start


def large_files() -> Iterator[Row]:
    days = pd.date_range("1970-01-01", periods=20_000, name="date")
    values = np.random.default_rng(0).normal(size=(len(days), 500)).round(4)
    table = pd.DataFrame(values, days, [f"s{at:03}" for at in range(500)])
    stacked = table.iloc[:, :50].melt(var_name="series", ignore_index=False).assign(unit="USD")
    with tempfile.TemporaryDirectory() as folder:
        for name, frame, peer in [("Wide", table, wide), ("Long", stacked, long)]:
            frame.to_csv(path := Path(folder, "file.csv"))
            (ours, seconds), (theirs, usual) = timed(nm.read_data, path), timed(peer, path)
            np.testing.assert_allclose(ours, theirs)
            size = f"{name}, {len(frame):,} rows, {path.stat().st_size / 1e6:.0f} MB"
            figures = f"{seconds:.1f} s", f"{usual:.1f} s", f"{seconds / usual:.1f}"
            yield Row(size, *figures, f"{MOST_RATIO} at most", seconds < MOST_RATIO * usual)

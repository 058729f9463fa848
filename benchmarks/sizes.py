"""What a user waits for, at the usual size and at ten times the rows, variables or draws."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.measure import Row, in_new_process, seconds

USUAL = {"rows": 150, "variables": 4, "draws": 500}
MODELS = {
    "BVAR": nm.BVAR(2),
    "BART-VAR": nm.BARTVAR(2),
    "GP-VAR": nm.GPVAR(2),
    "ST-VAR": nm.STVAR(2, nm.Transition("0")),
    "Quantile regression": nm.QuantileRegression("0"),
}


def start_up() -> Iterator[Row]:
    """Whole processes, as typed in a shell."""
    command = str(Path(sys.executable).with_name("nlmacro"))
    with tempfile.TemporaryDirectory() as folder:
        settings = {"cwd": folder, "env": os.environ | {"NLMACRO_CACHE": folder}}
        for what, words, most in [
            ("`import nlmacro`", [sys.executable, "-c", "import nlmacro"], 1),
            ("`nlmacro --help`", [command, "--help"], 1),
            ("The first use of a model", [sys.executable, "-c", "from nlmacro import BVAR"], None),
        ]:
            run = partial(subprocess.run, words, check=True, capture_output=True, **settings)
            taken = seconds(run)
            target = {"target": f"{most} s", "met": taken < most} if most else {}
            yield Row(what, f"{taken:.2g} s" if taken < 10 else f"{taken:.0f} s", **target)


def scaling() -> Iterator[Row]:
    """Each in a new process: one fit and one forecast, with their compilation."""
    for name in MODELS:
        for larger in [None, *USUAL][: 4 if "VAR" in name else 3]:
            sizes = {what: count * (10 if what == larger else 1) for what, count in USUAL.items()}
            taken, peak = in_new_process(_first_result, name, *sizes.values())
            size = f"{sizes[larger]:,} {larger}" if larger else "usual size"
            yield Row(f"{name}, {size}", f"{taken:.0f} s, {peak:.1f} GB")


def _first_result(name: str, rows: int, variables: int, draws: int) -> float:
    warnings.simplefilter("ignore", nm.NlmacroWarning)
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((rows, variables)) + rng.standard_normal((rows, 1)) / 2
    y, began = pd.DataFrame(shocks).rename(columns=str).ewm(alpha=0.5).mean(), time.perf_counter()
    if "VAR" in name:
        MODELS[name].fit(y, draws=draws, warmup=500, progress=False).forecast(12, draws=draws)
    else:
        MODELS[name].fit(y, progress=False).predict()
    return time.perf_counter() - began

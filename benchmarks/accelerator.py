"""The batched path on JAX's default device, beside the usual path on this machine's CPU.

Without an accelerator both run on the CPU, which shows what the batched shape costs there.
"""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from unittest import mock

import jax

import nlmacro as nm
from benchmarks.convergence import slowest
from benchmarks.measure import Row, in_new_process, race, seconds
from benchmarks.waiting import PATH

MODELS = {
    "BVAR": nm.BVAR(4, "minnesota"),
    "BART-VAR": nm.BARTVAR(4, linear="minnesota"),
    "GP-VAR": nm.GPVAR(4, linear="minnesota"),
}
CHAINS, DRAWS, PATHS = 4, 150, 100
MEASURES = "effective draws of the worst 5%", "paths of a scenario", "draws of responses"


def beside_the_cpu() -> Iterator[Row]:
    """Rates a second on the ten bundled series, without compilation."""
    for name in MODELS:
        batched, usual = (_in_shape(name, shape) for shape in "10")
        for what, *both in zip(MEASURES, batched, usual, strict=True):
            rates = (f"{rate:.3g} /s" for rate in both)
            yield Row(f"{name}, batched: {what}", *rates, f"{both[0] / both[1]:.2f}")


def _in_shape(name: str, batched: str) -> list[float]:
    with mock.patch.dict(os.environ, NLMACRO_BATCHED=batched):
        return in_new_process(_rates, name, batched)[0]


def _rates(name: str, batched: str) -> list[float]:
    if batched == "0":
        jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", nm.NlmacroWarning)
    y, fits = nm.datasets.us_macro().loc[:"2019Q4"], []
    run = partial(MODELS[name].fit, y, chains=CHAINS, progress=False)
    run(draws=8, warmup=0)
    fitting = seconds(lambda: fits.append(run(draws=DRAWS, warmup=DRAWS)))
    scenario = nm.Scenario().fix("UNRATE", PATH)
    simulating = race(
        lambda: fits[0].forecast(12, scenario, draws=PATHS),
        lambda: fits[0].girf(nm.Cholesky("FEDFUNDS"), [1, 3], draws=PATHS),
        repeats=1,
    )
    return [slowest(fits[0]) / fitting, *(PATHS / timing.seconds for timing in simulating)]

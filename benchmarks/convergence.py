"""Whether default fits converge on real data, and how fast beside the last release."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.measure import Row
from benchmarks.monthly_data import monthly_rates
from benchmarks.release import output_of, released
from benchmarks.stress_data import stress_panel, stress_scenario
from benchmarks.uncertainty_data import basu_bundick, uncertainty_panel

# Each model, what it is set against in the last release, and how many times as fast it must be.
STRESS_MODELS = [
    (nm.BARTVAR(4, linear="minnesota"), "BARTVAR(4)", 20),
    (nm.BVAR(4, "horseshoe"), "BVAR(4)", 3),
    (nm.BVAR(4, "minnesota"), None, None),
]
PANELS: dict[str, tuple[Callable[[], pd.DataFrame], int]] = {
    "8 series on uncertainty": (partial(uncertainty_panel, 8), 5),
    "Basu and Bundick's sample": (partial(basu_bundick, logs=False), 5),
    "the same in logs": (basu_bundick, 5),
    "60 rows of the bundled data": (lambda: nm.datasets.us_macro().loc["2005Q1":"2019Q4"], 4),
    "10 monthly series": (monthly_rates, 12),
}
OLD_FIT = """
import time, nlmacro as nm
from benchmarks.stress_data import stress_panel
y, model, start = stress_panel(), nm.{model}, time.perf_counter()
fit = model.fit(y, progress=False)
print(time.perf_counter() - start)
fit.save("fit.nc")
"""


def timed(run: Callable[[], Any]) -> tuple[Any, float, int]:
    """The result, its seconds with compilation, and how many warnings it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nm.NlmacroWarning)
        start, result = time.perf_counter(), run()
    count = sum(issubclass(warning.category, nm.NlmacroWarning) for warning in caught)
    return result, time.perf_counter() - start, count


def slowest(fit: nm.Fit) -> float:
    """The effective draws of the worst 5% of quantities. Coefficients would flatter both sides."""
    return float(fit.summary().query("quantity != 'coefficient'")["ess"].quantile(0.05))


def released_rate(model: str) -> float:
    """Effective draws a second at the last release, by today's diagnostics."""
    with released() as folder:
        seconds = float(output_of(OLD_FIT.format(model=model), folder, folder))
        return slowest(nm.load(folder / "fit.nc")) / seconds


def stress() -> Iterator[Row]:
    """The Fed's severely adverse scenario on 25 series, with two seeds."""
    y, scenario = stress_panel(), stress_scenario("severely adverse")
    for model, old, target in STRESS_MODELS:
        name, runs = f"{type(model).__name__}, {getattr(model, 'prior', 'linear')}", []
        for seed in range(2):
            options = {"until_converged": "horseshoe" in name, "seed": seed, "progress": False}
            fit, fitting, warned = timed(partial(model.fit, y, **options))
            forecast, simulating, more = timed(partial(fit.forecast, 13, scenario, seed=seed))
            particles = float(forecast.effective_particles.median())
            found = (
                f"{fitting:.0f} + {simulating:.0f} s, thin {fit.posterior.attrs['thin']}, "
                f"{particles:.0f} particles, {warned + more} warnings"
            )
            met = fitting + simulating < 300 and particles >= 40 and not warned + more
            yield Row(f"{name}, seed {seed}", found, target="300 s, 40, 0", met=met)
            runs.append((forecast.draws, slowest(fit) / fitting))
        (one, rate), (other, _) = runs
        gap = float(np.max(abs(one.median("draw") - other.median("draw")) / one.std("draw")))
        yield Row("Largest gap between their medians", f"{gap:.2f} sd", "", "", "0.25", gap < 0.25)
        if old and target:
            ratio = rate / (before := released_rate(old))
            each = f"{rate:.2f} /s", f"{before:.2f} /s", f"{ratio:.0f}"
            yield Row(f"Effective draws, against {old}", *each, str(target), ratio >= target)


def panels() -> Iterator[Row]:
    """The recommended models with `until_converged=True`."""
    for name, (data, lags) in PANELS.items():
        for kind in (nm.BARTVAR, nm.GPVAR):
            run = partial(kind(lags, linear="minnesota").fit, data(), progress=False)
            fit, seconds, warned = timed(partial(run, until_converged=True, max_sweeps=17_000))
            found = f"{seconds:.0f} s, thin {fit.posterior.attrs['thin']}"
            yield Row(f"{kind.__name__} on {name}", found, target="no warning", met=not warned)

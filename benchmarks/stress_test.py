"""The first application of Pfarrhofer and Stelzer: `python -m benchmarks.stress_test DIR`.

Prints the troughs of the median paths, and writes a fan chart for each model to DIR.
"""

import sys
from pathlib import Path

import numpy as np

import nlmacro as nm
from benchmarks.stress_data import HALF_WIDTH, stress_panel, stress_scenario

MODELS = {
    "BART, constant": nm.BARTVAR(lags=4, volatility="constant"),
    "BART, outliers": nm.BARTVAR(lags=4, volatility="outlier"),
    "BVAR, outliers": nm.BVAR(lags=4, volatility="outlier"),
}
TROUGHS = ["GDPC1", "INDPRO", "PAYEMS"]
SHOWN = [*TROUGHS, "PCECTPI", "GS1", "EBP", "UNRATE", "CPIAUCSL", "GS10"]


def troughs(forecast: nm.Forecast) -> str:
    """Of both chains together, then of each alone."""
    paths = forecast.draws.sel(variable=TROUGHS).to_numpy()
    both, first, second = (
        np.median(p, axis=0).min(axis=0) for p in (paths, *np.array_split(paths, 2))
    )
    return " | ".join(map("{:.1f} ({:.1f}, {:.1f})".format, both, first, second))


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    y = stress_panel()
    print(f"| Model | Interval | {' | '.join(TROUGHS)} |")
    for name, model in MODELS.items():
        fit = model.fit(y, draws=500, warmup=3000, thin=6, progress=False)
        baseline = fit.forecast(13, stress_scenario("baseline"), "recursive")
        print(f"| {name} | baseline | {troughs(baseline)} |")
        for half_width in (HALF_WIDTH, 0.5, 1.0):
            adverse = fit.forecast(13, stress_scenario("severely adverse", half_width), "recursive")
            print(f"| {name} | ±{half_width} | {troughs(adverse)} |", flush=True)
            if half_width == HALF_WIDTH:
                adverse.plot(SHOWN, baseline=baseline).savefig(folder / f"{name}.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

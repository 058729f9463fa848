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
CASES = [
    ("baseline", HALF_WIDTH, "recursive"),
    ("severely adverse", 1.0, "recursive"),
    ("severely adverse", HALF_WIDTH, "recursive"),
    ("severely adverse", HALF_WIDTH, "joint"),
]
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
    print(f"| Model | Scenario | Method | {' | '.join(TROUGHS)} |")
    for name, model in MODELS.items():
        fit = model.fit(y, draws=500, warmup=3000, thin=6, progress=False)
        forecasts = []
        for scenario, half_width, method in CASES:
            forecast = fit.forecast(13, stress_scenario(scenario, half_width), method)
            if method == "joint":
                method += f", {float(forecast.effective_particles.median()):.0f} effective"
            print(f"| {name} | {scenario} ±{half_width} | {method} | {troughs(forecast)} |")
            forecasts.append(forecast)
        figure = forecasts[-1].plot(SHOWN, baseline=forecasts[0])
        figure.savefig(folder / f"{name}.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

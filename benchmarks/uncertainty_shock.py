"""The uncertainty shock of the GP-VAR paper: `python -m benchmarks.uncertainty_shock DIR`.

Prints the extremes of the median responses, and writes a chart for each model to DIR.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import nlmacro as nm
from benchmarks.uncertainty_data import STOCKS, UNCERTAINTY, uncertainty_panel

LAGS, HORIZON, DRAWS = 5, 16, 100
MODELS = {
    **{f"GP-VAR, {n}": (nm.GPVAR(LAGS), n) for n in (8, 16, 32, 64)},
    "GP-VAR, 8, linear mean": (nm.GPVAR(LAGS, linear_mean=True), 8),
    "GP-VAR, 8, constant variance": (nm.GPVAR(LAGS, "constant"), 8),
    "BVAR, 8": (nm.BVAR(LAGS, volatility="stochastic"), 8),
}
SHOWN = [UNCERTAINTY, "GDPC1", "CE16OV", STOCKS]


def extremes(medians: pd.DataFrame) -> str:
    """The peak of uncertainty and the troughs of the others, each with its quarter."""
    at = [medians[UNCERTAINTY].idxmax(), *medians[SHOWN[1:]].idxmin()]
    return " | ".join(f"{medians[name][h]:.2f} ({h})" for name, h in zip(SHOWN, at, strict=True))


def peer_medians() -> pd.DataFrame:
    import gpvar

    y = uncertainty_panel(8)
    with threadpool_limits(1, user_api="blas"):
        model = gpvar.GPVAR(y.to_numpy(), LAGS, n_kappa=32, n_xi=32)
        fit = model.fit(500, 1000, seed=0, verbose=False)
    responses = fit.girf(1, horizon=HORIZON, n_sim=1, n_draws=DRAWS, verbose=False)
    return pd.DataFrame(np.median(responses.average(original_units=True), axis=0), columns=list(y))


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    print(f"| Model | {' | '.join(SHOWN)} |")
    for name, (model, variables) in MODELS.items():
        fit = model.fit(uncertainty_panel(variables), draws=250, thin=4, progress=False)
        irf = fit.girf(nm.Cholesky(UNCERTAINTY), 1, HORIZON, draws=DRAWS, unit=UNCERTAINTY)
        print(f"| {name} | {extremes(irf.draws.median('draw')[0].to_pandas())} |", flush=True)
        irf.plot(SHOWN).savefig(folder / f"{name}.png", dpi=130)
    print(f"| gpvar, 8 | {extremes(peer_medians())} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

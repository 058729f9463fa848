"""Prüser and Huber's forecasting exercise: `python -m benchmarks.growth_at_risk FOLDER [PART]`.

The parts are `linear` (the paper's Table 1), `nonlinear` (Tables 2 and 3) and `choice`. The folder
keeps finished origins.
"""

import itertools
import sys
import warnings

import pandas as pd

import nlmacro as nm
from benchmarks.growth_data import TARGET, growth_panel

START, CHOSEN_BY, LATER = "1991Q2", "2005Q4", "2006Q2"
PRIORS = ["horseshoe", "ridge", "normal-gamma", "lasso", "dirichlet-laplace", "minnesota-gamma"]
SCORES = ["crps", "crps_tails", "crps_left", "crps_right"]


def linear(folder: str) -> None:
    models = {prior: nm.QuantileRegression(TARGET, prior=prior) for prior in ["minnesota", *PRIORS]}
    show("Table 1", exercise(models | {"ABG": nm.ABG(TARGET)}, folder).compare("minnesota"))


def nonlinear(folder: str) -> None:
    models = {"ridge": nm.QuantileRegression(TARGET)}
    for basis, prior in itertools.product(["polynomial", "spline", "gp"], PRIORS):
        models[f"{basis}, {prior}"] = nm.QuantileRegression(TARGET, prior=prior, basis=basis)
    result = exercise(models, folder)
    show("Table 2", result.compare("ridge"))
    show("Table 3", result.compare("ridge", LATER))


def exercise(models: dict, folder: str) -> nm.Backtest:
    result = nm.backtest(models, growth_panel(), TARGET, START, horizons=[1, 4], checkpoint=folder)
    doubts = result.warnings.query("kind != 'DataWarning'")
    print(doubts.groupby(["model", "kind"])["origin"].nunique().to_string(), end="\n\n")
    return result


def show(title: str, table: pd.DataFrame) -> None:
    wide = table[[*SCORES, "p_crps"]].unstack(sort=False).swaplevel(axis=1)[[1, 4]]
    print(title, wide.round(3).to_string(), sep="\n", end="\n\n", flush=True)


def choice(folder: str) -> None:
    """Set-ups are judged to 2005 alone: the best CRPS of those whose 90% band covers 85-95%."""
    panel, models = growth_panel(), {}
    for rate, clip, drifts in itertools.product([1e-2, 1e-3, 1e-4], [2, 3], [False, True]):
        settings = {"hyperprior": (0.01, rate), "clip": clip, "time_varying": drifts}
        models[f"rate {rate}, clip {clip}" + ", drifting" * drifts] = nm.QuantileRegression(
            TARGET, **settings
        )
    early = (
        with_variants(models, panel.loc[:CHOSEN_BY], folder).scores(START).xs(1, level="horizon")
    )
    best = early[early["coverage_90"].between(0.85, 0.95)].sort_values("crps")
    print(best[["crps", "coverage_90"]].head(8).round(3).to_string(), end="\n\n")

    names = dict.fromkeys(["rate 0.01, clip 3", best.index[0].split(";")[0]])
    result = with_variants({name: models[name] for name in names}, panel, folder)
    for span in [(START, None), (LATER, None), (START, "2019Q4")]:
        relative = result.compare("ABG", *span)[["crps", "p_crps"]].add_suffix("_over_abg")
        table = result.scores(*span)[["crps", "coverage_90"]].join(relative)
        print(span, table.round(3).to_string(), sep="\n", end="\n\n")


def with_variants(models: dict, panel: pd.DataFrame, folder: str) -> nm.Backtest:
    """It starts five years early, so that recalibration has errors to go on."""
    result = nm.backtest(
        models | {"ABG": nm.ABG(TARGET)}, panel, TARGET, "1986Q2", checkpoint=folder
    )
    for name in models:
        result = result.recalibrate(name, f"{name}; recalibrated")
        for member in (name, f"{name}; recalibrated"):
            result = result.pool([member, "ABG"], f"{member}; pooled")
    return result


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.DataWarning)
    for part in sys.argv[2:] or ["linear", "choice", "nonlinear"]:
        {"linear": linear, "nonlinear": nonlinear, "choice": choice}[part](sys.argv[1])

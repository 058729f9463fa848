"""The VARs at their default priors, compared: `python -m benchmarks.var_backtest FOLDER`.

Each has four series, two lags and a rolling window of 120 quarters, at every fourth origin.
"""

import sys
import warnings

import pandas as pd

import nlmacro as nm

SERIES = ["GDPC1", "CPIAUCSL", "UNRATE", "FEDFUNDS"]
MODELS = {
    "BVAR": nm.BVAR(2, volatility="stochastic"),
    "BART-VAR": nm.BARTVAR(2),
    "GP-VAR": nm.GPVAR(2),
    "GP-VAR, linear mean": nm.GPVAR(2, linear_mean=True),
    "ST-VAR": nm.STVAR(2, nm.Transition("GDPC1", average=4)),
}


def main(folder: str) -> None:
    y, tables = nm.datasets.us_macro()[SERIES], {}
    for target in SERIES[:3]:  # the folder serves the second and third from the first one's fits
        result = nm.backtest(
            MODELS, y, target, "1990Q1", "2019Q4", [1, 4], window=120, every=4, checkpoint=folder
        )
        relative = result.compare("BVAR")[["crps", "p_crps"]]
        tables[target] = relative.join(result.scores()[["coverage_90", "periods"]])
    print(pd.concat(tables).unstack().round(2).to_string())
    print(result.warnings.groupby(["model", "kind"])["origin"].nunique().to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.NlmacroWarning)
    main(sys.argv[1])

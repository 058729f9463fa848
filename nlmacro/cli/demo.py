"""The demo: a recession scenario and policy shocks in a BART-VAR of the US economy."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.cli.report import Report, Section
from nlmacro.datasets import us_macro
from nlmacro.errors import NlmacroWarning, check_seed
from nlmacro.models.bart.model import BARTVAR
from nlmacro.results.fit import Fit
from nlmacro.results.forecast import Forecast
from nlmacro.results.response import Response
from nlmacro.results.scenario import Scenario
from nlmacro.results.shocks import Cholesky
from nlmacro.results.tables import medians

MODEL = BARTVAR(lags=2)
SAMPLING: dict[str, Any] = {"draws": 500, "warmup": 2000, "thin": 8}
HORIZON = 12
# Unemployment above its last value, quarter by quarter: about two thirds of the rise in 2008-09.
RISE_IN_UNEMPLOYMENT = np.array([0.4, 1.0, 1.7, 2.4, 2.9, 3.2, 3.2, 3.0])
INFLATION_BOUNDS = (0.0, 2.0)
SIZES = (-3, 1, 3)
SHOWN = ["GDPC1", "INDPRO", "PAYEMS", "UNRATE", "CPIAUCSL", "FEDFUNDS"]


def run_demo(folder: Path, seed: int = 0) -> Path:
    """Fit, simulate and report. Returns the path of the report."""
    check_seed(seed)
    folder.mkdir(parents=True, exist_ok=True)
    y = us_macro()
    quarters = len(RISE_IN_UNEMPLOYMENT)
    scenario = (
        Scenario()
        .fix("UNRATE", y["UNRATE"].iloc[-1] + RISE_IN_UNEMPLOYMENT)
        .between("CPIAUCSL", *([bound] * quarters for bound in INFLATION_BOUNDS))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NlmacroWarning)
        fit = MODEL.fit(y, None, **SAMPLING, seed=seed)
        fit.save(folder / "fit.nc")
        print("Simulating the scenario and the responses")
        baseline = fit.forecast(HORIZON, seed=seed)
        recession = fit.forecast(HORIZON, scenario, seed=seed)
        responses = fit.girf(Cholesky("FEDFUNDS"), SIZES, draws=300, paths=2, seed=seed)
    doubts = [str(w.message) for w in caught if issubclass(w.category, NlmacroWarning)]
    for doubt in doubts:
        print(f"Warning: {doubt}")
    return Report(
        title="A US recession scenario",
        findings=_findings(baseline, recession, responses),
        warnings=doubts,
        sections=_sections(fit, baseline, recession, responses),
        source="Data: FRED-QD (McCracken and Ng, Federal Reserve Bank of St. Louis). "
        f"An illustration, not a forecast. Seed {seed}.",
    ).write(folder)


def _findings(baseline: Forecast, recession: Forecast, responses: Response) -> list[str]:
    growth = recession.draws.sel(variable="GDPC1")
    trough = medians(recession.draws)["GDPC1"].idxmin()
    at_trough = growth.sel(time=trough).to_numpy()
    low, median, high = np.quantile(at_trough, [0.05, 0.5, 0.95])
    first, second = (np.median(chain) for chain in np.array_split(at_trough, 2))
    usual = float(baseline.draws.sel(variable="GDPC1", time=trough).median())
    rate = [forecast.quantiles(0.5).loc["FEDFUNDS"][0.5] for forecast in (recession, baseline)]
    end = rate[0].index[len(RISE_IN_UNEMPLOYMENT) - 1]
    unemployment = (
        responses.quantiles(0.5)[0.5].xs("UNRATE", level="variable").xs(12, level="horizon")
    )
    return [
        f"If unemployment rises by {RISE_IN_UNEMPLOYMENT.max():g} points, GDP growth bottoms out "
        f"at {median:.1f}% in {trough} (90% band: {low:.1f}% to {high:.1f}%), against "
        f"{usual:.1f}% in the baseline. The two chains, each alone, give {first:.1f}% and "
        f"{second:.1f}%.",
        f"The federal funds rate is {rate[0][end]:.1f}% in {end}, against {rate[1][end]:.1f}% in "
        "the baseline.",
        f"Three years after a policy tightening of {SIZES[-1]} standard deviations, unemployment "
        f"has moved by {unemployment[SIZES[-1]]:+.2f} points; after an easing of the same size, "
        f"by {unemployment[SIZES[0]]:+.2f}.",
    ]


def _sections(
    fit: Fit, baseline: Forecast, recession: Forecast, responses: Response
) -> list[Section]:
    summary, periods = fit.summary(), fit.data.index
    by_quantity = summary.groupby("quantity")
    convergence = pd.DataFrame(
        {
            "Median R-hat": by_quantity["r_hat"].median(),
            "Largest R-hat": by_quantity["r_hat"].max(),
            "Median effective draws": by_quantity["ess"].median().round().astype(int),
            "Fewest effective draws": by_quantity["ess"].min().round().astype(int),
        }
    )
    forecasts = {"baseline": baseline.quantiles(), "recession": recession.quantiles()}
    return [
        Section(
            "The scenario",
            f"For {len(RISE_IN_UNEMPLOYMENT)} quarters, unemployment (UNRATE) follows the marked "
            f"path and inflation (CPIAUCSL) stays between {INFLATION_BOUNDS[0]:g}% and "
            f"{INFLATION_BOUNDS[1]:g}%. The model gives the rest: real GDP (GDPC1), industrial "
            "production (INDPRO), payrolls (PAYEMS) and the federal funds rate (FEDFUNDS). The "
            "baseline has no conditions. The table holds the scenario's medians.",
            recession.plot(SHOWN, baseline=baseline),
            medians(recession.draws)[SHOWN].T,
            ("forecasts.csv", pd.concat(forecasts, names=["scenario"])),
        ),
        Section(
            "Does a large policy shock differ from a small one?",
            "Responses to a surprise in the federal funds rate that output, prices and housing do "
            "not feel within the quarter, averaged over all starting dates. In a linear model the "
            "three columns would be scaled copies of one another.",
            responses.plot(["FEDFUNDS", "GDPC1", "UNRATE", "CPIAUCSL"]),
            download=("responses.csv", responses.quantiles()),
        ),
        Section(
            "Model and convergence",
            f"A BART-VAR with {MODEL.lags} lags, {MODEL.trees} trees an equation and outliers, on "
            f"{fit.data.shape[1]} series from {periods[0]} to {periods[-1]}. R-hat near 1 means "
            "that the two chains agree. The fit is saved as fit.nc.",
            table=convergence,
            download=("convergence.csv", summary),
        ),
    ]

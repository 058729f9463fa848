"""What was fitted, and whether it converged."""

import pandas as pd

from nlmacro.cli.fitting import Fitting
from nlmacro.cli.report import Section


def diagnostics(fitting: Fitting, file: str) -> Section:
    summary, data = fitting.fit.summary(), fitting.fit.data
    text = (
        f"{fitting.model!r}, on {data.shape[1]} series from {data.index[0]} to {data.index[-1]}. "
        f"The fit is saved as {file}."
    )
    table = None
    if "r_hat" in summary:
        text += " An R-hat near 1 means that independent runs of the sampler agree."
        groups = summary.groupby("quantity" if fitting.is_var else lambda _: "quantiles")
        table = pd.DataFrame(
            {
                "Median R-hat": groups["r_hat"].median(),
                "Largest R-hat": groups["r_hat"].max(),
                "Median effective draws": groups["ess"].median().fillna(0).round().astype(int),
                "Fewest effective draws": groups["ess"].min().fillna(0).round().astype(int),
            }
        )
    elif "converged" in summary:
        text += f" Of its {len(summary)} quantiles, {summary['converged'].sum()} have converged."
    return Section(f"The model {fitting.name!r}", [text], [], [], table, {"convergence": summary})

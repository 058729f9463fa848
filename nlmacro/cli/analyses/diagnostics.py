"""What was fitted, and whether it converged."""

from collections.abc import Callable

import pandas as pd

from nlmacro.cli.analyses.context import FINDINGS
from nlmacro.cli.models import StudyModel
from nlmacro.cli.report import Section
from nlmacro.fit.diagnostics import has_nonlinear_share


def diagnostics(entry: StudyModel, file: str, label: Callable[[str], str]) -> Section:
    summary, data = entry.fit.summary(), entry.fit.data
    text = (
        f"{entry.model!r}, on {data.shape[1]} series from {data.index[0]} to {data.index[-1]}. "
        f"The fit is saved as {file}."
    )
    table = None
    if "r_hat" in summary:
        text += f" Its chains have {'' if entry.fit.converged else 'not '}converged."
        text += " An R-hat near 1 means that independent runs of the sampler agree."
        groups = summary.groupby("quantity" if entry.model.is_var else lambda _: "quantiles")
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
    paragraphs = [text]
    if has_nonlinear_share(entry.fit.posterior):
        shares = entry.fit.nonlinear_share(0.5)[0.5].nlargest(FINDINGS)
        largest = ", ".join(f"{share:.0%} for {label(name)}" for name, share in shares.items())
        paragraphs.append(
            "Of the variance that a linear equation leaves, the nonlinear part explains most here: "
            f"{largest}."
        )
    downloads = {"convergence": summary}
    if has_gaps(entry):
        skipped = len(entry.sample.periods) - len(entry.sample.rows)
        paragraphs.append(
            f"{len(entry.sample.unobserved[0]):,} values are not observed. "
            + (
                f"The fit leaves out the {skipped} rows that they touch."
                if skipped
                else "The model draws them."
            )
        )
        downloads["imputed"] = entry.fit.imputed().quantiles()
    return Section(f"The model {entry.name!r}", paragraphs, [], [], table, downloads)


def has_gaps(entry: StudyModel) -> bool:
    return bool(entry.model.is_var and entry.sample.missing)

"""What was fitted, and whether it converged."""

import pandas as pd

from nlmacro.cli.analyses.context import ANSWERS, Context
from nlmacro.cli.models import StudyModel
from nlmacro.cli.report.section import Section, Table
from nlmacro.cli.report.words import counted, listed
from nlmacro.fit.diagnostics import has_nonlinear_share

IN_WORDS = {
    "BVAR": "A Bayesian vector autoregression explains each series linearly by the past of all.",
    "BARTVAR": "A BART-VAR explains each series by the past of all. Regression trees let effects "
    "depend on their size, their sign and the state of the economy.",
    "GPVAR": "A GP-VAR explains each series by the past of all, through smooth functions that let "
    "effects depend on their size, their sign and the state of the economy.",
    "STVAR": "A smooth-transition VAR explains each series by the past of all, and moves between "
    "two regimes with the state of the economy.",
}
QUANTILES_IN_WORDS = (
    "A quantile regression predicts each part of one series' range from the others."
)


def diagnostics(entry: StudyModel, file: str, context: Context) -> Section:
    summary, data = entry.fit.summary(), entry.fit.data
    paragraphs = [
        f"{IN_WORDS.get(entry.model.saved_as, QUANTILES_IN_WORDS)} This one is fitted on "
        f"{data.shape[1]} series from {data.index[0]} to {data.index[-1]}. It is saved as {file}, "
        f"and its settings are {entry.model!r}."
    ]
    if "converged" in summary:
        paragraphs.append(
            f"Of its {len(summary)} quantiles, {summary['converged'].sum()} have converged."
        )
    if has_nonlinear_share(entry.fit.posterior):
        shares = entry.fit.nonlinear_share(0.5)[0.5].nlargest(ANSWERS)
        largest = listed(f"{share:.0%} for {context.label(name)}" for name, share in shares.items())
        paragraphs.append(
            "Of the variance that a linear equation leaves, the nonlinear part explains most here: "
            f"{largest}."
        )
    downloads = {"convergence": summary}
    if has_gaps(entry):
        skipped = len(entry.sample.periods) - len(entry.sample.rows)
        paragraphs.append(
            f"The data lack {counted(len(entry.sample.unobserved[0]), 'value')}. "
            + (
                f"The fit leaves out the {skipped} rows that they touch."
                if skipped
                else "The model draws what is missing."
            )
        )
        downloads["imputed"] = entry.fit.imputed().quantiles()
    table = _convergence(entry, summary) if "r_hat" in summary else None
    return Section(f"The model {entry.name!r}", table=table, method=paragraphs, downloads=downloads)


def _convergence(entry: StudyModel, summary: pd.DataFrame) -> Table:
    groups = summary.groupby("quantity" if entry.model.is_var else lambda _: "quantiles")
    r_hat, draws = groups["r_hat"], groups["ess"]
    cells = {
        "Median R-hat": r_hat.median().map("{:.2f}".format),
        "Largest R-hat": r_hat.max().map("{:.2f}".format),
        "Median effective draws": draws.median().fillna(0).map("{:,.0f}".format),
        "Fewest effective draws": draws.min().fillna(0).map("{:,.0f}".format),
    }
    caption = (
        f"The table of convergence. The chains have {'not ' * (not entry.fit.converged)}converged. "
        "An R-hat near 1 means that independent runs of the sampler agree. Effective draws count "
        "the independent ones that would be as informative."
    )
    return Table(caption, pd.DataFrame(cells).rename({"parameter": "other parameters"}))


def has_gaps(entry: StudyModel) -> bool:
    return bool(entry.model.is_var and entry.sample.missing)

"""Which of a study's VARs predicts best."""

from typing import Any

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context, rounded
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section
from nlmacro.errors import InputError
from nlmacro.evaluation.comparison import compare, shared_periods

HEADINGS = {
    "elpd": "Log score",
    "difference": "Less the best's",
    "difference_se": "Its standard error",
    "mc_error": "Simulation error",
}


class ComparisonAnalysis:
    def __init__(self, name: str, keys: study.Comparison, context: Context) -> None:
        self.name, self.keys, models = name, keys, context.models
        names = keys.models or [name for name, entry in models.items() if entry.model.is_var]
        self.entries = {name: chosen(models, name, is_var=True) for name in names}
        if len(self.entries) < 2:
            raise InputError("A comparison needs two VARs or more.")
        samples = {name: entry.sample for name, entry in self.entries.items()}
        self.periods, self.seed = shared_periods(samples, keys.start, keys.end), context.study.seed

    def run(self) -> Section:
        keys, fits = self.keys, {name: entry.fit for name, entry in self.entries.items()}
        patient = any(entry.options.get("until_converged") for entry in self.entries.values())
        table = compare(
            fits, keys.start, keys.end, options={"until_converged": patient}, seed=self.seed
        )
        text = (
            f"Each model predicts all its series one period ahead, from {self.periods[0]} to "
            f"{self.periods[-1]}, with only the data before each period. The log score adds up how "
            "likely it found what then happened. Higher is better."
        )
        return Section(
            keys.title or f"Comparison: {self.name}",
            [keys.text, text],
            [_finding(table.index[0], row) for _, row in table[1:].iterrows()],
            [],
            table[list(HEADINGS)].rename(columns=HEADINGS),
            {"comparison": table},
        )


def _finding(best: str, row: Any) -> str:
    gap, error = -row["difference"], row["difference_se"]
    verdict = "is clear" if gap > 2 * error else "may be chance"
    return (
        f"{best!r} predicts better than {row.name!r}, by {rounded(gap, error)} log points with a "
        f"standard error of {rounded(error, error)}. That {verdict}."
    )

"""Which of a study's VARs predicts best."""

from typing import Any

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context
from nlmacro.cli.models import chosen
from nlmacro.cli.report.numbers import rounded
from nlmacro.cli.report.section import Section, Table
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
        self.period = context.period

    def run(self) -> Section:
        keys, fits = self.keys, {name: entry.fit for name, entry in self.entries.items()}
        patient = any(entry.options.get("until_converged") for entry in self.entries.values())
        table = compare(
            fits, keys.start, keys.end, options={"until_converged": patient}, seed=self.seed
        )
        text = (
            f"Each model predicts all its series one {self.period} ahead, from {self.periods[0]} "
            f"to {self.periods[-1]}, with only the earlier data. Its log score adds up how likely "
            "it found what then happened, so higher is better."
        )
        cells = table[list(HEADINGS)].map(rounded, scale=3).rename(columns=HEADINGS)
        return Section(
            keys.title or f"Comparison: {self.name}",
            question=[keys.text, text],
            answers=[_answer(table.index[0], row) for _, row in table[1:].iterrows()],
            table=Table("A difference within two standard errors may be chance.", cells),
            downloads={"comparison": table},
        )


def _answer(best: str, row: Any) -> str:
    gap, error = -row["difference"], row["difference_se"]
    size = f"{rounded(gap, error)} log points, with a standard error of {rounded(error, error)}"
    if gap > 2 * error:
        return f"The model {best!r} clearly predicts better than {row.name!r}: by {size}."
    return f"The model {best!r} is not clearly better than {row.name!r}. It leads by {size}."

"""What one analysis, or one model, contributes to the report."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from nlmacro.cli.report.charts import View
from nlmacro.cli.report.numbers import Estimates


class Table(NamedTuple):
    caption: str
    cells: pd.DataFrame
    """Of text. Lines after a cell's first are set smaller."""


class Section(NamedTuple):
    title: str
    question: Sequence[str] = ()
    """Paragraphs that say what was asked. They open the report, with the next two."""
    answers: Sequence[str] = ()
    summary: Table | None = None
    views: Sequence[View] = ()
    figures: Sequence[Any] = ()
    """If there are views, the first is the same on paper."""
    table: Table | None = None
    method: Sequence[str] = ()
    simulated: Estimates | None = None
    """The numbers whose simulation error the report judges."""
    downloads: Mapping[str, Any] = {}
    """Tables by their kind. Once they are filed, its keys are the names of all files."""

    def beside(self, other: "Section", model: str) -> "Section":
        """With the same analysis in another model."""
        return self._replace(
            answers=[*self.answers, f"For comparison, the model {model!r}: {other.answers[0]}"],
            views=[*self.views, *other.views],
            downloads={**self.downloads, **other.downloads},
        )


def medians_table(caption: str, paths: Mapping[str, Estimates]) -> Table:
    """A row for each path, whose medians all have the same digits where their errors allow."""
    rows = {}
    for name, path in paths.items():
        scale = path.scale
        texts = [row.written(scale=row.scale and scale) for row in path.rows()]
        rows[name] = pd.Series(texts, path.quantiles.index)
    return Table(caption, pd.DataFrame(rows).T)

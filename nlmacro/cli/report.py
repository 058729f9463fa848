"""One self-contained HTML page of findings, figures and tables."""

import base64
import io
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, Self

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from nlmacro.results.digits import significant, supported_decimals
from nlmacro.runtime.disk import write_text

# Inches. A figure of one panel is drawn so small that its text can be read on a phone.
PANEL = 4.2, 3.1


class Image(NamedTuple):
    source: str
    description: str
    inches: float

    @classmethod
    def of(cls, figure: Figure, labels: Mapping[str, str]) -> Self:
        """With variables under their labels."""
        words = []
        for text in figure.findobj(Text):
            name, *rest = text.get_text().split("\n")
            if titled := re.fullmatch(r"(Quantiles|Drivers) of (.*?)(, \d+ periods? ahead)?", name):
                name = f"{titled[1]} of {labels.get(titled[2], titled[2])}{titled[3] or ''}"
                text.set_text("\n".join([name, *rest]))
            elif name in labels:
                text.set(text="\n".join([textwrap.fill(labels[name], 26), *rest]), parse_math=False)
            words += [labels.get(name, name)] * (text.get_fontweight() == "bold" and bool(name))
        if len(figure.axes) == 1:
            figure.set_size_inches(PANEL)
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=160)
        plt.close(figure)
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        return cls(source, ", ".join(words), figure.get_figwidth())


class Section(NamedTuple):
    title: str
    paragraphs: Sequence[str]
    findings: Sequence[str]
    figures: Sequence[Any]
    table: pd.DataFrame | None = None
    """Shown on the page."""
    downloads: Mapping[str, pd.DataFrame] = {}

    def rendered(self, labels: Mapping[str, str]) -> Self:
        table = None if self.table is None else self.table.rename(index=labels)
        return self._replace(figures=[Image.of(f, labels) for f in self.figures], table=table)


class Report(NamedTuple):
    title: str
    note: str
    sections: Sequence[Section]
    models: Sequence[Section]
    warnings: Sequence[str]
    record: Mapping[str, Any]

    def write(self, folder: Path) -> Path:
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters.update(html_table=_html_table)
        template = (resources.files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
        write_text(
            path := folder / "report.html", environment.from_string(template).render(report=self)
        )
        return path


def _html_table(table: pd.DataFrame) -> str:
    return table.to_html(border=0, index_names=False, float_format=number, na_rep="", escape=True)


def number(value: float, error: float = 0.0) -> str:
    """Two decimals, unless the units are very small or large, or the error supports fewer."""
    if not math.isfinite(value):
        return f"{value:.2g}"
    if 0 < abs(value) < 1e-3:
        return significant(value, error, digits=2)
    usual = 0 if abs(value) >= 1000 else 4 if 0 < abs(value) < 0.05 else 2
    decimals = supported_decimals(error, usual)
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"

"""One self-contained HTML page of findings, figures and tables."""

import base64
import io
from collections.abc import Sequence
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Section(NamedTuple):
    title: str
    text: str
    figure: "Figure | None" = None
    table: pd.DataFrame | None = None
    """Shown on the page."""
    download: tuple[str, pd.DataFrame] | None = None
    """A file name and the table that is written there as CSV."""


class Report(NamedTuple):
    title: str
    findings: Sequence[str]
    warnings: Sequence[str]
    sections: Sequence[Section]
    source: str

    def write(self, folder: Path) -> Path:
        """Write `report.html` and the CSV tables, and return the path of the page."""
        for section in self.sections:
            if section.download:
                name, table = section.download
                table.to_csv(folder / name)
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters.update(data_uri=_data_uri, html_table=_html_table)
        template = (resources.files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
        page = environment.from_string(template).render(report=self, version=version("nlmacro"))
        path = folder / "report.html"
        path.write_text(page, encoding="utf-8")
        return path


def _data_uri(figure: "Figure") -> str:
    import matplotlib.pyplot as plt

    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160)
    plt.close(figure)
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def _html_table(table: pd.DataFrame) -> str:
    return table.to_html(border=0, index_names=False, float_format="{:.2f}".format, escape=True)

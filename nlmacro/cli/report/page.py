"""One HTML page that needs no other file: answers, trust, charts, and then methods."""

import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup, escape

from nlmacro.cli.report.charts import in_years
from nlmacro.cli.report.recessions import Recessions
from nlmacro.cli.report.section import Section
from nlmacro.cli.report.trust import Trust
from nlmacro.runtime.disk import write_text


class Report(NamedTuple):
    title: str
    note: str
    sections: Sequence[tuple[str, Section]]
    """Each after its kind. Those of one kind share their charts' menus."""
    models: Sequence[Section]
    trust: Trust
    recessions: Recessions
    workbook: str
    record: Mapping[str, Any]

    def write(self, folder: Path) -> Path:
        from plotly.offline import get_plotlyjs

        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters.update(with_keys=_with_keys)
        views: dict[str, list[dict[str, Any]]] = {}
        first_views = []
        for kind, section in self.sections:
            first_views.append(len(views.setdefault(kind, [])))
            views[kind] += [view.as_json() for view in section.views]
        scripts = [get_plotlyjs(), _file("charts.js")] if any(views.values()) else []
        page = environment.from_string(_file("page.html.jinja")).render(
            report=self,
            first_views=first_views,
            charts={"views": views, "recessions": in_years(self.recessions)},
            style=Markup(_file("page.css")),
            scripts=list(map(Markup, scripts)),
        )
        write_text(path := folder / "report.html", page)
        return path


def _file(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _with_keys(message: str) -> Markup:
    """With what stands in backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))

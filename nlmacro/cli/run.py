"""Running a study: check all of it, then fit, analyse and report."""

import datetime
import hashlib
import json
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro.cli.analyses.backtests import BacktestAnalysis
from nlmacro.cli.analyses.comparisons import ComparisonAnalysis
from nlmacro.cli.analyses.context import Context
from nlmacro.cli.analyses.counterfactuals import CounterfactualAnalysis
from nlmacro.cli.analyses.decompositions import DecompositionAnalysis, VarianceAnalysis
from nlmacro.cli.analyses.diagnostics import diagnostics, has_gaps
from nlmacro.cli.analyses.nowcasts import NowcastAnalysis
from nlmacro.cli.analyses.responses import ResponseAnalysis
from nlmacro.cli.analyses.risks import RiskAnalysis
from nlmacro.cli.analyses.scenarios import ScenarioAnalysis
from nlmacro.cli.models import StudyModel, earlier_fits
from nlmacro.cli.outputs import file_name, write_table
from nlmacro.cli.panel import Inputs
from nlmacro.cli.report import Report, Section
from nlmacro.cli.shocks import named_shock
from nlmacro.cli.study import parse_study, study_text
from nlmacro.errors import InputError, check_choice, check_seed, collected_warnings, within
from nlmacro.runtime.disk import as_folder, write_text

ANALYSES = {
    "nowcasts": NowcastAnalysis,
    "scenarios": ScenarioAnalysis,
    "responses": ResponseAnalysis,
    "decompositions": DecompositionAnalysis,
    "variances": VarianceAnalysis,
    "counterfactuals": CounterfactualAnalysis,
    "comparisons": ComparisonAnalysis,
    "risks": RiskAnalysis,
    "backtests": BacktestAnalysis,
}
PACKAGES = ["nlmacro", "jax", "jaxlib", "numpy", "pandas", "xarray", "numpyro", "blackjax"]
_TABLES = (
    "data|(forecasts|responses)(_mc_error)?|risks|drivers|scores|backtest(_quantiles)?|convergence"
)
# These count only in a study that writes them, since its data may well have such a name.
_TABLES_OF = {
    "nowcasts": "nowcast(_mc_error)?",
    "decompositions": "decomposition(_mc_error)?|shocks",
    "variances": "variances(_mc_error)?",
    "counterfactuals": "counterfactual(_mc_error)?",
    "comparisons": "comparison",
}


class Run:
    """Making one checks the whole study against its data, and writes nothing."""

    def __init__(self, path: Path, out: Path, seed: int | None = None) -> None:
        self.out, self.warnings = out, dict[str, None]()
        with within(path):
            with self._step("The study"):
                self.text = study_text(path)
            study, inputs = parse_study(self.text), Inputs(path.parent)
            study.seed = study.seed if seed is None else check_seed(seed)
            with self._step("The data"):
                panel = inputs.panel(study.data, study.transforms)
            self.context = context = Context(study, inputs, panel, {}, {}, out / ".checkpoints")
            for name in study.labels:
                check_choice("series in [labels]", name, panel.columns)
            span = context.span()
            for name, keys in study.models.items():
                with within(f"[models.{name}]"):
                    context.models[name] = StudyModel(name, keys, span, panel, study.seed)
            for name, stated in study.shocks.items():
                with within(f"[shocks.{name}]"):
                    context.shocks[name] = named_shock(name, stated, panel)
            self.analyses: list[tuple[str, Any]] = []
            for kind, analysis in ANALYSES.items():
                for name, keys in getattr(study, kind).items():
                    with within(f"[{kind}.{name}]"), self._step(keys.title or name):
                        self.analyses.append((kind, analysis(name, keys, context)))
        tables = [_TABLES, *(own for kind, own in _TABLES_OF.items() if getattr(study, kind))]
        tables += ["imputed"] * any(has_gaps(entry) for entry in context.models.values())
        written = re.compile(rf"({'|'.join(tables)})(-.*)?\.csv", re.I)
        for source in inputs.paths:
            if source.parent == out.resolve() and written.fullmatch(source.name):
                raise InputError(f"The results could overwrite {source}. Choose another --out.")

    def finish(self) -> Path:
        """Do the work. Returns the path of the report."""
        as_folder(self.out, "--out")
        models, tables, described = self.context.models, dict[str, pd.DataFrame](), []
        earlier = earlier_fits(self.out, {entry.key for entry in models.values()})
        for at, (name, entry) in enumerate(models.items()):
            file = file_name("fit", name, at, "nc")
            with within(f"[models.{name}]"):
                self._note(
                    f"The model {name!r}",
                    entry.run(self.out / file, earlier, self.context.checkpoints),
                )
                with self._step(f"The model {name!r}"):
                    section = diagnostics(entry, file, self.context.label)
            described.append(_filed(section, name, at, tables))
        sections = []
        for kind, analysis in self.analyses:
            print(f"Working on [{kind}.{analysis.name}]")
            with (
                within(f"[{kind}.{analysis.name}]"),
                self._step(analysis.keys.title or analysis.name),
            ):
                section = analysis.run()
            at = list(getattr(self.context.study, kind)).index(analysis.name)
            sections.append(
                _filed(section.rendered(self.context.study.labels), analysis.name, at, tables)
            )
        for file, table in {**tables, "data.csv": self.context.panel.rename_axis("date")}.items():
            write_table(self.out / file, table)
        study, record = self.context.study, self._record()
        write_text(self.out / "run.json", json.dumps(record, indent=2))
        return Report(
            study.title, study.note, sections, described, list(self.warnings), record
        ).write(self.out)

    def _record(self) -> dict[str, Any]:
        versions = {
            "python": platform.python_version(),
            **{name: version(name) for name in PACKAGES},
        }
        return {
            "date": datetime.date.today().isoformat(),
            "seed": self.context.study.seed,
            "versions": versions,
            "sha256": {
                "the study": hashlib.sha256(self.text.encode()).hexdigest(),
                **self.context.inputs.hashes,
            },
            "warnings": list(self.warnings),
            "study": self.text,
        }

    @contextmanager
    def _step(self, subject: str) -> Iterator[None]:
        with collected_warnings() as caught:
            yield
        self._note(subject, [message for _, message in caught])

    def _note(self, subject: str, messages: list[str]) -> None:
        for message in messages:
            message = message.replace("`fit.summary()`", "Its table under Diagnostics")
            self.warnings[f"{subject}: {message}"] = None


def _filed(section: Section, name: str, at: int, tables: dict[str, pd.DataFrame]) -> Section:
    """With the names of its tables' files, which are added to `tables`."""
    files = {file_name(kind, name, at, "csv"): table for kind, table in section.downloads.items()}
    tables.update(files)
    return section._replace(downloads=files)

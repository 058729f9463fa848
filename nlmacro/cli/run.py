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
from nlmacro.cli.outputs import Outputs, file_name
from nlmacro.cli.panel import Inputs
from nlmacro.cli.report.figures import Image
from nlmacro.cli.report.page import Report
from nlmacro.cli.report.recessions import read_recessions
from nlmacro.cli.report.remedies import in_study_terms
from nlmacro.cli.report.section import Section
from nlmacro.cli.report.trust import Doubt, Trust
from nlmacro.cli.shocks import named_shock
from nlmacro.cli.study import Analysis, parse_study, study_text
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
    "data|(forecasts(_by_year)?|responses)(_mc_error)?|risks|drivers|scores|"
    "backtest(_quantiles)?|convergence"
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
        self.out, self.doubts = out, dict[Doubt, None]()
        with within(path):
            with self._step("The study"):
                self.text = study_text(path)
            study, inputs = parse_study(self.text), Inputs(path.parent)
            study.seed = study.seed if seed is None else check_seed(seed)
            with self._step("The data", "[[data]]"):
                panel = inputs.panel(study.data, study.transforms)
            if study.recessions is None:
                study.recessions = "US" if any(source.dataset for source in study.data) else False
            recessions, checkpoints = read_recessions(study.recessions), out / ".checkpoints"
            self.context = context = Context(study, inputs, panel, {}, {}, recessions, checkpoints)
            for name in study.labels:
                check_choice("series in [labels]", name, panel.columns)
            span = context.span()
            for name, keys in study.models.items():
                with within(f"[models.{name}]"):
                    context.models[name] = StudyModel(name, keys, span, panel, study.seed)
            for name, stated in study.shocks.items():
                with within(f"[shocks.{name}]"):
                    context.shocks[name] = named_shock(name, stated, panel)
            self.analyses: list[tuple[str, list[Any]]] = []
            for kind, analysis in ANALYSES.items():
                for name, keys in getattr(study, kind).items():
                    with self._analysing(kind, name, keys):
                        by_model = [analysis(name, own, context) for own in keys.by_model()]
                    self.analyses.append((kind, by_model))
        tables = [_TABLES, *(own for kind, own in _TABLES_OF.items() if getattr(study, kind))]
        tables += ["imputed"] * any(has_gaps(entry) for entry in context.models.values())
        written = re.compile(rf"({'|'.join(tables)})(-.*)?\.csv", re.I)
        for source in inputs.paths:
            if source.parent == out.resolve() and written.fullmatch(source.name):
                raise InputError(f"The results could overwrite {source}. Choose another --out.")

    @property
    def warnings(self) -> list[str]:
        return list(map(str, self.doubts))

    def finish(self) -> Path:
        """Do the work. Returns the path of the report."""
        context, study = self.context, self.context.study
        outputs = Outputs(as_folder(self.out, "--out"), context.inputs.paths)
        models = list(self._fit(outputs))
        sections = [(kind, self._analyse(kind, own, outputs)) for kind, own in self.analyses]
        outputs.write(context.panel)
        record = self._record()
        write_text(self.out / "run.json", json.dumps(record, indent=2))
        converged = {name: entry.fit.converged for name, entry in context.models.items()}
        trust = Trust.of(converged, [section for _, section in sections], list(self.doubts))
        parts = sections, models, trust, context.recessions, outputs.workbook, record
        return Report(study.title, study.note, *parts).write(self.out)

    def _fit(self, outputs: Outputs) -> Iterator[Section]:
        models = self.context.models
        earlier = earlier_fits(self.out, {entry.key for entry in models.values()})
        for at, (name, entry) in enumerate(models.items()):
            file, place = file_name("fit", name, at, "nc"), f"[models.{name}]"
            with within(place), self._step(subject := f"The model {name!r}", place):
                messages = entry.run(self.out / file, earlier, self.context.checkpoints)
                self._note(subject, place, messages)
                section = diagnostics(entry, file, self.context)
            yield outputs.filed(section, "models", name, at)

    def _analyse(self, kind: str, by_model: list[Any], outputs: Outputs) -> Section:
        """The first model's section, with the other models' charts and first answers."""
        name, study = by_model[0].name, self.context.study
        labels = {own: self.context.label(own) for own in study.labels}
        print(f"Working on [{kind}.{name}]")
        sections: list[Section] = []
        for analysis in by_model:
            with self._analysing(kind, name, analysis.keys):
                section = analysis.run()
            section = section._replace(figures=[Image.of(own, labels) for own in section.figures])
            if sections:
                filed = outputs.filed(section, kind, f"{name}_{analysis.entry.name}", 1)
                sections.append(sections[-1].beside(filed, analysis.entry.name))
            else:
                at = list(getattr(study, kind)).index(name)
                sections.append(outputs.filed(section, kind, name, at))
        return sections[-1]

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
            "warnings": self.warnings,
            "study": self.text,
        }

    @contextmanager
    def _analysing(self, kind: str, name: str, keys: Analysis) -> Iterator[None]:
        with within(place := f"[{kind}.{name}]"), self._step(keys.title or name, place):
            yield

    @contextmanager
    def _step(self, subject: str, place: str = "") -> Iterator[None]:
        with collected_warnings() as caught:
            yield
        self._note(subject, place, [message for _, message in caught])

    def _note(self, subject: str, place: str, messages: list[str]) -> None:
        self.doubts |= {Doubt(subject, place, in_study_terms(own)): None for own in messages}

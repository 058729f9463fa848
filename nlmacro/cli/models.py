"""A study's models: checked against the data, then fitted, or taken from an earlier run."""

import contextlib
import dataclasses
import hashlib
import json
import shutil
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro.cli import study
from nlmacro.data.units import past_levels
from nlmacro.errors import InputError, check_choice, collected_warnings, unknown
from nlmacro.models.base import Model
from nlmacro.models.built_in import IN_STUDIES
from nlmacro.models.loading import load
from nlmacro.runtime.disk import source_digest

NEED_CODE = {"priors", "prior_covariance"}


class StudyModel:
    """One model of a study. Making this checks it, and fits nothing."""

    fit: Any

    def __init__(
        self, name: str, keys: study.Model, span: pd.DataFrame, panel: pd.DataFrame, seed: int
    ) -> None:
        self.name, self.seed = name, seed
        self.model, self.options = _model_and_options(keys)
        for column in [*(keys.variables or ()), *keys.exog]:
            check_choice("series", column, panel.columns)
        self.data = span[keys.variables or list(panel.drop(columns=keys.exog).columns)]
        self.exog = panel[keys.exog] if keys.exog else None
        if self.model.is_var:
            known = pd.concat([self.data, span[keys.exog]], axis=1).notna()
            if self.options.get("missing") == "allow" or self.options.get("quarterly"):
                known = known.cummax()
            first, self._inputs = known.all(axis=1).idxmax(), {"exog": self.exog}
        elif keys.exog:
            raise InputError("`exog` is for VARs. Here, every one of `variables` predicts.")
        else:
            first, self._inputs = self.data.first_valid_index(), {}
        self.data = self.data.loc[first : self.data.last_valid_index()]
        self.sample = self.model.check(self.data, **self.options, **self._inputs)

    @cached_property
    def key(self) -> str:
        """A hash of all that goes into the fit."""
        known = self.sample.transforms
        levels = {name: past_levels(self.sample.data, name)[-1] for name in known}
        inputs = self.sample.digest, known, levels, self.model.describe(), self.options
        text = json.dumps([*inputs, self.seed, source_digest()], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()

    def run(self, path: Path, earlier: dict[str, Any], checkpoints: Path) -> list[str]:
        """The fit's warnings, which are saved with it. `earlier` has saved fits by their key."""
        if (key := self.key) in earlier:
            print(f"Reusing the fit of {self.name!r}")
            self.fit = earlier[key]
            self.fit.save(path)  # its file's name may have changed
            return list(json.loads(self.fit.posterior.attrs["warnings"]))
        print(f"Fitting {self.name!r}")
        options, folder = self.options | self._inputs, checkpoints / key[:16]
        if "seed" in self.model.fit_defaults():
            options["seed"] = self.seed
        if self.model.runs_chains(options):
            options["checkpoint"] = folder
        with collected_warnings() as caught:
            self.fit = self.model.fit(self.data, **options)
        messages = [message for _, message in caught]
        self.fit.posterior.attrs |= {"study": key, "warnings": json.dumps(messages)}
        self.fit.save(path)
        shutil.rmtree(folder, ignore_errors=True)
        return messages


def chosen(models: dict[str, StudyModel], name: str | None, is_var: bool) -> StudyModel:
    """The model that an analysis names, or the only one that could serve it."""
    kind = "VAR" if is_var else "quantile regression"
    suitable = [other for other, entry in models.items() if entry.model.is_var == is_var]
    if not suitable:
        raise InputError(f"This needs a {kind}, and [models] has none.")
    if name is None and len(suitable) > 1:
        raise InputError(f"Say which `model` to use: {' or '.join(map(repr, suitable))}.")
    check_choice(kind, suitable[0] if name is None else name, suitable)
    return models[suitable[0] if name is None else name]


def earlier_fits(folder: Path, keys: set[str]) -> dict[str, Any]:
    found = {}
    for path in folder.glob("fit*.nc"):
        with contextlib.suppress(InputError):
            if (key := (fit := load(path)).posterior.attrs.get("study")) in keys:
                found[key] = fit
    return found


def _model_and_options(keys: study.Model) -> tuple[Model, dict[str, Any]]:
    by_name = {kind.saved_as.casefold(): kind for kind in IN_STUDIES}
    if (kind := by_name.get("".join(filter(str.isalpha, keys.type.casefold())))) is None:
        raise unknown("type", keys.type, [kind.saved_as for kind in IN_STUDIES])
    settings = dict(keys.model_extra or {})
    options = {name: settings.pop(name) for name in kind.study_options if name in settings}
    return _made(kind, settings, [*study.Model.model_fields, *kind.study_options]), options


def _made(kind: Any, given: dict[str, Any], other_keys: list[str]) -> Any:
    """A setting that is itself a dataclass takes a table, or just the value of its first field."""
    fields = [field for field in dataclasses.fields(kind) if field.name not in NEED_CODE]
    for key in given:
        check_choice("key", key, [*(field.name for field in fields), *other_keys])
    settings = dict(given)
    for field in fields:
        if dataclasses.is_dataclass(field.type):
            inner, first = given.get(field.name, {}), dataclasses.fields(field.type)[0].name
            inner = inner if isinstance(inner, dict) else {first: inner}
            settings[field.name] = _made(field.type, inner, [])
        elif (
            field.default is field.default_factory is dataclasses.MISSING
            and field.name not in given
        ):
            raise InputError(f"A {kind.__name__} needs the key {field.name!r}.")
    return kind(**settings)

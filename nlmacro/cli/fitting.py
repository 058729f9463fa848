"""A study's models: checked against the data, then fitted, or taken from an earlier run."""

import contextlib
import dataclasses
import hashlib
import inspect
import json
import shutil
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro.cli.study import Model
from nlmacro.disk import source_digest
from nlmacro.errors import InputError, check_choice, collected_warnings, unknown
from nlmacro.models.base import Estimator
from nlmacro.models.loading import MODELS, load
from nlmacro.models.qr.estimation import check_draws
from nlmacro.models.qr.model import METHODS, QuantileRegression
from nlmacro.models.st.model import STVAR
from nlmacro.models.st.transition import Transition
from nlmacro.sampling.runner import Schedule

SAMPLING = {
    name: inspect.signature(Estimator.fit).parameters[name].default
    for name in ("draws", "warmup", "thin", "chains")
}
EXTENSION = {"until_converged": False, "max_sweeps": None}
NEED_CODE = {"priors", "prior_covariance"}


class Fitting:
    """One model of a study. Making this checks it, and fits nothing."""

    fit: Any

    def __init__(
        self, name: str, keys: Model, span: pd.DataFrame, panel: pd.DataFrame, seed: int
    ) -> None:
        self.name, self.seed = name, seed
        self.model, self.options = _model_and_options(keys)
        for column in [*(keys.variables or ()), *keys.exog]:
            check_choice("series", column, panel.columns)
        self.data = span[keys.variables or list(panel.drop(columns=keys.exog).columns)]
        self.exog = panel[keys.exog] if keys.exog else None
        schedule = Schedule.checked(
            **{n: self.options.get(n, v) for n, v in SAMPLING.items()}, seed=seed
        ).extensible(*(self.options.get(name, usual) for name, usual in EXTENSION.items()))
        if not self.is_var:
            if keys.exog:
                raise InputError("`exog` is for VARs. Here, every one of `variables` predicts.")
            self.data = self.data.loc[self.data.first_valid_index() : self.data.last_valid_index()]
            self.sample = self.model._sample(self.data)
            width = self.model._features(self.sample).training.shape[1]
            if self.options.get("method") == "mcmc":
                check_draws(width * len(self.model.quantiles), schedule)
            return
        complete = pd.concat([self.data, span[keys.exog]], axis=1).notna().all(axis=1)
        self.data = self.data.loc[complete.idxmax() : self.data.last_valid_index()]
        self.sample = self.model._sample(self.data, self.exog, schedule)
        if isinstance(self.model, STVAR):
            regression = self.model._regression(self.sample)
            regression.restrictions(self.model.signs, self.model.stable)
            self.sample = regression.sample

    @property
    def is_var(self) -> bool:
        return isinstance(self.model, Estimator)

    @cached_property
    def key(self) -> str:
        """A hash of all that goes into the fit."""
        inputs = self.sample.digest, self.sample.data.attrs, self.model._description(), self.options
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
        options, folder = dict(self.options), checkpoints / key[:16]
        if self.is_var:
            options |= {"exog": self.exog, "seed": self.seed, "checkpoint": folder}
        elif isinstance(self.model, QuantileRegression):
            sampled = options.get("method") == "mcmc"
            options |= {"seed": self.seed, "checkpoint": folder if sampled else None}
        with collected_warnings() as caught:
            self.fit = self.model.fit(self.data, **options)
        messages = [message for _, message in caught]
        self.fit.posterior.attrs |= {"study": key, "warnings": json.dumps(messages)}
        self.fit.save(path)
        shutil.rmtree(folder, ignore_errors=True)
        return messages


def chosen(fittings: dict[str, Fitting], name: str | None, is_var: bool) -> Fitting:
    """The model that an analysis names, or the only one that could serve it."""
    kind = "VAR" if is_var else "quantile regression"
    suitable = [other for other, fitting in fittings.items() if fitting.is_var == is_var]
    if not suitable:
        raise InputError(f"This needs a {kind}, and [models] has none.")
    if name is None and len(suitable) > 1:
        raise InputError(f"Say which `model` to use: {' or '.join(map(repr, suitable))}.")
    check_choice(kind, suitable[0] if name is None else name, suitable)
    return fittings[suitable[0] if name is None else name]


def earlier_fits(folder: Path, keys: set[str]) -> dict[str, Any]:
    found = {}
    for path in folder.glob("fit*.nc"):
        with contextlib.suppress(InputError):
            if (key := (fit := load(path)).posterior.attrs.get("study")) in keys:
                found[key] = fit
    return found


def _model_and_options(keys: Model) -> tuple[Any, dict[str, Any]]:
    by_name = {name.casefold(): kind for name, kind in MODELS.items()}
    if (kind := by_name.get("".join(filter(str.isalpha, keys.type.casefold())))) is None:
        raise unknown("type", keys.type, MODELS)
    sampling = [*SAMPLING] * (issubclass(kind, Estimator) or kind is QuantileRegression)
    sampling += [*EXTENSION] * issubclass(kind, Estimator)
    sampling += ["method"] * (kind is QuantileRegression)
    settings = _settings(kind, keys.model_extra or {}, [*Model.model_fields, *sampling])
    options = {name: settings.pop(name) for name in sampling if name in settings}
    check_choice("method", options.get("method", "vb"), METHODS)
    if kind is STVAR:
        given = settings.get("transition", {})
        given = given if isinstance(given, dict) else {"variable": given}
        settings["transition"] = Transition(**_settings(Transition, given, []))
    return kind(**settings), options


def _settings(kind: Any, given: dict[str, Any], others: list[str]) -> dict[str, Any]:
    fields = [field for field in dataclasses.fields(kind) if field.name not in NEED_CODE]
    for key in given:
        check_choice("key", key, [*(field.name for field in fields), *others])
    for field in fields:
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in given:
            raise InputError(f"A {kind.__name__} needs the key {field.name!r}.")
    return dict(given)

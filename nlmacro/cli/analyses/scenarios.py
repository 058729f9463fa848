"""A scenario beside the baseline."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import (
    FINDINGS,
    Context,
    Estimate,
    error_paragraph,
    shown_variables,
)
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section, number
from nlmacro.data.exogenous import own_columns
from nlmacro.data.recipes import applied, canonical, steps
from nlmacro.data.sample import Sample
from nlmacro.data.units import past_levels, read_transforms
from nlmacro.errors import InputError, check_choice, list_some
from nlmacro.results.tables import written_medians
from nlmacro.scenarios import feasibility
from nlmacro.scenarios.conditions import read_path
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.forecast import Forecast
from nlmacro.scenarios.options import Exog, Options
from nlmacro.scenarios.scenario import Scenario

LONGEST_HORIZON = 1000


class ScenarioAnalysis:
    def __init__(self, name: str, keys: study.Scenario, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=True)
        sample = self.entry.sample
        self.shown = shown_variables(keys.show, sample)
        if keys.horizon > LONGEST_HORIZON:
            raise InputError(f"`horizon` may be {LONGEST_HORIZON} at most.")
        self.scenario = self._scenario()
        self.exog, self.baseline_exog = (
            {name: _path(path) for name, path in paths.items()} or None
            for paths in (keys.exog, keys.exog | keys.baseline_exog)
        )
        self.conditioned = bool(self.scenario.conditions or keys.baseline_exog)
        if name == "baseline" and self.conditioned:
            raise InputError("The baseline has no conditions. Give this scenario another name.")
        options = Options(
            keys.horizon,
            keys.draws or 1,
            exog=self.exog,
            method=keys.method,
            particles=keys.particles,
        )
        Constraints.of(None, sample, options._replace(exog=self.baseline_exog))
        for variable, units in read_transforms(keys.show_units, sample.data, "show_units").items():
            _last_value(sample, variable, units)
        constraints = Constraints.of(self.scenario, sample, options)
        if keys.method == "recursive":
            feasibility.check_recursive(constraints)
        if constraints.shocks and constraints.reduced:
            self._check_shocks(constraints)

    def _check_shocks(self, constraints: Constraints) -> None:
        """Any impacts with the right zeros show what the shocks can deliver."""
        sample, keys = self.entry.sample, self.keys
        generic = np.random.default_rng(0).uniform(1, 2, (len(sample.variables),) * 2)
        sizes = generic[: len(constraints.shocks)] * sample.y.std(axis=0)
        impacts = np.array([[shock.pattern(sample) for shock in constraints.shocks]]) * sizes
        linear_and_joint = self.entry.model.is_linear and keys.method == "joint"
        feasibility.check_shocks(constraints, impacts, linear_and_joint)

    def _scenario(self) -> Scenario:
        keys, sample, scenario = self.keys, self.entry.sample, Scenario()
        if keys.file is not None:
            table = self.context.inputs.table(keys)
            in_file = keys.columns.values() if keys.columns else table.columns
            units, aggregate = (
                {name: value for name, value in given.items() if name in in_file}
                for given in (keys.units, keys.aggregate)
            )
            scenario = Scenario.from_table(
                table, keys.columns, within=keys.within, units=units, aggregate=aggregate
            )
        elif stray := keys.model_fields_set & {*study.File.model_fields, "columns", "within"}:
            raise InputError(f"`{min(stray)}` goes with a `file`.")

        def options(name: str) -> dict[str, Any]:
            return {"units": keys.units.get(name), "aggregate": keys.aggregate.get(name)}

        for name, path in keys.fix.items():
            scenario = scenario.fix(name, _path(path), **options(name))
        for name, path in keys.change.items():
            last = _last_value(sample, name, keys.units.get(name))
            scenario = scenario.fix(name, last + read_path(_path(path), name), **options(name))
        for name, bounds in keys.between.items():
            scenario = scenario.between(
                name, _path(bounds.lower), _path(bounds.upper), **options(name)
            )
        for name in [*keys.units, *keys.aggregate]:
            conditioned = [condition.quantity for condition in scenario.conditions]
            check_choice("conditioned variable", name, conditioned)
        for name, path in keys.floor.items():
            scenario = scenario.floor(name, _path(path))
        for shock in self.context.shocks_of(self.entry, keys.driven_by):
            scenario = scenario.driven_by(shock)
        return scenario

    def run(self) -> Section:
        keys, conditioned = self.keys, self.conditioned
        baseline = forecast = self._forecast(
            Scenario(floors=self.scenario.floors), "joint", self.baseline_exog
        )
        if conditioned:
            forecast = self._forecast(self.scenario, keys.method, self.exog)
        fixed = [c.quantity for c in self.scenario.conditions]
        free = [name for name in self.shown if name not in fixed] or self.shown
        cases = {"baseline": baseline, self.name: forecast}
        tables = {name: case.quantiles() for name, case in cases.items()}
        errors = {name: case.mc_error() for name, case in cases.items()}
        accuracy = error_paragraph(
            *(by_case[self.name].loc[self.shown] for by_case in (tables, errors))
        )
        return Section(
            keys.title or f"{'Scenario' if conditioned else 'Forecast'}: {self.name}",
            [keys.text, self.describe(fixed), accuracy],
            [self._finding(name, tables, errors) for name in free[:FINDINGS]],
            [
                forecast.plot(name, baseline=baseline if conditioned else None)
                for name in self.shown
            ],
            written_medians(forecast.draws, errors[self.name], number)[self.shown].T,
            {
                "forecasts": pd.concat(tables, names=["scenario"]),
                "forecasts_mc_error": pd.concat(errors, names=["scenario"]),
            },
        )

    def _forecast(self, scenario: Scenario, method: str, exog: Exog) -> Forecast:
        keys, fit = self.keys, self.entry.fit
        options = {"draws": keys.draws, "seed": self.entry.seed, "particles": keys.particles}
        forecast: Forecast = fit.forecast(keys.horizon, scenario, method, exog=exog, **options)
        return forecast.in_units(keys.show_units) if keys.show_units else forecast

    def describe(self, fixed: list[str]) -> str:
        keys, sample = self.keys, self.entry.sample
        exog, ragged = own_columns(sample), list(sample.ragged.index)

        def listed(names: Iterable[str]) -> str:
            return ", ".join(dict.fromkeys(map(self.context.label, names)))

        sentences = [
            fixed and f"The scenario sets the marked values of: {listed(fixed)}.",
            keys.floor and f"With and without it, a floor lies under: {listed(keys.floor)}.",
            keys.baseline_exog
            and f"The baseline has other values of {listed(keys.baseline_exog)}.",
            keys.driven_by and f"Only these shocks bring it about: {listed(keys.driven_by)}.",
            fixed and keys.method == "recursive" and "No period anticipates the later conditions.",
            exog and f"All paths know the later values of {listed(exog)}.",
            ragged and f"All paths know what was observed in {list_some(ragged)}.",
            f"The model is {self.entry.name!r}, and the table has medians.",
        ]
        return " ".join(sentence for sentence in sentences if isinstance(sentence, str))

    def _finding(
        self, name: str, tables: dict[str, pd.DataFrame], errors: dict[str, pd.DataFrame]
    ) -> str:
        cases, conditioned = (self.name, "baseline"), self.conditioned
        gaps = (tables[self.name] - tables["baseline"])[0.5].xs(name).abs()
        when: Any = gaps.idxmax() if conditioned else gaps.index[-1]
        ours, usual = (
            Estimate(tables[case].xs(name).loc[when], errors[case].xs(name).loc[when])
            for case in cases
        )
        shown_in = read_transforms(self.keys.show_units, self.entry.sample.data)
        subject = self.context.with_unit(name, self.entry.sample.transforms | shown_in)
        if not conditioned:
            return f"{subject} is expected at {ours.with_band()} in {when}.{ours.remark_on_error()}"
        return (
            f"{subject} is furthest from the baseline in {when}, at {ours.with_band()} against "
            f"{usual.written(ours.scale or usual.scale)}.{ours.remark_on_error()}"
        )


def _last_value(sample: Sample, name: str, units: Any) -> float:
    known = sample.known.loc[: sample.known.iloc[:, sample.position(name)].last_valid_index()]
    if units is None or steps(canonical(units)) == steps(sample.transforms.get(name, "")):
        return float(known[name].iloc[-1])
    last = applied(canonical(units), past_levels(known, name), sample.timeline.periods_per_year)[-1]
    if not np.isfinite(last):
        raise InputError(f"The data do not give the last value of {name!r} as {units!r}.")
    return float(last)


def _path(path: Any) -> Any:
    """TOML's keys are text, also where the data have row numbers."""
    values = path.values() if isinstance(path, dict) else path if isinstance(path, list) else [path]
    if any(isinstance(value, bool) for value in values):
        raise InputError("A path holds numbers, not true or false.")
    if isinstance(path, dict):
        return {int(key) if key.isdecimal() else key: value for key, value in path.items()}
    return path

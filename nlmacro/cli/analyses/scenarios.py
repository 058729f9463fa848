"""A scenario beside the baseline."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.setting import SHOWN, TOLD, Estimate, Setting, error_paragraph
from nlmacro.cli.fitting import chosen
from nlmacro.cli.report import Section, number
from nlmacro.errors import InputError, list_some
from nlmacro.models.bvar import BVAR
from nlmacro.results import delivery, requests
from nlmacro.results.conditions import Quantity, Values
from nlmacro.results.demands import demands_of
from nlmacro.results.questions import check_forecast_size
from nlmacro.results.scenario import Scenario
from nlmacro.results.shocks import Cholesky
from nlmacro.results.tables import chosen_variables, written_medians
from nlmacro.simulation.constraints import Constraints

LONGEST_HORIZON = 1000


class ScenarioAnalysis:
    def __init__(self, name: str, keys: study.Scenario, setting: Setting) -> None:
        self.name, self.keys, self.setting = name, keys, setting
        self.fitting = chosen(setting.fittings, keys.model, is_var=True)
        sample = self.fitting.sample
        self.shown = chosen_variables(keys.show or sample.variables[:SHOWN], sample.variables)
        if keys.horizon > LONGEST_HORIZON:
            raise InputError(f"`horizon` may be {LONGEST_HORIZON} at most.")
        self.scenario = self._scenario()
        if name == "baseline" and self.scenario._conditions:
            raise InputError("The baseline has no conditions. Give this scenario another name.")
        rows = requests.forecast_rows(sample, keys.horizon, None)
        requests.observed_through(sample, rows, None)
        demands = demands_of(self.scenario, sample, rows, nowcast=True)
        if keys.method == "recursive":
            delivery.check_recursive(demands)
        check_forecast_size(sample, self.scenario, keys.horizon, keys.draws or 1, keys.particles)
        if keys.driven_by and demands.constraints:
            self._check_delivery(demands.constraints, rows)

    def _check_delivery(self, constraints: Constraints, rows: np.ndarray) -> None:
        """Any impacts with the right zeros show what the shocks can deliver."""
        sample, shocks = self.fitting.sample, self.scenario._shocks
        generic = np.random.default_rng(0).uniform(1, 2, (len(sample.variables),) * 2)
        sizes = generic[list(map(sample.position, self.keys.driven_by))] * sample.y.std(axis=0)
        impacts = np.array([[shock._pattern(sample) for shock in shocks]]) * sizes
        delivery.check_distinct(shocks, impacts, sample)
        late = delivery.not_on_impact(constraints, impacts, sample, rows)
        if late and not (self.keys.method == "joint" and isinstance(self.fitting.model, BVAR)):
            raise delivery.undeliverable(shocks, late, in_time=False)

    def _scenario(self) -> Scenario:
        keys, sample, scenario = self.keys, self.fitting.sample, Scenario()
        if keys.file is not None:
            table = self.setting.inputs.table(keys)
            scenario = Scenario.from_table(table, keys.columns, within=keys.within)
        for key in keys.model_fields_set & {*study.File.model_fields, "columns", "within"}:
            if keys.file is None:
                raise InputError(f"`{key}` goes with a `file`.")
        for name, path in keys.fix.items():
            scenario = scenario.fix(name, _path(path))
        for name, path in keys.change.items():
            known = pd.concat([sample.data, sample.ragged]).iloc[:, sample.position(name)].dropna()
            values, labels = Values.read(_path(path), Quantity.read(name))
            values = (known.iloc[-1] + values).tolist()
            scenario = scenario.fix(
                name, dict(zip(labels, values, strict=True)) if labels else values
            )
        for name, bounds in keys.between.items():
            scenario = scenario.between(name, _path(bounds.lower), _path(bounds.upper))
        for name in keys.driven_by:
            sample.position(name)
            scenario = scenario.driven_by(Cholesky(name))
        return scenario

    def run(self) -> Section:
        keys, fit, conditioned = self.keys, self.fitting.fit, bool(self.scenario._conditions)
        options = {"draws": keys.draws, "seed": self.fitting.seed, "particles": keys.particles}
        baseline = forecast = fit.forecast(keys.horizon, **options)
        if conditioned:
            forecast = fit.forecast(keys.horizon, self.scenario, keys.method, **options)
        fixed = [c.quantity.name for c in self.scenario._conditions]
        free = [name for name in self.shown if name not in fixed] or self.shown
        cases = {"baseline": baseline, self.name: forecast}
        tables = {name: case.quantiles() for name, case in cases.items()}
        errors = {name: case.mc_error() for name, case in cases.items()}
        accuracy = error_paragraph(
            *(by_case[self.name].loc[self.shown] for by_case in (tables, errors))
        )
        return Section(
            keys.title or f"{'Scenario' if conditioned else 'Forecast'}: {self.name}",
            [keys.text, self._description(fixed), accuracy],
            [self._finding(name, tables, errors) for name in free[:TOLD]],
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

    def _description(self, fixed: list[str]) -> str:
        keys, sample = self.keys, self.fitting.sample
        exog, ragged = list(sample.exog.columns), list(sample.ragged.index)

        def listed(names: Iterable[str]) -> str:
            return ", ".join(dict.fromkeys(map(self.setting.label, names)))

        sentences = {
            f"The scenario sets the marked values of: {listed(fixed)}.": fixed,
            f"Only shocks to {listed(keys.driven_by)} bring it about.": keys.driven_by,
            "No period anticipates the later conditions.": fixed and keys.method == "recursive",
            f"All paths know the later values of {listed(exog)}.": exog,
            f"All paths know what was observed in {list_some(ragged)}.": ragged,
            f"The model is {self.fitting.name!r}, and the table has medians.": True,
        }
        return " ".join(sentence for sentence, applies in sentences.items() if applies)

    def _finding(
        self, name: str, tables: dict[str, pd.DataFrame], errors: dict[str, pd.DataFrame]
    ) -> str:
        cases, conditioned = (self.name, "baseline"), bool(self.scenario._conditions)
        gaps = (tables[self.name] - tables["baseline"])[0.5].xs(name).abs()
        when: Any = gaps.idxmax() if conditioned else gaps.index[-1]
        ours, usual = (
            Estimate(tables[case].xs(name).loc[when], errors[case].xs(name).loc[when])
            for case in cases
        )
        subject = self.setting.with_unit(name)
        if not conditioned:
            return f"{subject} is expected at {ours.with_band()} in {when}.{ours.remark_on_error()}"
        return (
            f"{subject} is furthest from the baseline in {when}, at {ours.with_band()} against "
            f"{usual.written(ours.scale or usual.scale)}.{ours.remark_on_error()}"
        )


def _path(path: Any) -> Any:
    """TOML's keys are text, also where the data have row numbers."""
    values = path.values() if isinstance(path, dict) else path if isinstance(path, list) else [path]
    if any(isinstance(value, bool) for value in values):
        raise InputError("A path holds numbers, not true or false.")
    if isinstance(path, dict):
        return {int(key) if key.isdecimal() else key: value for key, value in path.items()}
    return path

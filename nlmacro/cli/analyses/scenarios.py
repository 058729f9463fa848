"""From a scenario's keys to its forecast and the baseline's."""

from typing import Any

import numpy as np

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context, shown_variables
from nlmacro.cli.analyses.forecasts import Readout
from nlmacro.cli.models import chosen
from nlmacro.cli.report.numbers import rounded
from nlmacro.cli.report.section import Section
from nlmacro.data.exogenous import own_columns
from nlmacro.data.recipes import applied, canonical, steps
from nlmacro.data.sample import Sample
from nlmacro.data.units import past_levels, read_transforms
from nlmacro.errors import InputError, check_choice, list_some
from nlmacro.scenarios import feasibility
from nlmacro.scenarios.conditions import read_path
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.forecast import Forecast
from nlmacro.scenarios.options import Exog, Options
from nlmacro.scenarios.scenario import Scenario

LONGEST_HORIZON = 1000
WILD = (
    "The range of {} is much wider than the baseline's. The scenario moves so fast that the model "
    "allows for an exceptional period, in which all series swing widely. A more gradual path, or a "
    'model with `volatility = "constant"`, leaves that out.'
)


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
        self.stated, self.time = constraints.stated, sample.timeline.labels(constraints.future)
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
        keys, floors = self.keys, Scenario(floors=self.scenario.floors)
        cases = {"baseline": self._forecast(floors, "joint", self.baseline_exog)}
        if self.conditioned:
            cases[self.name] = self._forecast(self.scenario, keys.method, self.exog)
        fixed = [condition.quantity for condition in self.scenario.conditions]
        readout = Readout(self.name, self.entry.name, cases, self.shown, fixed, self.context)
        section = readout.section()
        has_wild_periods = {"outlier_scale", "log_variance"} & set(self.entry.fit.posterior)
        if has_wild_periods and (period := readout.wild_period()) is not None:
            section = section._replace(answers=[*section.answers, WILD.format(period)])
        return section._replace(
            title=keys.title or f"{'Scenario' if self.conditioned else 'Forecast'}: {self.name}",
            question=[keys.text, self._assumptions(fixed)],
            method=[self._method(cases[self.name if self.conditioned else "baseline"])],
        )

    def _forecast(self, scenario: Scenario, method: str, exog: Exog) -> Forecast:
        keys, fit = self.keys, self.entry.fit
        options = {"draws": keys.draws, "seed": self.entry.seed, "particles": keys.particles}
        forecast: Forecast = fit.forecast(keys.horizon, scenario, method, exog=exog, **options)
        return forecast.in_units(keys.show_units) if keys.show_units else forecast

    def _assumptions(self, fixed: list[str]) -> str:
        keys, labels = self.keys, self.context.labels
        others = [name for name in fixed if name not in dict(self.stated.keys())]
        sentences = [
            *(
                self._condition(name, units, *bounds)
                for (name, units), bounds in self.stated.items()
            ),
            others and f"The scenario {'also ' * bool(self.stated)}sets {labels(others)}.",
            fixed
            and not keys.driven_by
            and "The answers are what tends to go with that, whatever its cause.",
            keys.driven_by and f"Only these shocks bring it about: {labels(keys.driven_by)}.",
            fixed and "The baseline is the model's forecast without the scenario.",
            keys.baseline_exog
            and f"The baseline has other values of {labels(keys.baseline_exog)}.",
            *(
                f"{self.context.label(name)} cannot fall below {self._floor(name, level)}."
                for name, level in keys.floor.items()
            ),
        ]
        return " ".join(sentence for sentence in sentences if isinstance(sentence, str))

    def _condition(self, name: str, units: str, lower: np.ndarray, upper: np.ndarray) -> str:
        series = self.context.series(name, {name: units} if units else None)
        if not (bound := np.isfinite(lower) | np.isfinite(upper)).any():
            return ""
        first, last = self.time[bound][[0, -1]]
        low, high = (rounded(own, 0) for own in (lower[bound].min(), upper[bound].max()))
        if low == high:
            what = f"set to {low}"
        elif (lower == upper)[bound].all():
            path = lower[bound]
            ends = {rounded(own, 0) for own in path[[0, -1]]}
            turns = [i for i in (path.argmin(), path.argmax()) if rounded(path[i], 0) not in ends]
            at = sorted([0, *turns, len(path) - 1])
            stops = (f"{rounded(path[i], 0)}{series.unit} in {self.time[bound][i]}" for i in at)
            return f"{series.subject} is set to go from {' to '.join(stops)}."
        elif low and high:
            what = f"kept between {low} and {high}"
        else:
            what = f"kept above {low}" if low else f"kept below {high}" if high else "bounded"
        when = f"in {first}" if first == last else f"from {first} to {last}"
        return f"{series.subject} is {what}{series.unit * bool(low or high)} {when}."

    def _method(self, forecast: Forecast) -> str:
        keys, sample = self.keys, self.entry.sample
        exog, ragged = own_columns(sample), list(sample.ragged.index)
        is_fixed, particles = bool(self.scenario.conditions), forecast.effective_particles.median()
        sentences = [
            f"The model {self.entry.name!r} simulates {len(forecast.draws):,} paths.",
            is_fixed and keys.method == "recursive" and "No period anticipates later conditions.",
            np.isfinite(particles)
            and f"A typical path is chosen among {particles:.0f} effective particles, or candidate "
            "paths. Under 10 would bring a warning.",
            exog and f"All paths know the later values of {self.context.labels(exog)}.",
            ragged and f"All paths know what was observed in {list_some(ragged)}.",
        ]
        return " ".join(sentence for sentence in sentences if isinstance(sentence, str))

    def _floor(self, name: str, level: Any) -> str:
        unit = self.context.series(name).unit
        return rounded(level, 0) + unit if isinstance(level, int | float) else "its floor"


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

"""From a response's keys to the simulated responses."""

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context, identification_paragraph, shown_variables
from nlmacro.cli.analyses.impulses import Readout, ShockWords
from nlmacro.cli.models import chosen
from nlmacro.cli.report.section import Section
from nlmacro.errors import InputError, check_choice
from nlmacro.results import arguments
from nlmacro.results.units import Units
from nlmacro.scenarios.floors import response_floor
from nlmacro.scenarios.scenario import Scenario
from nlmacro.structural.girf import check_size, check_work, checked_hold
from nlmacro.structural.histories import group_histories
from nlmacro.structural.instrument import Instrument
from nlmacro.structural.response import Response
from nlmacro.structural.shocks import Cholesky, Exogenous, Shock
from nlmacro.structural.signs import Signs
from nlmacro.structural.together import check_against, check_shocks


class ResponseAnalysis:
    def __init__(self, name: str, keys: study.Response, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=True)
        sample = self.entry.sample
        self.shown = shown_variables(keys.show, sample)
        self.shock, self.histories = self._shock(), slice(keys.start, keys.end)
        self.beside = (
            context.shocks_of(self.entry, keys.together, keys.order) if keys.together else []
        )
        if self.beside:
            check_against(check_shocks([self.shock, *self.beside]), sample)
        if not arguments.shock_sizes(keys.sizes).all():
            raise InputError("`sizes` cannot hold a zero.")
        checked_hold(sample, keys.hold, self.shock, keys.unit)
        self.cumulated = (
            None if isinstance(keys.cumulate, bool) else arguments.names(keys.cumulate, "cumulate")
        )
        self.units, self.floors = Units.of(sample), None
        for variable, level in keys.floor.items():
            self.floors = (self.floors or Scenario()).floor(variable, level)
        response_floor(self.floors, sample)
        if keys.cumulate:
            self.units = self.units.after_cumulating(
                self.units.chosen(self.cumulated, sample.variables)
            )
        rows = group_histories(sample, self.histories, None).rows
        width = len(keys.sizes) * len(sample.variables)
        check_work(keys.draws, rows, keys.paths, keys.horizon, width)
        check_size(keys.draws, keys.horizon + 1, width)

    @property
    def _raised(self) -> str | None:
        named = self.context.study.shocks.get(self.keys.shock or "")
        return named.variable if named else self.keys.shock

    def _shock(self) -> Shock:
        keys, sample = self.keys, self.entry.sample
        if (keys.shock is None) == (keys.signs is None):
            raise InputError(
                "Give either a `shock`, which names a variable or one of [shocks], or `signs`."
            )
        if (keys.instrument and not keys.shock) or (keys.order and (keys.signs or keys.instrument)):
            raise InputError("`instrument` and `order` each go with a `shock`, and not together.")
        if keys.shock in self.context.shocks:
            if keys.instrument:
                raise InputError("A shock under [shocks] has its `instrument` there.")
            return self.context.shocks_of(self.entry, [keys.shock], keys.order)[0]
        for signed in keys.signs or ():
            sample.position(signed)
        for name in [keys.shock, keys.unit]:
            if name is not None:
                check_choice("variable", name, [*sample.variables, *sample.exog])
        arguments.ordering(sample, keys.order)
        if keys.shock is None:
            return Signs(keys.signs or {})
        if keys.instrument is not None:
            check_choice("instrument", keys.instrument, self.context.panel.columns)
            return Instrument(self.context.panel[keys.instrument].dropna(), keys.shock)
        if keys.shock in sample.exog:
            return Exogenous(keys.shock)
        return Cholesky(keys.shock, keys.order)

    def run(self) -> Section:
        keys, seed = self.keys, self.entry.seed
        response = self.entry.fit.girf(
            [self.shock, *self.beside] if self.beside else self.shock,
            keys.sizes,
            keys.horizon,
            self.histories,
            keys.hold,
            keys.draws,
            keys.paths,
            seed,
            unit=keys.unit,
            hold_at=keys.hold_at,
            scenario=self.floors,
        )
        response = response.select(self.shock.label) if self.beside else response
        response = response.cumulate(self.cumulated) if keys.cumulate else response
        readout = Readout(self._shock_words, self.entry, response, self.units, self.context)
        told = [name for name in self.shown if name not in (self._raised, *keys.hold)] or self.shown
        choices = {"Model": self.entry.name, "Shock": self.name}
        return readout.section(told, self.shown, choices)._replace(
            title=keys.title or f"Responses: {self.name}",
            question=[keys.text, self._assumptions(readout)],
            method=[self._method(response), identification_paragraph(response)],
        )

    @property
    def _shock_words(self) -> ShockWords:
        unit = self.keys.unit and self.context.series(self.keys.unit)
        return ShockWords(self.keys.sizes, unit or None, self.keys.horizon)

    def _assumptions(self, readout: Readout) -> str:
        keys, raised = self.keys, self._raised
        if raised in self.entry.sample.variables and keys.unit is None:
            text = readout.typical_impact(str(raised))
        else:
            text = "Sizes count standard deviations of the shock." * (keys.unit is None)
        if keys.hold:
            where = "the baseline's mean" if keys.hold_at == "mean" else "the baseline"
            text += f" The answers are with {self.context.labels(keys.hold)} held at {where}."
        for name, level in keys.floor.items():
            text += f" {self.context.label(name)} cannot fall below {level:g}."
        return text.strip()

    def _method(self, response: Response) -> str:
        first, last = response.histories[[0, -1]]
        return (
            f"The model {self.entry.name!r} simulates the economy with and without the "
            f"{self.context.label(self.shock.label)} shock. A response is the gap between the two, "
            f"averaged over starting dates from {first} to {last}. A difference counts as clear if "
            f"its 90% range leaves out zero, in the {self.context.period} of the largest response."
        )

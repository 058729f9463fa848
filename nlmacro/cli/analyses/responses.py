"""The responses to a shock."""

import numpy as np
import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import (
    FINDINGS,
    Context,
    Estimate,
    error_paragraph,
    identification_paragraph,
    shown_variables,
)
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section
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
    def holding(self) -> str:
        held = ", ".join(map(self.context.label, self.keys.hold))
        where = "the baseline's mean" if self.keys.hold_at == "mean" else "the baseline"
        return f", with {held} held at {where}" if held else ""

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
        several = len(keys.sizes) > 1
        first, last = response.histories[[0, -1]]
        text = (
            f"Responses in the model {self.entry.name!r} to the {self.shock}, averaged over "
            f"starting dates from {first} to {last}{self.holding}."
        )
        for name, level in keys.floor.items():
            text += f" {self.context.label(name)} cannot fall below {level:g}."
        text += " Each is divided by its size, so in a linear model they would coincide." * several
        told = [name for name in self.shown if name not in (self._raised, *keys.hold)] or self.shown
        figures = [
            (response.normalise() if several else response).plot(name, bands=[0.9])
            for name in self.shown
        ]
        for figure in figures:
            figure.suptitle("")
        table, errors = response.quantiles(), response.mc_error()
        shown = table.index.isin(self.shown, "variable")
        return Section(
            keys.title or f"Responses: {self.name}",
            [
                keys.text,
                text,
                identification_paragraph(response),
                error_paragraph(table[shown], errors[shown]),
            ],
            [self._finding(name, response, table, errors) for name in told[:FINDINGS]],
            figures,
            downloads={"responses": table, "responses_mc_error": errors},
        )

    def _finding(
        self, name: str, response: Response, table: pd.DataFrame, errors: pd.DataFrame
    ) -> str:
        sizes, draws = self.keys.sizes, response.draws.sel(variable=name)
        size = max(sizes, key=lambda size: (abs(size), size))
        middle = draws.median("draw")
        peak = int(abs(middle.sel(size=size)).argmax("horizon"))

        def estimate(size: float, factor: float = 1) -> Estimate:
            return Estimate.at(table, errors, size, name, peak).times(factor)

        largest = estimate(size)
        band, scale = largest.with_band("+"), largest.scale
        unit = "standard deviations" if self.keys.unit is None else f"in {self.keys.unit}"
        when = f"after {peak} period{'s' * (peak > 1)}" if peak else "on impact"
        when += ", the last that was simulated" * (peak == self.keys.horizon)
        subject = self.context.with_unit(name, self.units.transforms)
        text = f"{subject} responds most {when}: by {band} to a shock of {size:+g} {unit}"
        text += f"{self.holding}.{largest.remark_on_error()}"
        if others := [other for other in sizes if other != size]:
            other = max(others, key=lambda other: abs(other - size))
            found, own = (draws.sel(size=at, horizon=peak).to_numpy() for at in (other, size))
            scaled = own * other / size
            low, high = np.quantile(found - scaled, [0.05, 0.95])
            clear = max(low, -high) > 1e-6 * np.abs(found).max()
            text += (
                f" A shock of {other:+g} gives {estimate(other).written(scale, '+')}, where "
                f"proportion would give {estimate(size, other / size).written(scale, '+')}: "
                f"{'a clear' if clear else 'no clear'} difference."
            )
        return text

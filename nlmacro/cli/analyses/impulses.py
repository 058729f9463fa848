"""Responses to shocks of several sizes, as the report tells and draws them."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from nlmacro.cli.analyses.context import ANSWERS, Context
from nlmacro.cli.models import StudyModel
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import Estimate, Estimates, rounded
from nlmacro.cli.report.section import Section
from nlmacro.cli.report.words import Series, listed
from nlmacro.data.recipes import is_differenced
from nlmacro.plots.style import PALETTE
from nlmacro.results.units import Units
from nlmacro.structural.response import Response


class ShockWords(NamedTuple):
    sizes: list[float]
    unit: Series | None
    """The series in which sizes are measured, if they are not standard deviations."""
    horizon: int

    @property
    def largest(self) -> float:
        return max(self.sizes, key=lambda size: (abs(size), size))

    @property
    def smaller(self) -> float | None:
        """To set against the largest: the smallest other size, of the same sign if possible."""
        others = [size for size in self.sizes if abs(size) < abs(self.largest)]
        return min(others, key=lambda size: (size * self.largest < 0, abs(size)), default=None)

    @property
    def opposite(self) -> float | None:
        return max((s for s in self.sizes if s * self.largest < 0), key=abs, default=None)

    def of(self, size: float) -> str:
        if self.unit is None:
            return f"{signed(size)} standard deviation{'s' * (abs(size) != 1)}"
        return f"{signed(size)}{self.unit.change_unit} in {self.unit.label}"


def signed(size: float) -> str:
    return rounded(size, 0, sign="+")


@dataclasses.dataclass
class Readout:
    shock: ShockWords
    entry: StudyModel
    response: Response
    units: Units
    context: Context

    def section(self, told: list[str], shown: list[str], choices: dict[str, str]) -> Section:
        told, several = told[:ANSWERS], len(self.shock.sizes) > 1
        figure = (self.response.normalise() if several else self.response).plot(shown, bands=[0.68])
        figure.suptitle("Responses, each divided by the size of its shock" * several)
        return Section(
            "",
            answers=[*self._verdicts(told), *map(self._answer, told)],
            views=list(self._views(shown, choices)),
            figures=[figure],
            simulated=self._estimates.among(shown),
            downloads=self._estimates.files("responses"),
        )

    def typical_impact(self, name: str) -> str:
        series, size = self._series(name), self.shock.largest
        impact = self._estimates.at(size=size, variable=name, horizon=0).times(1 / size)
        return (
            "Shocks are measured in standard deviations. One of +1 is of ordinary size: it raises "
            f"{series.label} by {impact.written(scale=impact.median)}{series.change_unit} at once."
        )

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates.of(self.response)

    def _series(self, name: str) -> Series:
        return self.context.series(name, self.units.transforms)

    def _peak(self, name: str) -> tuple[int, Estimate, bool]:
        """Of the response to the largest shock, and whether other horizons come as close."""
        path = self._estimates.where(size=self.shock.largest, variable=name)
        peak, is_tied = path.peak(path.medians.abs())
        return int(peak), path.at(horizon=peak), is_tied

    def _after(self, horizon: int, is_tied: bool = False) -> str:
        if not horizon:
            return "at once"
        last = ", the last that was simulated" * (horizon == self.shock.horizon)
        return f"after {'about ' * is_tied}{self.context.periods(horizon)}{last}"

    def _answer(self, name: str) -> str:
        series, (peak, found, is_tied) = self._series(name), self._peak(name)
        verb, amount = ("rises", found) if found.median >= 0 else ("falls", found.times(-1))
        return (
            f"After a shock of {self.shock.of(self.shock.largest)}, {series.subject} {verb} most "
            f"{self._after(peak, is_tied)}, by {amount.with_range(series.change_unit)}."
            + " A move the other way cannot be ruled out."
            * (not found.is_clear)
        )

    def _verdicts(self, told: list[str]) -> Iterator[str]:
        if len(self.shock.sizes) > 1 and self._is_proportional:
            yield (
                "This model is linear, so all shocks have effects in proportion to their size. It "
                "cannot tell whether large or negative ones differ."
            )
            return
        if (smaller := self.shock.smaller) is not None:
            same = "For their size, large shocks do not clearly differ from small ones."
            yield self._verdict(told, smaller, same, "Large shocks clearly differ from small ones")
        if (opposite := self.shock.opposite) is not None:
            same = "Negative shocks mirror positive ones, with no clear difference."
            yield self._verdict(told, opposite, same, "Negative shocks do not mirror positive ones")

    @property
    def _is_proportional(self) -> bool:
        """A floor makes even a linear model's responses differ."""
        draws = self.response.normalise().draws
        gap = float(abs(draws - draws.isel(size=0)).max())
        return bool(self.entry.model.is_linear and gap <= 1e-6 * float(abs(draws).max()))

    def _verdict(self, told: list[str], other: float, same: str, differs: str) -> str:
        """It sets the largest shock's effect against the other one's, scaled to its size."""
        size, draws = self.shock.largest, self.response.draws
        both = draws.sel(size=[size, other], variable=told)
        gaps = Estimates.derived(both[:, 0] - both[:, 1] * size / other, self.response)
        at = {name: {"variable": name, "horizon": self._peak(name)[0]} for name in told}
        least = 1e-6 * abs(both).max(["draw", "size", "horizon"]).to_series()
        clear = [
            name
            for name in told
            if (gap := gaps.at(**at[name])).is_clear and abs(gap.median) > least[name]
        ]
        name = (clear or told)[0]
        series, (peak, found, _), gap = self._series(name), self._peak(name), gaps.at(**at[name])
        beside = self._estimates.at(size=other, **at[name])
        scale = found.scale or abs(found.median)
        lead = (
            f"{differs} for {listed(self._series(own).subject for own in clear)}."
            if clear
            else same
        )
        text = (
            f"{lead} A shock of {self.shock.of(size)} moves {series.subject} by "
            f"{found.written(sign='+')}{series.change_unit} {self._after(peak)}, and one of "
            f"{signed(other)} by {beside.written(scale=scale, sign='+')}."
        )
        span = gap.span(scale, (0.05, 0.95))
        return text + f" The gap from proportion has a 90% range of {span}." * bool(span)

    def _views(self, shown: list[str], choices: dict[str, str]) -> Iterator[charts.View]:
        known, sizes = self.units.transforms, self.shock.sizes
        changes = {name: own for name, own in known.items() if is_differenced(own)}
        in_units = {"Growth" if changes else "As fitted": (self._estimates, self.units)}
        if changes:
            summed = Estimates.of(self.response.cumulate(changes))
            in_units["Levels"] = summed, self.units.after_cumulating(changes)
        variables = charts.main_first(shown, self.entry.sample.variables)
        scalings = ["Per unit of shock"] * (len(sizes) > 1) + ["Whole shock"]
        for (name, (found, units)), scaling in itertools.product(in_units.items(), scalings):
            panels = []
            for variable in variables:
                series, traces = self.context.series(variable, units.transforms), []
                for size, colour in zip(sizes, itertools.cycle(PALETTE), strict=False):
                    path = found.where(size=size, variable=variable)
                    path = path if scaling == scalings[-1] else path.times(1 / size)
                    label, bands = f"Shock of {signed(size)}", 1 if len(sizes) > 1 else 2
                    traces.append(charts.fan(label, colour, path, bands=bands))
                panels.append(
                    charts.Panel(series.label, series.change_axis, traces, variable in shown)
                )
            x_title = f"{self.context.period.capitalize()}s after the shock"
            yield charts.View(choices | {"Units": name, "Effect": scaling}, panels, x_title)

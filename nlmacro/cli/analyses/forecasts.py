"""A scenario beside its baseline, as the report tells and draws it."""

import contextlib
import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from nlmacro.cli.analyses.context import ANSWERS, Context
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import MEDIAN, Estimates, chance, rounded
from nlmacro.cli.report.section import Section, Table, medians_table
from nlmacro.cli.report.words import Series
from nlmacro.data.recipes import is_differenced, is_relative
from nlmacro.data.units import transforms_of
from nlmacro.errors import InputError, collected_warnings
from nlmacro.plots.style import BLUE, INK, RED
from nlmacro.results.history import observed_beside
from nlmacro.scenarios.forecast import Forecast, history_and_bounds

# A gap to the baseline under this share of its 68% range is not worth a sentence.
SMALL_GAP = 0.1
WIDER = 1.3
MARKS = {"fixed": "Set value", "lower": "Lower bound", "upper": "Upper bound", "floor": "Floor"}


class Case(NamedTuple):
    forecast: Forecast
    estimates: Estimates

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        return cls(forecast, Estimates.of(forecast))

    @property
    def history(self) -> pd.DataFrame:
        return history_and_bounds(self.forecast)[0]

    def path(self, variable: str) -> Estimates:
        return self.estimates.where(variable=variable)


@dataclasses.dataclass
class Readout:
    name: str
    model: str
    forecasts: dict[str, Forecast]
    """The baseline, and then the scenario if there is one."""
    shown: list[str]
    fixed: list[str]
    context: Context

    def section(self) -> Section:
        (baseline, ours), (summary, yearly) = self._ends(self._cases), self._years()
        free = self._free
        first, *others = map(self._answer, free[:ANSWERS])
        beside = baseline.forecast if self._has_scenario else None
        figure = ours.forecast.plot(self.shown, baseline=beside)
        medians = {self._heading(self._series(name)): ours.path(name) for name in self.shown}
        by_period = _stacked({name: case.estimates for name, case in self._cases.items()})
        return Section(
            "",
            answers=[first, *self._lasting_gap(free[0]), *others],
            summary=summary,
            views=list(self._views()),
            figures=[self.context.shaded(figure)],
            table=medians_table(f"Central estimates by {self.context.period}.", medians),
            simulated=ours.estimates.among(self.shown),
            downloads=by_period.files("forecasts") | yearly,
        )

    def wild_period(self) -> str | None:
        """One in which the scenario widens the first answer's range, as only larger shocks can."""
        usual, ours = (case.path(self._free[0]).rows() for case in self._ends(self._cases))
        ratios = [
            own.scale / (other.scale or np.inf) for own, other in zip(ours, usual, strict=True)
        ]
        time = self.forecasts["baseline"].draws.indexes["time"]
        place = f"{self.context.label(self._free[0])} in {time[np.argmax(ratios)]}"
        return place if max(ratios) > WIDER else None

    @property
    def _free(self) -> list[str]:
        return [name for name in self.shown if name not in self.fixed] or self.shown

    @cached_property
    def _cases(self) -> dict[str, Case]:
        return {name: Case.of(forecast) for name, forecast in self.forecasts.items()}

    @property
    def _has_scenario(self) -> bool:
        return len(self.forecasts) > 1

    @staticmethod
    def _ends(by_case: dict[str, Any]) -> list[Any]:
        """The baseline's and the scenario's, which are the same in a plain forecast."""
        return [by_case["baseline"], [*by_case.values()][-1]]

    def _series(self, name: str) -> Series:
        return self.context.series(name, transforms_of(self._cases["baseline"].history))

    @staticmethod
    def _heading(series: Series) -> str:
        return f"{series.label}\n{series.axis}".strip()

    def _answer(self, name: str) -> str:
        series, case = self._series(name), self._ends(self._cases)[1]
        usual, ours = self._cases["baseline"].path(name), case.path(name)
        gaps, last = ours.medians - usual.medians, ours.medians.index[-1]
        if not self._has_scenario or gaps.abs().max() <= SMALL_GAP * 2 * usual.scale:
            close = "stays close to its baseline, and " * self._has_scenario
            expected = ours.at(time=last).with_range(series.unit)
            return f"{series.subject} {close}is expected in {last} at {expected}."
        side = np.sign(gaps.iloc[gaps.abs().argmax()])
        ranked, words = side * ours.medians, "highest" if side > 0 else "lowest"
        # A path's own extreme tells little if the baseline has it too.
        if side * gaps[ranked.idxmax()] < gaps.abs().max() / 2:
            ranked, words = side * gaps, f"furthest {'above' if side > 0 else 'below'} its baseline"
        when, is_tied = ours.peak(ranked)
        found = ours.at(time=when)
        text = (
            f"{series.subject} is {words} {'around' if is_tied else 'in'} {when}, at "
            f"{found.with_range(series.unit)}."
        )
        if series.is_growth and side < 0 and found.quantiles[0.05] < 0:
            negative = float((case.forecast.draws.sel(variable=name, time=when) < 0).mean())
            text += f" The chance that it is negative then is {chance(negative)}."
        level = usual.at(time=when).written(scale=found.scale)
        return f"{text} Without the scenario it would be {level}{series.unit}."

    def _lasting_gap(self, name: str) -> Iterator[str]:
        """What the growth rates add up to."""
        usual, ours = self._ends(self._in_units.get("Levels", self._cases))
        if self._has_scenario and transforms_of(ours.history).get(name) == "index":
            last = ours.path(name).medians.index[-1]
            base, level = (case.path(name).at(time=last) for case in (usual, ours))
            gap = 100 * (level.median / base.median - 1)
            error = np.hypot(base.errors[MEDIAN], level.errors[MEDIAN])
            yield (
                f"By {last}, the central estimate of the level of {self.context.label(name)} is "
                f"{rounded(abs(gap), base.scale, error)}% {'above' if gap > 0 else 'below'} the "
                "baseline's."
            )

    def _years(self) -> tuple[Table | None, dict[str, pd.DataFrame]]:
        try:
            results = {name: forecast.by_year() for name, forecast in self.forecasts.items()}
        except InputError:
            return None, {}
        found = {name: Estimates.of(result) for name, result in results.items()}
        (usual, ours), observed, rows = self._ends(found), observed_beside(results["baseline"]), {}
        for name in self.shown:
            path, series = (
                ours.where(variable=name),
                self.context.series(name, transforms_of(observed)),
            )
            base = usual.where(variable=name)
            scale = max(path.scale, base.scale)
            cells = {
                f"{year}\nobserved": rounded(value, scale)
                for year, value in observed[name].tail(1).items()
            }
            for year, own, other in zip(path.medians.index, path.rows(), base.rows(), strict=True):
                lines = [own.written(scale=scale), own.span(scale) or "as set"]
                lines += [f"baseline {other.written(scale=scale)}"] * self._has_scenario
                cells[str(year)] = "\n".join(lines)
            unit = series.axis + ", yearly average" * ("year's" not in series.axis)
            rows[f"{series.label}\n{unit.removeprefix(', ')}"] = cells
        caption = "By calendar year: the central estimate, and under it the 68% range"
        caption += " and the baseline's central estimate." if self._has_scenario else "."
        table = Table(caption, pd.DataFrame(rows).T)
        return table, _stacked(found).files("forecasts_by_year")

    def _views(self) -> Iterator[charts.View]:
        for units, cases in self._in_units.items():
            for name in reversed(cases):
                choices = {"Model": self.model, "Scenario": name, "Units": units}
                drawn = {own: cases[own] for own in ("baseline", name)}
                variables = charts.main_first(self.shown, list(cases[name].history.columns))
                start = charts.positions(cases[name].forecast.draws.indexes["time"])[0]
                yield charts.View(
                    choices, [self._panel(own, drawn) for own in variables], start=start
                )

    @cached_property
    def _in_units(self) -> dict[str, dict[str, Case]]:
        """As they are in the tables, and as growth or levels if they can be converted."""
        known = transforms_of(self._cases["baseline"].history)
        changes = {name: own for name, own in known.items() if is_differenced(own)}
        logs = {name: "annualized" for name, own in known.items() if is_relative(own)}
        found = {"Growth" if changes else "Levels" if logs else "As fitted": self._cases}

        def converted(forecast: Forecast) -> Forecast:
            levels = dict.fromkeys(forecast.draws.indexes["variable"], "level") | changes
            return forecast.levels(codes=levels) if changes else forecast.in_units(logs)

        with contextlib.suppress(InputError), collected_warnings() as doubts:
            if changes or logs:
                others = {name: Case.of(converted(own)) for name, own in self.forecasts.items()}
                found |= {} if doubts else {"Levels" if changes else "Growth": others}
        return found

    def _panel(self, variable: str, cases: dict[str, Case]) -> charts.Panel:
        name, case = [*cases.items()][-1]
        traces = [charts.observed(case.history[variable])]
        if len(cases) > 1:
            traces.append(
                charts.fan("Baseline", BLUE, cases["baseline"].path(variable), "dashed", 1)
            )
            traces.append(charts.fan(f"Scenario: {name}", RED, case.path(variable)))
        else:
            traces.append(charts.fan("Baseline", BLUE, case.path(variable)))
        bounds = (
            history_and_bounds(case.forecast)[1].sel(variable=variable, drop=True).to_dataframe()
        )
        is_fixed = bounds["lower"] == bounds["upper"]
        marks = bounds.assign(fixed=bounds["lower"].where(is_fixed))
        marks.loc[is_fixed, ["lower", "upper"]] = np.nan
        for kind, label in MARKS.items():
            if len(values := marks[kind][np.isfinite(marks[kind])]):
                traces.append(charts.trace(kind, label, INK, values))
        transforms = transforms_of(case.history)
        if transforms.get(variable) == "level":  # it was left as it is, which may be a log
            transforms |= {
                name: own
                for name, own in transforms_of(self._cases["baseline"].history).items()
                if not is_differenced(own)
            }
        return charts.series_panel(self.context.series(variable, transforms), traces, self.shown)


def _stacked(by_case: dict[str, Estimates]) -> Estimates:
    tables = zip(*by_case.values(), strict=True)
    return Estimates._make(pd.concat(own, keys=list(by_case), names=["scenario"]) for own in tables)

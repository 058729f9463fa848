"""Which shocks explain the past, and which the forecast errors."""

from typing import Any

import numpy as np
import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import ANSWERS, Context, identification_paragraph, shown_variables
from nlmacro.cli.models import chosen
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import Estimates, rounded
from nlmacro.cli.report.section import Section, Table
from nlmacro.errors import InputError
from nlmacro.results import arguments
from nlmacro.structural.girf import check_work
from nlmacro.structural.historical import first_row
from nlmacro.structural.histories import group_histories
from nlmacro.structural.share_plots import main_contributions, main_shares
from nlmacro.structural.together import check_shocks

UNNAMED = "other", "other shocks"


class _OfShocks:
    def __init__(self, name: str, keys: Any, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=True)
        self.shown = shown_variables(keys.show, self.entry.sample)
        arguments.ordering(self.entry.sample, keys.order)
        shocks = context.shocks_of(self.entry, keys.shocks, keys.order)
        self.given = {"shock": check_shocks(shocks)} if shocks else {"order": keys.order}
        self.given |= {"draws": keys.draws, "seed": self.entry.seed}

    @property
    def _choices(self) -> dict[str, str]:
        return {"Model": self.entry.name, "Decomposition": self.name}

    def _bars(self, table: pd.DataFrame, colours: dict[str, str]) -> list[charts.Trace]:
        scale = float(table.abs().sum(axis=1).median()) / 4
        return [
            charts.trace("bar", self.context.label(shock), colour, table[shock], scale)
            for shock, colour in colours.items()
        ]

    def _called(self, shock: Any) -> str:
        return (
            "the unnamed shocks" if shock in UNNAMED else f"the {self.context.label(shock)} shock"
        )


class DecompositionAnalysis(_OfShocks):
    keys: study.Decomposition

    def __init__(self, name: str, keys: study.Decomposition, context: Context) -> None:
        super().__init__(name, keys, context)
        sample = self.entry.sample
        first, last = first_row(sample, keys.start), len(sample.data) - 1
        rows, shown = np.arange(first, last + 1), slice(keys.show_from, None)
        self.rows_shown = sample.timeline.select(shown, rows, "show_from") - first
        if keys.explain is not None:
            last = sample.timeline.row_within(keys.explain, first, last, "explain")
        self.period = sample.timeline.label(last)

    def run(self) -> Section:
        keys, fit = self.keys, self.entry.fit
        result = fit.historical_decomposition(start=keys.start, orders=keys.orders, **self.given)
        found, means, context = Estimates.of(result), result.means(), self.context
        then = pd.DataFrame(means.sel(time=self.period, variable=self.shown).to_pandas())
        text = (
            "Each value is split into what each shock contributed, and a baseline: the path that "
            f"the series would have taken without any shock since {means.indexes['time'][0]}."
        )
        cells = then.apply(
            lambda row: row.map(lambda at: rounded(at, row[:-1].abs().sum() / 4)), axis=1
        )
        cells = cells.rename(index=context.label, columns=context.label)
        shown = means.drop_sel(source="baseline").isel(time=self.rows_shown)
        parts, colours = main_contributions(shown)
        panels = []
        for name in charts.main_first(self.shown, self.entry.sample.variables):
            table, series = (
                pd.DataFrame(parts.sel(variable=name).to_pandas()).T,
                context.series(name),
            )
            traces = [
                *self._bars(table, colours),
                charts.observed(table.sum(axis=1), "Data less baseline"),
            ]
            panels.append(
                charts.Panel(series.label, series.change_axis, traces, name in self.shown)
            )
        mean = means.transpose(*found.quantiles.index.names).data.ravel()
        return Section(
            keys.title or f"Historical decomposition: {self.name}",
            question=[keys.text, text],
            answers=[self._answer(name, then.loc[name], found) for name in self.shown[:ANSWERS]],
            views=[charts.View(self._choices, panels)],
            figures=[context.shaded(result.plot(self.shown, start=keys.show_from))],
            table=Table(f"Mean contributions in {self.period}.", cells),
            method=[f"The model is {self.entry.name!r}.", identification_paragraph(result)],
            simulated=found.among(self.shown),
            downloads=found.files("decomposition")
            | {
                "decomposition": found.quantiles.assign(mean=mean),
                "shocks": fit.shocks(**self.given).quantiles(),
            },
        )

    def _answer(self, name: str, means: Any, found: Estimates) -> str:
        series, means = self.context.series(name), means.drop("baseline")
        source = means.drop("other", errors="ignore").abs().idxmax()
        part = found.at(variable=name, source=source, time=self.period)
        side, largest = "above" if means.sum() > 0 else "below", len(self.keys.shocks) != 1
        return (
            f"In {self.period}, {series.subject} was "
            f"{rounded(abs(means.sum()), part.scale)}{series.change_unit} {side} its baseline. The "
            f"{'largest named contribution, that' if largest else 'contribution'} of "
            f"{self._called(source)}{',' * largest} is {part.with_range(series.change_unit)}."
        )


class VarianceAnalysis(_OfShocks):
    keys: study.Variance

    def __init__(self, name: str, keys: study.Variance, context: Context) -> None:
        super().__init__(name, keys, context)
        sample, self.histories = self.entry.sample, slice(keys.start, keys.end)
        if not arguments.shock_sizes(keys.size).all():
            raise InputError("`size` cannot be zero.")
        rows = group_histories(sample, self.histories, None).rows
        check_work(keys.draws, rows, keys.paths, keys.horizon, len(sample.variables) ** 2)

    def run(self) -> Section:
        keys = self.keys
        settings = {key: getattr(keys, key) for key in ("horizon", "size", "paths", "volatility")}
        result = self.entry.fit.variance_decomposition(
            histories=self.histories, **settings, **self.given
        )
        found, context = Estimates.of(result), self.context
        means, ahead = 100 * result.draws.mean("draw"), context.periods(keys.horizon + 1)
        last = pd.DataFrame(means.sel(horizon=keys.horizon, variable=self.shown).to_pandas()).T
        answers = []
        for name in self.shown[:ANSWERS]:
            shock = last.drop(columns="other shocks", errors="ignore").loc[name].idxmax()
            share = found.at(variable=name, shock=shock, horizon=keys.horizon).times(100)
            answers.append(
                f"Of the surprises in {context.label(name)} over {ahead}, {self._called(shock)} "
                f"explains {share.with_range('%')}."
            )
        shares, colours = main_shares(means)
        panels = [
            charts.Panel(
                context.label(name),
                "% of the variance",
                self._bars(pd.DataFrame(shares.sel(variable=name).to_pandas()).T, colours),
                name in self.shown,
            )
            for name in charts.main_first(self.shown, self.entry.sample.variables)
        ]
        cells = last.map("{:.0f}".format).rename(index=context.label, columns=context.label)
        text = "A shock's share is its part in the variance of a series' forecast errors."
        return Section(
            keys.title or f"Variance decomposition: {self.name}",
            question=[keys.text, text],
            answers=answers,
            views=[
                charts.View(
                    self._choices, panels, f"{context.period.capitalize()}s after the shock"
                )
            ],
            figures=[result.plot(self.shown)],
            table=Table(f"Mean shares in percent, {ahead} ahead.", cells),
            method=[f"The model is {self.entry.name!r}."],
            simulated=found.among(self.shown),
            downloads=found.files("variances"),
        )

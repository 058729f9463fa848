"""Which shocks explain the past, and which the forecast errors."""

from typing import Any

import numpy as np
import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import (
    FINDINGS,
    Context,
    Estimate,
    error_paragraph,
    identification_paragraph,
    rounded,
    shown_variables,
)
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section
from nlmacro.errors import InputError
from nlmacro.results import arguments
from nlmacro.structural.girf import check_work
from nlmacro.structural.historical import first_row
from nlmacro.structural.histories import group_histories

UNNAMED = "other", "other shocks"


class _OfShocks:
    def __init__(self, name: str, keys: Any, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=True)
        self.shown = shown_variables(keys.show, self.entry.sample)
        arguments.ordering(self.entry.sample, keys.order)
        shocks = context.shocks_of(self.entry, keys.shocks, keys.order)
        self.given = {"shock": shocks} if shocks else {"order": keys.order}
        self.given |= {"draws": keys.draws, "seed": self.entry.seed}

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
        sample.timeline.select(slice(keys.show_from, None), np.arange(first, last + 1), "show_from")
        if keys.explain is not None:
            last = sample.timeline.row_within(keys.explain, first, last, "explain")
        self.period = sample.timeline.label(last)

    def run(self) -> Section:
        keys, fit = self.keys, self.entry.fit
        result = fit.historical_decomposition(start=keys.start, orders=keys.orders, **self.given)
        table, errors, means = result.quantiles(), result.mc_error(), result.draws.mean("draw")
        then = pd.DataFrame(means.sel(time=self.period, variable=self.shown).to_pandas())
        text = (
            f"In the model {self.entry.name!r}, each value is the sum of the shocks' contributions "
            "and of a baseline: the path that the series would have taken without any shock since "
            f"{means.indexes['time'][0]}. The table has the mean contributions in {self.period}."
        )
        return Section(
            keys.title or f"Historical decomposition: {self.name}",
            [keys.text, text, identification_paragraph(result)],
            [self._finding(name, then.loc[name], table, errors) for name in self.shown[:FINDINGS]],
            [result.plot(name, start=keys.show_from) for name in self.shown],
            then.rename(columns=self.context.label),
            {
                "decomposition": table.assign(
                    mean=means.transpose(*table.index.names).data.ravel()
                ),
                "decomposition_mc_error": errors,
                "shocks": fit.shocks(**self.given).quantiles(),
            },
        )

    def _finding(self, name: str, means: Any, table: pd.DataFrame, errors: pd.DataFrame) -> str:
        means = means.drop("baseline")
        source = means.drop("other", errors="ignore").abs().idxmax()
        part = Estimate.at(table, errors, name, source, self.period)
        side, largest = "above" if means.sum() > 0 else "below", len(self.keys.shocks) != 1
        return (
            f"In {self.period}, {self.context.with_unit(name)} was "
            f"{rounded(abs(means.sum()), part.scale)} {side} its baseline. The "
            f"{'largest named contribution, that' if largest else 'contribution'} of "
            f"{self._called(source)}{',' * largest} is {part.with_band('+')}."
            f"{part.remark_on_error()}"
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
        table, errors = result.quantiles(), result.mc_error()
        means = result.draws.sel(horizon=keys.horizon, variable=self.shown).mean("draw")
        last = 100 * pd.DataFrame(means.to_pandas()).T
        text = (
            f"How much of the variance of the forecast errors is due to each shock, in the model "
            f"{self.entry.name!r}. The table has mean shares in percent, {keys.horizon + 1} "
            "periods ahead."
        )
        findings = []
        for name in self.shown[:FINDINGS]:
            shock = last.drop(columns="other shocks", errors="ignore").loc[name].idxmax()
            share = Estimate.at(table, errors, name, shock, keys.horizon).times(100)
            findings.append(
                f"Of the forecast errors of {self.context.label(name)} {keys.horizon + 1} periods "
                f"ahead, the percentage due to {self._called(shock)} is {share.with_band()}."
            )
        return Section(
            keys.title or f"Variance decomposition: {self.name}",
            [keys.text, text, error_paragraph(table.loc[self.shown], errors.loc[self.shown])],
            findings,
            [result.plot(self.shown)],
            last.rename(columns=self.context.label),
            {"variances": table, "variances_mc_error": errors},
        )

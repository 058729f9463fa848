"""A backtest's forecasts, and everything that can be asked of them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.predictors import outcomes_of
from nlmacro.data.timeline import Timeline
from nlmacro.errors import (
    InputError,
    ModelWarning,
    check_choice,
    check_count,
    list_some,
    unknown,
    warn,
)
from nlmacro.evaluation import recalibration, scores
from nlmacro.quantiles.distribution import LEVELS
from nlmacro.quantiles.forecast import QuantileForecast
from nlmacro.results.arguments import names
from nlmacro.results.tables import draw_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ["model", "horizon"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`.

    Scores cover the periods from `start` to `end` that have an outcome and a forecast from every
    model, so that all are judged on the same ones. A model is left out where it always failed.
    """

    _values: xr.DataArray
    """(model, horizon, time, quantile)."""
    _observed: pd.Series
    _remarks: pd.DataFrame
    _average: bool = False

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each model and origin that gave no forecast, at one horizon or more."""
        failed = self._remarks[self._remarks["kind"] == "error"]
        return failed.drop(columns="kind").reset_index(drop=True)

    @property
    def warnings(self) -> pd.DataFrame:
        """A row for each warning of a fit or a forecast."""
        return self._remarks[self._remarks["kind"] != "error"].reset_index(drop=True)

    def quantiles(self) -> pd.DataFrame:
        """A row per model, horizon and period, and a column per quantile.

        Examples:
            >>> past.quantiles().shape
            (120, 19)
        """
        return draw_table(self._values).dropna()

    def to_frame(self) -> pd.DataFrame:
        """The same, with the `outcome`.

        Examples:
            >>> outcomes = past.to_frame()["outcome"]
        """
        table = self.quantiles()
        outcomes = pd.concat({steps: self._target(steps) for steps in self._horizons})
        return table.assign(outcome=outcomes.reindex(table.droplevel("model").index).to_numpy())

    def forecast(self, model: str, horizon: int | None = None) -> QuantileForecast:
        """One model's forecasts, by default at the first horizon, to plot and read out.

        Returns:
            A `QuantileForecast`.

        Examples:
            >>> chance_of_a_fall = past.forecast("ar").probability()
        """
        self._check(model)
        horizon = self._horizon(horizon)
        table = pd.DataFrame(self._values.sel(model=model, horizon=horizon).to_pandas()).dropna()
        if table.empty:
            raise InputError(f"{model!r} has no forecast at the horizon {horizon}.")
        return QuantileForecast(table, self._target(horizon), horizon, self._average)

    def select(self, models: Sequence[str]) -> "Backtest":
        """These models alone, so that the failures of others cost them no periods.

        Returns:
            A new `Backtest`.

        Examples:
            >>> alone = past.select(["ar"])
        """
        self._check(*(chosen := list(dict.fromkeys(names(models, "models")))))
        remarks = self._remarks[self._remarks["model"].isin(chosen)]
        return Backtest(self._values.sel(model=chosen), self._observed, remarks, self._average)

    def by_period(self, start: object = None, end: object = None) -> pd.DataFrame:
        """Each forecast's scores, and its `pit`: the probability that it gave to lower outcomes.

        Returns:
            A row per model, horizon and period.

        Examples:
            >>> pits = past.by_period(start="2008Q1")["pit"]
        """
        tables = {
            key: pd.DataFrame(scores.by_period(table[LEVELS].to_numpy(), outcomes), table.index)
            for key, table, outcomes in self._judged(start, end)
        }
        return pd.concat(tables, names=KEYS)

    def scores(self, start: object = None, end: object = None) -> pd.DataFrame:
        """A row per model and horizon. Lower is better, except for coverage.

        Returns:
            A DataFrame with a column per score.

        Examples:
            >>> crps = past.scores(end="2009Q4")["crps"]
        """
        groups = self.by_period(start, end).drop(columns="pit").groupby(KEYS, sort=False)
        table = groups.mean().rename(columns={"squared_error": "rmse"})
        if len(tied := table.index[np.isinf(table["log_score"])].unique("model")):
            warn(
                f"{list_some(tied)}: tied quantiles have no density, and an infinite log score.",
                ModelWarning,
            )
        return table.assign(rmse=table["rmse"] ** 0.5, periods=groups.size())

    def quantile_scores(self, start: object = None, end: object = None) -> pd.DataFrame:
        """A row per model and horizon, and a column per quantile.

        Examples:
            >>> left_tail = past.quantile_scores()[0.05]
        """
        rows = {
            key: scores.quantile_scores(table.to_numpy(), outcomes, self._levels).mean(axis=0)
            for key, table, outcomes in self._judged(start, end)
        }
        return pd.DataFrame(rows, self._values.indexes["quantile"]).T.rename_axis(KEYS)

    def quantile_tests(
        self, benchmark: str | None = None, start: object = None, end: object = None
    ) -> pd.DataFrame:
        """A row per model, horizon and quantile, with its `score` and the outcomes' `share_below`.

        `p_coverage` tests whether that share is the quantile's level. With a benchmark, `relative`
        is the score over its score, and `p_score` is from a Diebold-Mariano test.

        Examples:
            >>> left_tail = past.quantile_tests("history").xs(0.05, level="quantile")
        """
        if benchmark is not None:
            self._check(benchmark)
        judged = {key: (table, outcomes) for key, table, outcomes in self._judged(start, end)}
        tables, levels = {}, self._levels
        for (model, horizon), (table, outcomes) in judged.items():
            steps = -(-horizon // np.diff(table.index.astype("int64")).min(initial=horizon))
            ours = scores.quantile_scores(table.to_numpy(), outcomes, levels)
            hits = outcomes < table.to_numpy().T
            found = {"score": ours.mean(axis=0), "share_below": hits.mean(axis=1)}
            found["p_coverage"] = [
                scores.coverage_test(*own, steps) for own in zip(hits, levels, strict=True)
            ]
            if benchmark is not None and (benchmark, horizon) in judged:
                theirs = scores.quantile_scores(
                    judged[benchmark, horizon][0].to_numpy(), outcomes, levels
                )
                gaps = np.where(np.isclose(ours, theirs, 1e-9, 0), 0, ours - theirs)
                found["relative"] = found["score"] / theirs.mean(axis=0)
                found["p_score"] = [scores.diebold_mariano(own, steps) for own in gaps.T]
            tables[model, horizon] = pd.DataFrame(found, table.columns).assign(periods=len(table))
        return pd.concat(tables, names=KEYS)

    def compare(
        self,
        benchmark: str,
        start: object = None,
        end: object = None,
        *,
        degrees_of_freedom: str = "effective",
    ) -> pd.DataFrame:
        """Scores over the benchmark's, with the p-values of Diebold-Mariano tests.

        The log score is a difference, since its ratio would depend on the units.

        Args:
            benchmark: The name of a model.
            start: The first period judged.
            end: The last one.
            degrees_of_freedom: "effective" allows for forecasts that overlap. "harvey" is one less
                than the periods, as in other software, and rejects too often at long horizons.

        Returns:
            A row per model and horizon.

        Examples:
            >>> table = past.compare("history")[["crps", "p_crps"]]
        """
        self._check(benchmark)
        check_choice("degrees_of_freedom", degrees_of_freedom, ["effective", "harvey"])
        losses, rows = self.by_period(start, end).loc[:, :"squared_error"].sort_index(), {}
        for key, table, _ in self._judged(start, end):
            if self._values.sel(model=benchmark, horizon=key[1]).isnull().all():
                continue
            ours, theirs = (losses.xs(at) for at in (key, (benchmark, key[1])))
            spacing = np.diff(table.index.astype("int64")).min(initial=key[1])
            row = ours.mean() / theirs.mean()
            row["log_score"] = ours["log_score"].mean() - theirs["log_score"].mean()
            row["squared_error"] **= 0.5
            gaps = (ours - theirs).mask(np.isclose(ours, theirs, 1e-9, 0), 0)  # rounding is no gap
            settings = -(-key[1] // spacing), degrees_of_freedom == "effective"
            tests = gaps.apply(scores.diebold_mariano, raw=True, args=settings)
            rows[key] = pd.concat([row, tests.add_prefix("p_"), pd.Series({"periods": len(table)})])
        table = pd.DataFrame(rows).T.rename_axis(KEYS).astype({"periods": int})
        return table.rename(columns=lambda name: name.replace("squared_error", "rmse"))

    def recalibrate(
        self, model: str, name: str | None = None, *, window: int | None = None
    ) -> "Backtest":
        """With one more model: each quantile shifted by its own errors, as known at the origin.

        Args:
            model: The one to recalibrate.
            name: Of the new one. By default the old name, and "recalibrated".
            window: How many past errors count. By default all.

        Returns:
            A new `Backtest`.

        Examples:
            >>> scores = past.recalibrate("ar").scores()
        """
        self._check(model)
        if window is not None:
            check_count("window", window, recalibration.FEWEST_OUTCOMES)
        pairs = zip(self._values.sel(model=model).values, self._horizons, strict=True)
        new = [
            recalibration.recalibrated(own, self._outcomes(steps), steps, window, self._levels)
            for own, steps in pairs
        ]
        if np.array_equal(new, self._values.sel(model=model), equal_nan=True):
            fewest = recalibration.FEWEST_OUTCOMES
            warn(f"Nothing was recalibrated: no origin knows {fewest} past errors.", ModelWarning)
        return self._with(name or f"{model}, recalibrated", new)

    def pool(
        self, models: Sequence[str], name: str = "pool", *, weights: str = "equal"
    ) -> "Backtest":
        """With one more model: the mean of these models' quantiles.

        Args:
            models: Their names.
            name: Of the new one.
            weights: "equal", or "crps" for the inverse of each one's CRPS as known at the origin.

        Returns:
            A new `Backtest`.

        Examples:
            >>> scores = past.pool(["ar", "history"], weights="crps").scores()
        """
        check_choice("weights", weights, ["equal", "crps"])
        if not (members := names(models, "models")):
            raise InputError("`models` is empty.")
        self._check(*members)
        pairs = zip(
            self._values.sel(model=members).values.swapaxes(0, 1), self._horizons, strict=True
        )
        new = [
            recalibration.pooled(own, self._outcomes(steps), steps, weights == "crps", self._levels)
            for own, steps in pairs
        ]
        return self._with(name, new)

    def plot(
        self,
        benchmark: str | None = None,
        score: str = "crps",
        start: object = None,
        end: object = None,
    ) -> "Figure":
        """Each model's cumulative score over the benchmark's: by default, the first model's.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = past.plot("history")
        """
        from nlmacro.evaluation.plots import relative_scores

        check_choice("score", score, [*scores.WEIGHTS, "rmse"])
        column, power = ("squared_error", 0.5) if score == "rmse" else (score, 1)
        totals = self.by_period(start, end)[column].groupby(KEYS, sort=False).cumsum() ** power
        self._check(benchmark := benchmark or totals.index[0][0])
        return relative_scores(totals, benchmark, score)

    def plot_calibration(self, start: object = None, end: object = None) -> "Figure":
        """The share of outcomes below each quantile, against its level.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = past.plot_calibration()
        """
        from nlmacro.evaluation.plots import calibration

        judged = list(self._judged(start, end))
        shares = {key: table.ge(outcomes, axis=0).mean() for key, table, outcomes in judged}
        return calibration(shares, {key[1]: len(table) for key, table, _ in judged})

    @property
    def _horizons(self) -> list[int]:
        return self._values.indexes["horizon"].tolist()

    @property
    def _levels(self) -> np.ndarray:
        return self._values["quantile"].to_numpy()

    def _target(self, horizon: int) -> pd.Series:
        return outcomes_of(self._observed, horizon, self._average)

    def _outcomes(self, horizon: int) -> np.ndarray:
        return self._target(horizon).reindex(self._values.indexes["time"]).to_numpy()

    def _horizon(self, horizon: int | None) -> int:
        if horizon not in (None, *self._horizons):
            raise unknown("horizon", horizon, self._horizons)
        return horizon or self._horizons[0]

    def _check(self, *models: object) -> None:
        for model in models:
            check_choice("model", model, self._values.indexes["model"])
            if self._values.sel(model=model).isnull().all():
                raise InputError(f"{model!r} failed at every origin: see `failures`.")

    def _with(self, name: str, values: list[np.ndarray]) -> "Backtest":
        if not isinstance(name, str) or name in self._values.indexes["model"]:
            raise InputError(f"The new model needs a `name` that no other has, not {name!r}.")
        new = self._values[:1].copy(data=np.array([values])).assign_coords(model=[name])
        return dataclasses.replace(self, _values=xr.concat([self._values, new], "model"))

    def _judged(
        self, start: object, end: object
    ) -> Iterator[tuple[tuple[str, int], pd.DataFrame, np.ndarray]]:
        values = self._values.dropna("model", how="all")
        outcomes = np.array(list(map(self._outcomes, self._horizons)))
        absent = values.isnull().all(["time", "quantile"]).to_numpy()
        time = values.indexes["time"]
        rows = Timeline(time[0]).select(slice(start, end), np.arange(len(time)), "start")
        known = np.isfinite(values.to_numpy()[:, :, rows, 0] + outcomes[:, rows])
        common = known & (known | absent[..., None]).all(axis=0)
        if not common.any():
            raise InputError("No period there has an outcome and a forecast from every model.")
        for model, by_horizon, scored in zip(
            values.indexes["model"], values.to_numpy(), common, strict=True
        ):
            for horizon, quantiles, kept, own in zip(
                self._horizons, by_horizon, scored, outcomes, strict=True
            ):
                if len(at := rows[kept]):
                    table = pd.DataFrame(quantiles[at], time[at], values.indexes["quantile"])
                    yield (model, horizon), table, own[at]

    def __repr__(self) -> str:
        time = self._values.indexes["time"]
        heading = f"Backtest of {self._observed.name}, {time[0]} to {time[-1]}"
        heading += ", averaged over each horizon" * self._average
        heading += f"; {len(self.failures)} failures" * bool(len(self.failures))
        try:
            table = self.scores()[["crps", "crps_left", "rmse", "coverage_90", "periods"]]
        except InputError:
            return heading
        return f"{heading}\n{table.to_string(float_format='{:.4g}'.format)}"

"""Scenarios: what the user assumes about the future."""

import dataclasses
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from nlmacro.data.columns import as_frame
from nlmacro.data.reading import read_data
from nlmacro.errors import InputError, check_choice, unknown
from nlmacro.results.conditions import AGGREGATES, Condition, Path, Quantity, Values
from nlmacro.results.shocks import Shock, Signs, check_shock


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """Conditions on future values. Each method returns a new scenario with one more.

    A variable is a name, or a dict of weights such as `{"GS10": 1, "FEDFUNDS": -1}` for a spread.
    A path is a Series or dict by period, a list that starts at the first forecast step, or one
    number for every step. NaN or None leaves a period free.

    With `aggregate`, a path is a dict by year, or by `(first, last)` period. It then holds for the
    "mean" or the "sum" over those periods or, for a growth rate, for the "annual" growth of the
    year's average level on the year before. That takes the series to be at an annual rate unless
    `nm.transform` recorded otherwise. Periods already observed count with their data.
    """

    _conditions: tuple[Condition, ...] = dataclasses.field(default=(), kw_only=True)
    _shocks: tuple[Shock, ...] = dataclasses.field(default=(), kw_only=True)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame | str | os.PathLike[str],
        columns: Mapping[str, str] | None = None,
        *,
        within: float | Mapping[str, float] = 0.0,
    ) -> "Scenario":
        """The paths in a table with a row per period. Empty cells are free.

        Args:
            table: A DataFrame, or a file for `read_data`.
            columns: The columns to use, and the variable that each describes. By default every
                column, under its own name.
            within: How far a path may stray to either side: one number, or one by variable.
        """
        frame = read_data(table) if isinstance(table, str | os.PathLike) else as_frame(table)
        if columns is None:
            columns = {name: name for name in frame.columns[frame.notna().any()]}
        if not isinstance(columns, Mapping) or not columns:
            raise InputError("`columns` must map one or more of the table's columns to variables.")
        widths = within if isinstance(within, Mapping) else dict.fromkeys(columns.values(), within)
        for name in set(widths) - set(columns.values()):
            raise unknown("variable in `within`", name, columns.values())
        scenario = cls()
        for column, variable in columns.items():
            if column not in frame.columns:
                raise unknown("column", column, frame.columns)
            path, width = frame[column], widths.get(variable, 0.0)
            if not (isinstance(width, int | float) and 0 <= width < np.inf):
                raise InputError(f"`within` must be a number of at least 0, not {width!r}.")
            fixed = scenario.fix(variable, path)  # which also checks that the column holds numbers
            scenario = scenario.between(variable, path - width, path + width) if width else fixed
        return scenario

    def fix(
        self,
        variable: str | Mapping[str, float],
        path: Path,
        *,
        sd: Path = None,
        aggregate: str | None = None,
    ) -> "Scenario":
        """The variable follows this path: exactly, or with independent normal errors of `sd`."""
        quantity = Quantity.read(variable)
        values, spread = Values.read(path, quantity), Values.read(sd, quantity)
        if np.isinf(values.values).any():
            raise InputError(f"The path of {quantity} has an infinite value.")
        if (spread.values < 0).any() or np.isinf(spread.values).any():
            raise InputError(f"`sd` of {quantity} must be finite and at least 0.")
        return self._with(Condition(quantity, values, values, spread, aggregate))

    def between(
        self,
        variable: str | Mapping[str, float],
        lower: Path = None,
        upper: Path = None,
        *,
        aggregate: str | None = None,
    ) -> "Scenario":
        """The variable stays within these bounds. None, or NaN in a period, is unbounded."""
        quantity = Quantity.read(variable)
        low, high, sd = (Values.read(path, quantity) for path in (lower, upper, None))
        return self._with(Condition(quantity, low, high, sd, aggregate))

    def driven_by(self, *shocks: Shock) -> "Scenario":
        """Only these shocks move to deliver the conditions. All else is as in the baseline."""
        if not shocks:
            raise InputError("`driven_by` needs at least one shock.")
        named = (*self._shocks, *map(check_shock, shocks))
        if len(named) > 1 and any(isinstance(shock, Signs) for shock in named):
            raise InputError(
                "A sign-restricted shock must drive a scenario alone: it is drawn without regard "
                "to the other named shocks, and would be correlated with them."
            )
        return dataclasses.replace(self, _shocks=named)

    def __repr__(self) -> str:
        parts = [str(condition) for condition in self._conditions]
        if self._shocks:
            parts.append(f"driven by the {' and the '.join(map(str, self._shocks))}")
        return f"Scenario({', '.join(parts)})"

    def _with(self, condition: Condition) -> "Scenario":
        quantity, *paths, aggregate = condition
        given = [path for path in paths[:2] if not np.isnan(path.values).all()]
        if not given:
            raise InputError(f"The condition on {quantity} holds no value at all.")
        if aggregate is not None:
            check_choice("aggregate", aggregate, AGGREGATES)
            if any(path.labels is None and path.values.ndim for path in paths) or all(
                path.labels is None for path in given
            ):
                raise InputError(
                    f"With `aggregate`, the path of {quantity} must be a dict by year or by first "
                    "and last period, like {'2027': 1.5} or {('2027Q1', '2027Q2'): 1.5}."
                )
        return dataclasses.replace(self, _conditions=(*self._conditions, condition))

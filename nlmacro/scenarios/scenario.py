"""Scenarios: what the user assumes about the future."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.columns import as_frame
from nlmacro.data.reading import read_data
from nlmacro.data.units import Transforms
from nlmacro.errors import InputError, check_choice, unknown
from nlmacro.scenarios.conditions import (
    AGGREGATES,
    Condition,
    Floor,
    Path,
    quantity_name,
    read_path,
    read_units,
    read_weights,
)
from nlmacro.structural.shocks import Shock, check_shock


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """Conditions on future values. Each method returns a new scenario with one more.

    A variable is a name, or a dict of weights such as `{"GS10": 1, "FEDFUNDS": -1}` for a spread.
    A path is a Series or dict by period, a list that starts at the first forecast step, or one
    number for every step. NaN or None leaves a period free.

    With `aggregate`, a path is a dict by year, or by `(first, last)` period. It then holds for the
    "mean" or the "sum" over those periods or, for a growth rate, for the "annual" growth of the
    year's average level on the year before. Periods already observed count with their data.

    Values are in the units of the fitted data. `units` names another transform that they are in,
    such as "level", "yoy", "yoy_percent" or "compounded", or is a dict of those by variable.

    Examples:
        >>> nm.Scenario().fix("UNRATE", [5.0, 6.0]).between("FEDFUNDS", lower=0)
        Scenario(UNRATE fixed, FEDFUNDS bounded)
    """

    conditions: tuple[Condition, ...] = dataclasses.field(default=(), kw_only=True)
    shocks: tuple[Shock, ...] = dataclasses.field(default=(), kw_only=True)
    floors: tuple[Floor, ...] = dataclasses.field(default=(), kw_only=True)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame | str | os.PathLike[str],
        columns: Mapping[str, str] | None = None,
        *,
        within: float | Mapping[str, float] = 0.0,
        units: Transforms = None,
        aggregate: str | Mapping[str, str] | None = None,
    ) -> "Scenario":
        """The paths in a table with a row per period. Empty cells are free.

        Args:
            table: A DataFrame, or a file for `read_data`.
            columns: The columns to use, and the variable that each describes. By default every
                column, under its own name.
            within: How far a path may stray to either side: one number, or one by variable.
            units: The transform that the table's values and `within` are in: one, or by variable.
            aggregate: For a table of years, what its rows describe: one, or by variable.

        Returns:
            A scenario with a condition for each column.

        Examples:
            >>> table = pd.DataFrame({"Unemployment": [5.0, 6.0]}, ["2020Q1", "2020Q2"])
            >>> nm.Scenario.from_table(table, {"Unemployment": "UNRATE"}, within=0.25)
            Scenario(UNRATE bounded)
        """
        frame = read_data(table) if isinstance(table, str | os.PathLike) else as_frame(table)
        if columns is None:
            columns = {name: name for name in frame.columns[frame.notna().any()]}
        if not isinstance(columns, Mapping) or not columns:
            raise InputError("`columns` must map one or more of the table's columns to variables.")
        options = {"within": within, "units": units, "aggregate": aggregate}
        widths, stated, aggregates = (_by_column(*option, columns) for option in options.items())
        scenario = cls()
        for column, variable in columns.items():
            if column not in frame.columns:
                raise unknown("column", column, frame.columns)
            path, width = frame[column], widths.get(column, 0.0)
            if not (isinstance(width, int | float) and 0 <= width < np.inf):
                raise InputError(f"`within` must be a number of at least 0, not {width!r}.")
            own = {"units": stated.get(column), "aggregate": aggregates.get(column)}
            fixed = scenario.fix(variable, path, **own)  # which also checks that it holds numbers
            scenario = (
                scenario.between(variable, path - width, path + width, **own) if width else fixed
            )
        if len(columns) == 1 or isinstance(units, Mapping):
            return scenario
        return cls(conditions=tuple(c._replace(is_table_wide=True) for c in scenario.conditions))

    def fix(
        self,
        variable: str | Mapping[str, float],
        path: Path,
        *,
        sd: Path = None,
        aggregate: str | None = None,
        units: Transforms = None,
    ) -> "Scenario":
        """The variable follows this path: exactly, or with independent normal errors of `sd`.

        Returns:
            A new scenario.

        Examples:
            >>> nm.Scenario().fix("GDPC1", {"2020": 1.5}, aggregate="annual")
            Scenario(annual GDPC1 fixed)
            >>> nm.Scenario().fix("GDPC1", [-4.0, -2.5], units="compounded")
            Scenario(GDPC1 (compounded) fixed)
        """
        quantity = quantity_name(weights := read_weights(variable))
        values, spread = read_path(path, quantity), read_path(sd, quantity)
        if np.isinf(values).any():
            raise InputError(f"The path of {quantity!r} has an infinite value.")
        if (spread < 0).any() or np.isinf(spread).any():
            raise InputError(f"`sd` of {quantity!r} must be finite and at least 0.")
        return self._with(
            Condition(weights, values, values, spread, aggregate, read_units(units, weights))
        )

    def between(
        self,
        variable: str | Mapping[str, float],
        lower: Path = None,
        upper: Path = None,
        *,
        aggregate: str | None = None,
        units: Transforms = None,
    ) -> "Scenario":
        """The variable stays within these bounds. None, or NaN in a period, is unbounded.

        This is news about the economy: futures that would cross a bound do not happen. For a rate
        that may fall to a limit and stay there, use `floor`.

        Returns:
            A new scenario.

        Examples:
            >>> nm.Scenario().between({"UNRATE": 1, "FEDFUNDS": -1}, upper=3)
            Scenario(UNRATE - FEDFUNDS bounded)
        """
        quantity = quantity_name(weights := read_weights(variable))
        low, high, sd = (read_path(path, quantity) for path in (lower, upper, None))
        return self._with(Condition(weights, low, high, sd, aggregate, read_units(units, weights)))

    def floor(self, variable: str, level: Path) -> "Scenario":
        """Where the model would take the variable below this level, it is at the level instead.

        Later periods go on from there. No future is ruled out, as it is by `between`.

        Returns:
            A new scenario.

        Examples:
            >>> nm.Scenario().floor("FEDFUNDS", 0)
            Scenario(FEDFUNDS floored)
        """
        if isinstance(variable, Mapping):
            raise InputError(f"A floor is for one variable, not the combination {variable!r}.")
        values = read_path(level, str(variable))
        if not np.isfinite(values).any() or np.isposinf(values).any():
            raise InputError(
                f"The floor of {variable!r} must be finite, or NaN where there is none."
            )
        return dataclasses.replace(self, floors=(*self.floors, Floor(str(variable), values)))

    def driven_by(self, *shocks: Shock | Sequence[Shock]) -> "Scenario":
        """Only these shocks move to deliver the conditions. All else is as in the baseline.

        Those with sign restrictions are identified together with the others.

        Returns:
            A new scenario.

        Examples:
            >>> nm.Scenario().fix("FEDFUNDS", [2.0]).driven_by(nm.Cholesky("FEDFUNDS"))
            Scenario(FEDFUNDS fixed, driven by the FEDFUNDS shock)
        """
        if len(shocks) == 1 and isinstance(shocks[0], list | tuple):
            shocks = tuple(shocks[0])
        if not shocks:
            raise InputError("`driven_by` needs at least one shock.")
        named = (*self.shocks, *map(check_shock, shocks))
        return dataclasses.replace(self, shocks=named)

    def __repr__(self) -> str:
        parts = [str(condition) for condition in self.conditions]
        parts += [f"{floor.variable} floored" for floor in self.floors]
        if self.shocks:
            parts.append(f"driven by the {' and the '.join(map(str, self.shocks))}")
        return f"Scenario({', '.join(parts)})"

    def _with(self, condition: Condition) -> "Scenario":
        quantity, paths = condition.quantity, [condition.lower, condition.upper, condition.sd]
        given = [path for path in paths[:2] if not np.isnan(path).all()]
        if not given:
            raise InputError(f"The condition on {quantity!r} holds no value at all.")
        if condition.aggregate is not None:
            check_choice("aggregate", condition.aggregate, AGGREGATES)
            by_step = any(isinstance(path, np.ndarray) and path.ndim for path in paths)
            if by_step or not any(isinstance(path, pd.Series) for path in given):
                raise InputError(
                    f"With `aggregate`, the path of {quantity!r} must be a dict by year or by "
                    "first and last period, like {'2027': 1.5} or {('2027Q1', '2027Q2'): 1.5}."
                )
        return dataclasses.replace(self, conditions=(*self.conditions, condition))


def _by_column(argument: str, given: object, columns: Mapping[str, str]) -> dict[str, Any]:
    """One value for all, or a dict by the name of a variable or of its column."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(columns, given)
    if stray := [name for name in given if name not in (*columns, *columns.values())]:
        raise unknown(f"variable in `{argument}`", stray[0], columns.values())
    names = ((column, name) for column, variable in columns.items() for name in (column, variable))
    return {column: given[name] for column, name in names if name in given}


def check_conditioned(scenario: object, advice: str = "") -> None:
    if not isinstance(scenario, Scenario) or not (scenario.conditions or scenario.floors):
        raise InputError(
            f"`scenario` must be a Scenario with conditions, not {scenario!r}.{advice}"
        )

"""Scenarios: what the user assumes about the future."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError

Path = pd.Series | Mapping | Sequence[float | None] | np.ndarray | float | None


class _Values(NamedTuple):
    """A path as given: values by label, by step (no labels), or one for all steps (no axis)."""

    values: np.ndarray
    labels: pd.Index | None = None

    def on(self, rows: np.ndarray, sample: Sample, variable: str) -> np.ndarray:
        """The value in each row of the forecast; NaN where there is none."""
        if self.values.ndim == 0:
            return np.full(len(rows), self.values)
        timeline = sample.timeline
        steps = np.arange(len(self.values))
        if self.labels is not None:
            steps = timeline.rows_of(self.labels) - rows[0]
        given = ~np.isnan(self.values)
        for step in steps[given & ((steps < 0) | (steps >= len(rows)))]:
            raise InputError(
                f"The condition on {variable!r} in {timeline.label(rows[0] + step)} is outside the "
                f"horizon, which runs from {timeline.label(rows[0])} to {timeline.label(rows[-1])}."
            )
        path = np.full(len(rows), np.nan)
        path[steps[given]] = self.values[given]
        return path


class _Condition(NamedTuple):
    variable: str
    lower: _Values
    upper: _Values


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """Conditions on future values. Each method returns a new scenario with one more.

    A path is a Series or dict by period, a list that starts at the first forecast step, or one
    number for every step. NaN or None leaves a period free.
    """

    _conditions: tuple[_Condition, ...] = dataclasses.field(default=(), kw_only=True)

    def fix(self, variable: str, path: Path) -> "Scenario":
        """The variable follows this path exactly."""
        values = _read_path(path, variable)
        if np.isinf(values.values).any():
            raise InputError(f"The path of {variable!r} has an infinite value.")
        return self._with(_Condition(variable, values, values))

    def between(self, variable: str, lower: Path = None, upper: Path = None) -> "Scenario":
        """The variable stays within these bounds. None, or NaN in a period, is unbounded."""
        bounds = _read_path(lower, variable), _read_path(upper, variable)
        return self._with(_Condition(variable, *bounds))

    def __repr__(self) -> str:
        parts = [
            f"{variable} {'fixed' if lower is upper else 'bounded'}"
            for variable, lower, upper in self._conditions
        ]
        return f"Scenario({', '.join(parts)})"

    def _with(self, condition: _Condition) -> "Scenario":
        if np.isnan(condition.lower.values).all() and np.isnan(condition.upper.values).all():
            raise InputError(f"The condition on {condition.variable!r} holds no value at all.")
        return Scenario(_conditions=(*self._conditions, condition))

    def _bounds(self, sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds, (step, variable), that all conditions together leave."""
        lower = np.full((len(rows), len(sample.variables)), -np.inf)
        upper = -lower
        for variable, low, high in self._conditions:
            at = sample.position(variable)
            lower[:, at] = np.fmax(lower[:, at], low.on(rows, sample, variable))
            upper[:, at] = np.fmin(upper[:, at], high.on(rows, sample, variable))
        for step, at in np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise InputError(
                f"Crossed bounds: in {sample.timeline.label(rows[step])}, "
                f"{sample.variables[at]!r} cannot be at least {lower[step, at]:g} "
                f"and at most {upper[step, at]:g}."
            )
        return lower, upper


def _read_path(path: Path, variable: str) -> _Values:
    labels = None
    if isinstance(path, Mapping):
        labels, path = pd.Index(list(path), dtype=object), list(path.values())
    elif isinstance(path, pd.Series):
        labels, path = path.index, path.astype(object).where(path.notna(), None).to_list()
    try:
        values = np.array(path, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The path of {variable!r} must hold numbers: {error}.") from None
    if values.ndim > 1 or (values.ndim == 0 and not isinstance(path, numbers.Real | None)):
        raise InputError(
            f"The path of {variable!r} must be a Series, a dict, a list or a number, "
            f"not this {type(path).__name__} of shape {values.shape}."
        )
    return _Values(values, labels)

"""Conditions in other units than a series was fitted in, as exact rows on its path.

Nearly every transform is a monotone function of a *filter*: a weighted sum of the present and past
levels, or of their logs. A bound on the transform is then a bound on its filter, and one filter is
linear in another: their quotient as lag polynomials.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from nlmacro.data.levels import restore
from nlmacro.data.recipes import applied, rows_lost, steps
from nlmacro.data.sample import Sample
from nlmacro.data.units import past_levels
from nlmacro.errors import InputError, list_some
from nlmacro.simulation.conditional.reduction import Row


class NotLinear(Exception):
    """The condition is no linear function of the fitted series' path."""


class Filter(NamedTuple):
    """`scale * sum + shift`, or with `expm1(sum)` in place of the sum if it `compounds`."""

    weights: np.ndarray
    """On the present value and its lags."""
    in_logs: bool
    compounds: bool = False
    scale: float = 1
    shift: float = 0

    @classmethod
    def of(cls, transform: str, per_year: int) -> Self:
        found = cls(np.ones(1), False)
        for recipe in steps(transform):
            if recipe.base != "level" and (len(found.weights), *found[1:]) != (
                1,
                False,
                False,
                1,
                0,
            ):
                raise NotLinear
            if recipe.differences and (found.compounds or recipe.base == "growth"):
                raise NotLinear
            weights, factor = found.weights * recipe.power(per_year), recipe.factor(per_year)
            for _ in range(recipe.order):
                weights = np.convolve(weights, np.r_[1, np.zeros(recipe.lag(per_year) - 1), -1])
            found = cls(
                weights,
                found.in_logs or recipe.base != "level",
                found.compounds or recipe.base == "growth",
                found.scale * factor,
                found.shift * factor * (not recipe.differences) + recipe.shift,
            )
        return found

    def value(self, total: np.ndarray) -> np.ndarray:
        return self.scale * (np.expm1(total) if self.compounds else total) + self.shift

    def total(self, value: np.ndarray) -> np.ndarray:
        """Minus infinity for a fall to zero or beyond."""
        change = (value - self.shift) / self.scale
        with np.errstate(divide="ignore"):
            return np.log1p(change.clip(-1)) if self.compounds else change


@dataclasses.dataclass(frozen=True)
class Conversion:
    """One variable of a forecast through the rows `future`, in the `units` of a condition."""

    sample: Sample
    future: np.ndarray
    name: str
    units: str

    @property
    def fitted(self) -> str:
        return self.sample.transforms.get(self.name, "level")

    @property
    def per_year(self) -> int:
        return self.sample.timeline.periods_per_year

    def filters(self) -> tuple[Filter, Filter]:
        """Of the fitted series and of the condition. A level is also a function of its log."""
        fitted, stated = (Filter.of(name, self.per_year) for name in (self.fitted, self.units))
        if fitted.in_logs and not stated.in_logs:
            if len(stated.weights) > 1:
                raise NotLinear
            stated = Filter(stated.weights, True, True, stated.scale, stated.scale + stated.shift)
        return fitted, stated

    def linear(self, row: int, of_period: np.ndarray) -> tuple[np.ndarray, float]:
        """The weights on the path, and the constant, of a sum of the values through this row."""
        fitted, stated = self.filters()
        if stated.compounds or stated.in_logs != fitted.in_logs:
            raise NotLinear
        weights, constant = self._filtered(np.convolve(stated.weights, of_period[::-1]), row)
        return stated.scale * weights, stated.scale * constant + stated.shift * of_period.sum()

    def rows(self, row: int, bounds: np.ndarray, sd: float) -> list[Row]:
        """For the value in one period. An `sd` is converted to first order."""
        fitted, stated = self.filters()
        totals = stated.total(np.append(bounds, bounds[0] + 1e-4 * sd))
        if totals[1] == -np.inf:
            raise InputError(
                f"{self.name!r} cannot be {bounds[1]:g} in units={self.units!r}: its level would "
                "not be positive."
            )
        if stated.in_logs and not fitted.in_logs:
            return self._ratio(stated.weights, row, totals[:2], sd)
        if fitted.compounds:  # only its own filter is a function of one of its values
            ratio = fitted.weights[0] / stated.weights[0]
            if not np.array_equal(fitted.weights, ratio * stated.weights):
                raise NotLinear
            weights, constant = self._on_path(np.ones(1), row)
            totals = np.where(totals == -np.inf, totals, fitted.value(ratio * totals))
        else:
            weights, constant = self._filtered(stated.weights, row)
        spread = 1e4 * (totals[2] - totals[0]) if sd else 0.0
        return [Row(weights, totals[0] - constant, totals[1] - constant, spread)]

    def as_fitted(self, first: int, values: np.ndarray) -> np.ndarray:
        """The fitted series from this row on, if these are all of its values in the other units."""
        past = self._levels(first)
        both = np.append(past, restore(self.units, values, past, self.per_year))
        found = applied(self.fitted, both, self.per_year)[len(past) :]
        if not np.isfinite(found).all():
            raise NotLinear
        return found

    def _filtered(self, wanted: np.ndarray, row: int) -> tuple[np.ndarray, float]:
        """A filter on the levels or logs that the fitted series is a linear filter of."""
        from scipy.signal import lfilter

        if (fitted := Filter.of(self.fitted, self.per_year)).compounds:
            raise NotLinear
        impulse = np.eye(1, row + len(wanted) + len(fitted.weights))[0]
        quotient = lfilter(wanted, fitted.weights, impulse)
        if np.abs(quotient[row + 1 :]).max() < 1e-12:  # the data hold all that it reaches back to
            weights, constant = self._on_path(quotient[: row + 1] / fitted.scale, row)
            return weights, constant - fitted.shift * quotient.sum() / fitted.scale
        steps_ahead, past = row + 1 - self.future[0], self._levels(self.future[0])
        at_zero = np.append(past, restore(self.fitted, np.zeros(steps_ahead), past, self.per_year))
        at_zero = np.pad(at_zero, (len(wanted), 0), constant_values=np.nan)[::-1][: len(wanted)]
        constant = np.sum(
            wanted * (np.log(at_zero) if fitted.in_logs else at_zero), where=wanted != 0
        )
        if not np.isfinite(constant):
            raise self._lacks_levels()
        return self._on_path(quotient[:steps_ahead] / fitted.scale, row)[0], float(constant)

    def _ratio(self, wanted: np.ndarray, row: int, logs: np.ndarray, sd: float) -> list[Row]:
        """Growth of a series that was not fitted in logs: x(t) - ratio * x(t - lag) has a sign."""
        if sd or np.count_nonzero(wanted) > 2 or (len(wanted) > 1 and wanted.sum()):
            raise NotLinear
        if np.nanmin(self._levels(self.future[0])) <= 0:
            raise InputError(
                f"units={self.units!r} needs a positive level, and {self.name!r} is not always "
                "positive. If it is already a growth rate, say so, as in "
                f"`fit(y, transforms={{{self.name!r}: 'compounded'}})`."
            )
        sides = (
            {logs[0]: (0, 0)}
            if logs[0] == logs[1]
            else {logs[0]: (0, np.inf), logs[1]: (-np.inf, 0)}
        )
        rows = []
        for log in filter(np.isfinite, sides):
            ratio, gap = np.exp(log / wanted[0]), np.eye(1, len(wanted))[0]
            gap[-1] -= ratio * (len(gap) > 1)
            weights, constant = self._filtered(gap, row)
            rows.append(Row(weights, *(np.array(sides[log]) - constant + ratio * (len(gap) == 1))))
        return rows

    def _on_path(self, on_lags: np.ndarray, row: int) -> tuple[np.ndarray, float]:
        of_period = on_lags[::-1]
        return on_path(self.sample, self.future, self.name, of_period, row)

    def _levels(self, end: int) -> np.ndarray:
        """Before this row."""
        levels = past_levels(self.sample.known.iloc[:end], self.name)
        if self.name not in self.sample.transforms:
            levels = self.sample.known[self.name].to_numpy()[:end]
        if np.isnan(levels[len(levels) - max(rows_lost(self.fitted, self.per_year), 1) :]).any():
            raise self._lacks_levels()
        return levels

    def _lacks_levels(self) -> InputError:
        return InputError(
            f"To turn units={self.units!r} into {self.fitted!r} takes the past levels of "
            f"{self.name!r}, which this fit does not hold. Make the column with `nm.transform`, "
            "which records them."
        )


def on_path(
    sample: Sample, future: np.ndarray, name: str, of_period: np.ndarray, row: int
) -> tuple[np.ndarray, float]:
    """A weighted sum of one series through this row: its weights on the path, and the rest."""
    by_row, first = np.pad(of_period, (row + 1 - len(of_period), future[-1] - row)), future[0]
    weights = np.outer(by_row[first:], np.eye(len(sample.variables))[sample.position(name)])
    if not by_row[:first].any():
        return weights, 0.0
    past = sample.data[name].iloc[:first][by_row[:first] != 0]
    if past.isna().any():
        raise InputError(
            f"A condition on {name!r} reaches back to {list_some(past.index[past.isna()], 4)}, "
            "where it is not observed. State it for later periods, in the fitted units."
        )
    return weights, float(by_row[:first][by_row[:first] != 0] @ past.to_numpy())

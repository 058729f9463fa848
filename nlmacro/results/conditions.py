"""One condition of a scenario, as the user gave it and as weights on the future path."""

import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from nlmacro.data.sample import Sample
from nlmacro.data.transforms import RECIPES
from nlmacro.errors import InputError
from nlmacro.simulation.reduction import Row

Path = pd.Series | Mapping | Sequence[float | None] | np.ndarray | float | None
Span = tuple[int, int]
"""The first and last row."""

# The weights on so many periods. Annual growth also weighs the periods before them.
AGGREGATES: dict[str, Callable[[int], np.ndarray]] = {
    "mean": lambda count: np.full(count, 1 / count),
    "sum": np.ones,
    "annual": lambda count: np.convolve(np.ones(count), np.ones(count)) / count**2,
}


class Quantity(NamedTuple):
    """A variable, or a weighted sum of several."""

    weights: dict[str, float]

    @classmethod
    def read(cls, variable: object) -> Self:
        if not isinstance(variable, Mapping):
            return cls({str(variable): 1.0})
        values = list(variable.values())
        if not all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in values):
            raise InputError(f"The weights of a combination must be finite numbers: {variable!r}.")
        if not any(values):
            raise InputError(f"A combination needs a weight that is not zero: {variable!r}.")
        return cls({str(name): float(weight) for name, weight in variable.items()})

    @property
    def name(self) -> str:
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
            for name, weight in self.weights.items()
        ]
        return " ".join(terms).removeprefix("+ ")

    def __str__(self) -> str:
        return repr(self.name)


class Values(NamedTuple):
    """A path as given: values by label, by step (no labels), or one for all steps (no axis)."""

    values: np.ndarray
    labels: list[Hashable] | None = None

    @classmethod
    def read(cls, path: Path, quantity: Quantity) -> Self:
        labels = None
        if isinstance(path, Mapping):
            labels, path = list(path), list(path.values())
        elif isinstance(path, pd.Series):
            labels, path = list(path.index), path.astype(object).where(path.notna(), None).to_list()
        try:
            values = np.array(path, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The path of {quantity} must hold numbers: {error}.") from None
        if values.ndim > 1 or (values.ndim == 0 and not isinstance(path, numbers.Real | None)):
            raise InputError(
                f"The path of {quantity} must be a Series, a dict, a list or a number, "
                f"not this {type(path).__name__} of shape {values.shape}."
            )
        return cls(values, labels)

    def by_span(self, sample: Sample, first: int, aggregated: bool) -> dict[Span, float]:
        """The values that are given for particular periods."""
        timeline = sample.timeline
        if self.values.ndim == 0:
            return {}
        if self.labels is None:
            spans = [(row, row) for row in range(first, first + len(self.values))]
        elif aggregated:
            spans = [timeline.span(label) for label in self.labels]
            if len(set(spans)) < len(spans):
                raise InputError(f"Duplicate dates: two of {self.labels} are the same periods.")
        else:
            spans = [(row, row) for row in timeline.rows_of(self.labels)]
        return {at: value for at, value in zip(spans, self.values, strict=True) if value == value}

    def elsewhere(self, free: float) -> float:
        """The value in periods that have none of their own."""
        return free if self.values.ndim or np.isnan(self.values) else float(self.values)


class Condition(NamedTuple):
    quantity: Quantity
    lower: Values
    upper: Values
    sd: Values
    aggregate: str | None

    @property
    def name(self) -> str:
        return f"{self.aggregate or ''} {self.quantity.name}".strip()

    def __str__(self) -> str:
        return f"{self.name} {'fixed' if self.lower is self.upper else 'bounded'}"

    def rows(self, sample: Sample, future: np.ndarray) -> Iterator[tuple[str, Row]]:
        """For each period or span: its description, and the row for the engine."""
        first, last, label = future[0], future[-1], sample.timeline.label
        of_variable = np.zeros(len(sample.variables))
        for name, weight in self.quantity.weights.items():
            scale = _to_annual_rate(name, sample) if self.aggregate == "annual" else 1
            of_variable[sample.position(name)] = weight * scale
        paths = self.lower, self.upper, self.sd
        lower, upper, sd = (path.by_span(sample, first, bool(self.aggregate)) for path in paths)
        spans = {*lower, *upper}
        if not self.aggregate and any(not np.isnan(path.elsewhere(np.nan)) for path in paths[:2]):
            spans |= {(row, row) for row in future}
        for start, _ in set(sd) - spans:
            raise InputError(f"{self.quantity} has an `sd` but no value in {label(start)}.")
        for start, end in sorted(spans):
            when = f"in {label(start)}" if start == end else f"from {label(start)} to {label(end)}"
            if not first <= end <= last:
                raise InputError(
                    f"The condition on {self.quantity} {when} is outside the horizon, which runs "
                    f"from {label(first)} to {label(last)}."
                )
            if self.aggregate == "annual" and end - start + 1 != sample.timeline.periods_per_year:
                raise InputError(f"Annual growth is over one year, not {when}.")
            of_period = AGGREGATES[self.aggregate or "sum"](end - start + 1)
            if len(of_period) > end + 1:
                raise InputError(f"The condition on {self.quantity} {when} starts before the data.")
            weights = np.outer(
                np.pad(of_period, (end + 1 - len(of_period), last - end)), of_variable
            )
            known = np.sum(weights[:first] * sample.data.to_numpy()[:first])
            low = lower.get((start, end), self.lower.elsewhere(-np.inf))
            high = upper.get((start, end), self.upper.elsewhere(np.inf))
            if low > high or np.inf in (low, -high):
                raise InputError(
                    f"Crossed bounds: {when}, {self.name!r} cannot be at least {low:g} and at most "
                    f"{high:g}."
                )
            if np.isfinite(low) or np.isfinite(high):
                spread = sd.get((start, end), self.sd.elsewhere(0.0))
                yield (
                    f"{self.name!r} {when}",
                    Row(weights[first:], low - known, high - known, spread),
                )


def _to_annual_rate(name: str, sample: Sample) -> int:
    transform = sample.data.attrs.get("transforms", {}).get(name, "level")
    if transform in ("level", "fred-1", "annualized"):
        return 1
    recipe = RECIPES.get(transform)
    if not recipe or recipe.yearly or recipe.differences + (recipe.base == "growth") != 1:
        raise InputError(
            f"Annual growth needs the change from one period to the next, and {name!r} is "
            f"{transform!r}." + (transform == "yoy") * " Its annual growth is its 'mean'."
        )
    return sample.timeline.periods_per_year

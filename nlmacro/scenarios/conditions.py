"""One condition of a scenario as plain data, in the user's labels and units."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.recipes import canonical
from nlmacro.data.units import Transforms
from nlmacro.errors import InputError, check_choice

Path = pd.Series | Mapping | Sequence[float | None] | np.ndarray | float | None
Values = pd.Series | np.ndarray
"""A path once it is read: by period (a Series), by step (a vector), or one number for all steps.
NaN leaves a period free."""

# The weights on so many periods. Annual growth also weighs the periods before them.
AGGREGATES: dict[str, Callable[[int], np.ndarray]] = {
    "mean": lambda count: np.full(count, 1 / count),
    "sum": np.ones,
    "annual": lambda count: np.convolve(np.ones(count), np.ones(count)) / count**2,
}


class Condition(NamedTuple):
    """`lower <= the weighted sum of variables <= upper`. A fixed path is both bounds."""

    weights: dict[str, float]
    lower: Values
    upper: Values
    sd: Values
    aggregate: str | None
    units: dict[str, str]
    """The transform that its values are in, for each variable where that is not the fitted one."""
    is_table_wide: bool = False
    """Whether those units were given for a whole table, and perhaps not meant for this column."""

    @property
    def quantity(self) -> str:
        return quantity_name(self.weights)

    @property
    def name(self) -> str:
        units = f" ({', '.join(dict.fromkeys(self.units.values()))})" if self.units else ""
        return f"{self.aggregate or ''} {self.quantity}{units}".strip()

    def __str__(self) -> str:
        return f"{self.name} {'fixed' if self.lower is self.upper else 'bounded'}"


class Floor(NamedTuple):
    variable: str
    level: Values


def read_units(units: Transforms, weights: dict[str, float]) -> dict[str, str]:
    """One transform for all variables of a condition, or one for some of them."""
    if units is None:
        return {}
    given = units if isinstance(units, Mapping) else dict.fromkeys(weights, units)
    for name in given:
        check_choice("variable in `units`", str(name), weights)
    return {str(name): canonical(code) for name, code in given.items()}


def read_weights(variable: object) -> dict[str, float]:
    """Of one variable, or of a combination."""
    if not isinstance(variable, Mapping):
        return {str(variable): 1.0}
    values = list(variable.values())
    if not all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in values):
        raise InputError(f"The weights of a combination must be finite numbers: {variable!r}.")
    if not any(values):
        raise InputError(f"A combination needs a weight that is not zero: {variable!r}.")
    return {str(name): float(weight) for name, weight in variable.items()}


def quantity_name(weights: dict[str, float]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in weights.items()
    ]
    return " ".join(terms).removeprefix("+ ")


def read_path(path: Path, quantity: str) -> Values:
    labels = None
    if isinstance(path, pd.DataFrame) and path.shape[1] == 1:
        path = path.iloc[:, 0]
    if isinstance(path, Mapping):
        labels, path = list(path), list(path.values())
    elif isinstance(path, pd.Series):
        labels, path = list(path.index), path.astype(object).where(path.notna(), None).to_list()
    try:
        values = np.array(path, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The path of {quantity!r} must hold numbers: {error}.") from None
    if values.ndim > 1 or (values.ndim == 0 and not isinstance(path, numbers.Real | None)):
        raise InputError(
            f"The path of {quantity!r} must be a Series, a dict, a list or a number, "
            f"not this {type(path).__name__} of shape {values.shape}."
        )
    if labels is None:
        return values
    return pd.Series(values, pd.Index(labels, dtype=object, tupleize_cols=False))

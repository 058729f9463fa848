"""Checking what a user asks of a fit, and turning it into arrays for the engine."""

import numbers
from collections.abc import Iterable, Sequence

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count
from nlmacro.results.tables import as_numbers
from nlmacro.simulation.draws import Posterior
from nlmacro.simulation.paths import InSample, Observed


def observed(sample: Sample) -> Observed:
    return Observed._make(map(sample.padded, (sample.filled, sample.inputs(sample.exog))))


def in_sample(sample: Sample, rows: np.ndarray | None = None) -> InSample:
    return InSample(observed(sample), sample.rows if rows is None else rows)


def draw_count(draws: object, posterior: Posterior) -> int:
    return posterior.size if draws is None else check_count("draws", draws)


def names(value: object, argument: str) -> list[str]:
    """One variable's name, or several."""
    if isinstance(value, str | numbers.Integral) and not isinstance(value, bool):
        return [str(value)]
    if not isinstance(value, Iterable):
        raise InputError(f"`{argument}` must be a list of variables, not {value!r}.")
    return [str(name) for name in value]


def ordered_names(order: object) -> list[str]:
    if isinstance(order, set | frozenset):
        raise InputError("`order` must be a list: a set has no order.")
    return names(order, "order")


def ordering(sample: Sample, order: object) -> np.ndarray:
    """The columns that `order` names, and then the rest."""
    first = [] if order is None else [sample.position(name) for name in ordered_names(order)]
    if len(set(first)) < len(first):
        raise InputError(f"`order` names a variable twice: {order!r}.")
    return np.array(first + [at for at in range(len(sample.variables)) if at not in first])


def shock_sizes(sizes: Sequence[float] | float) -> np.ndarray:
    values = as_numbers(sizes)
    if not np.isfinite(values).all():
        raise InputError(f"`sizes` must be one or more finite numbers, not {sizes!r}.")
    if len(np.unique(values)) < len(values):
        raise InputError(f"`sizes` has the same size twice: {sizes!r}.")
    return values

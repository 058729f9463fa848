"""What all results do with an array of draws: check it, and turn it into tables."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.errors import InputError, SimulationWarning, check_choice, warn
from nlmacro.results.digits import significant
from nlmacro.results.monte_carlo import quantile_errors
from nlmacro.simulation.draws import Sources

Levels = Sequence[float] | float
QUANTILES = (0.05, 0.16, 0.25, 0.5, 0.75, 0.84, 0.95)
FAILURES = "they exploded, left the domain of the mean function, or could not meet a condition"


def finite_draws(
    values: np.ndarray, what: str, expected: np.ndarray | None = None, cause: str = FAILURES
) -> np.ndarray:
    """The numbers of the draws that hold only finite values.

    The loss of any is reported, unless the mask `expected` shows that it already has been.
    """
    expected = np.ones(len(values), bool) if expected is None else expected
    kept = np.flatnonzero(expected & np.isfinite(values).reshape(len(values), -1).all(axis=1))
    if not len(kept):
        raise InputError(f"None of the {len(values)} {what} is finite: {cause}.")
    if lost := expected.sum() - len(kept):
        warn(f"{lost} of {len(values)} {what} were left out: {cause}.", SimulationWarning)
    return kept


def as_numbers(values: object) -> np.ndarray:
    """One number or a list of them, as a vector. Anything else becomes a NaN."""
    try:
        vector = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        return np.array([np.nan])
    return vector if vector.ndim == 1 and len(vector) else np.array([np.nan])


def quantile_table(draws: xr.DataArray, levels: Levels, rows: list[str]) -> pd.DataFrame:
    """A column per quantile, taken over every dimension that is not in `rows`."""
    return _by_level(lambda values, at: np.quantile(values, at, axis=0), draws, levels, rows)


def error_table(
    draws: xr.DataArray, sources: Sources, levels: Levels, rows: list[str]
) -> pd.DataFrame:
    """The Monte Carlo errors of `quantile_table`. A draw's label is its place in `sources`."""
    kept = sources.of(draws["draw"].to_numpy())
    return _by_level(lambda values, at: quantile_errors(values, at, kept), draws, levels, rows)


def _by_level(
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray],
    draws: xr.DataArray,
    levels: Levels,
    rows: list[str],
) -> pd.DataFrame:
    probabilities = as_numbers(levels)
    if not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise InputError(f"Quantile levels must be numbers from 0 to 1, not {levels!r}.")
    index = pd.MultiIndex.from_product([draws.indexes[dim] for dim in rows], names=rows)
    values = draws.transpose(..., *rows).to_numpy().reshape(-1, len(index))
    columns = pd.Index(probabilities, name="quantile")
    return pd.DataFrame(statistic(values, probabilities).T, index, columns)


def draw_table(draws: xr.DataArray) -> pd.DataFrame:
    """A column per variable, and a row for each combination of the other dimensions."""
    *rows, last = draws.dims
    index = pd.MultiIndex.from_product([draws.indexes[dim] for dim in rows], names=rows)
    return pd.DataFrame(draws.to_numpy().reshape(len(index), -1), index, draws.indexes[last])


def chosen_variables(variables: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The variables to show: all of them unless the user names some."""
    if variables is None:
        return list(known)
    several = isinstance(variables, Iterable) and not isinstance(variables, str)
    names = list(map(str, variables if several else [variables]))
    for name in names:
        check_choice("variable", name, known)
    if not names:
        raise InputError("`variables` is empty: name at least one.")
    return names


def preview(draws: xr.DataArray, errors: pd.DataFrame) -> str:
    """The medians of (draw, row, variable) values, in a table short enough for a `repr`.

    `errors` has a row per variable and period, and a column for 0.5.
    """
    table = pd.DataFrame(draws.median("draw").to_pandas())
    own = errors[0.5].unstack("variable").loc[table.index, table.columns]
    texts = pd.DataFrame(
        np.vectorize(significant, [object])(table, own), table.index, table.columns
    )
    return texts.to_string(max_rows=14, max_cols=8)


def particle_remark(particles: xr.DataArray, ancestors: xr.DataArray) -> str:
    """A line for a `repr`, if particles were needed."""
    if not np.isfinite(effective := float(particles.median())):
        return ""
    return (
        f"\nEffective particles behind a path: median {effective:.0f}; effective ancestors in "
        f"the first period: median {float(ancestors.median()):.0f}"
    )

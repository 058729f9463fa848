"""A forecast's paths and history in levels, or in any other units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data import units
from nlmacro.data.levels import rebased, restore
from nlmacro.data.recipes import RECIPES, Code, applied, is_level, is_relative, steps
from nlmacro.data.records import Record
from nlmacro.data.sample import labelled
from nlmacro.data.timeline import Timeline
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn
from nlmacro.results.tables import finite_draws

# No series that is measured is so large or so small. Such a level comes from a wrong transform.
LARGEST_LEVEL = 1e40


class Series(NamedTuple):
    """One variable of a forecast."""

    past: np.ndarray
    """It ends at the origin."""
    paths: np.ndarray
    unit: str


def in_levels(
    draws: xr.DataArray,
    history: pd.DataFrame,
    data: pd.DataFrame | None,
    codes: Mapping[Any, Code] | None,
) -> tuple[xr.DataArray, pd.DataFrame]:
    raw, converted = None if data is None else labelled(data, "data"), {}
    for name, transform in _transforms(history, raw, codes).items():
        own = Series(history[name].to_numpy(), draws.sel(variable=name).to_numpy(), transform)
        if not transform:
            converted[name] = own
        elif raw is None or (is_level(transform) and name not in raw):
            converted[name] = _relative(own, history) or _recorded(own, history, name)
        else:
            converted[name] = _continued(own, _checked_past(raw, history[name], transform), history)
            if np.isnan(converted[name].paths).all():
                raise InputError(
                    f"`data` lacks values of {name!r} in the year before the forecast."
                )
        if (np.abs(converted[name].past) > LARGEST_LEVEL).any():
            raise InputError(
                f"{name!r} cannot be {transform!r}: its past levels would be astronomical. Is it "
                f"100 times that? Say what it is, as in codes={{{name!r}: 'log100'}}."
            )
    return _assembled(draws, history, converted)


def in_units(
    draws: xr.DataArray, history: pd.DataFrame, wanted: units.Transforms
) -> tuple[xr.DataArray, pd.DataFrame]:
    """One name for all variables means those that have such units: see `Forecast.in_units`."""
    known, targets = units.transforms_of(history), units.read_transforms(wanted, history, "units")
    if not isinstance(wanted, Mapping):
        targets = {
            n: to for n, to in targets.items() if is_relative(known.get(n, "")) or is_level(to)
        }
        if not targets:
            raise InputError(
                "No variable is known to be a log or a growth rate. Name those to convert, like "
                f"{{{history.columns[0]!r}: {wanted!r}}}."
            )
        _warn_if_unknown([name for name in history.columns if name not in known])
    converted, per_year = {}, units.periods_per_year(history.index)
    for name in history.columns:
        own = Series(
            history[name].to_numpy(), draws.sel(variable=name).to_numpy(), known.get(name, "")
        )
        target = targets.get(name, own.unit)
        if not steps(own.unit) and isinstance(wanted, Mapping) and name in targets:
            raise InputError(f"It is not known what {name!r} is in. {units.how_to_state(name)}")
        if steps(own.unit) not in ([], steps(target)):
            index, first = _relative(own, history), steps(target)[0]
            base = "since origin" if first.base == "level" else "index"
            serves = index and (index.unit == "level" or (first.order and index.unit == base))
            levels = index if index and serves else _recorded(own, history, name)
            whole = np.hstack([np.tile(levels.past[-30:], (len(draws), 1)), levels.paths])
            paths = applied(target, whole, per_year)[:, -draws.sizes["time"] :]
            past = applied(target, levels.past, per_year)
            own = Series(past, paths, Record(target, past, levels.past, per_year))
        converted[name] = own
    return _assembled(draws, history, converted)


def levels_if_known(own: Series, history: pd.DataFrame, name: str) -> Series | None:
    """On any base."""
    try:
        return _relative(own, history) or _recorded(own, history, name)
    except InputError:
        return None


def _relative(own: Series, history: pd.DataFrame) -> Series | None:
    """Levels that need no earlier ones: an index for growth, and a change for differences."""
    whole = np.hstack([np.tile(own.past, (len(own.paths), 1)), own.paths])
    end, per_year = len(own.past), units.periods_per_year(history.index)
    if found := rebased(own.unit, whole, end - 1, per_year):
        return Series(found[0][0, :end], found[0][:, end:], found[1])
    return None


def _recorded(own: Series, history: pd.DataFrame, name: str) -> Series:
    is_recorded = own.unit == units.transforms_of(history).get(name)
    levels = _continued(own, units.past_levels(history, name), history)
    if not is_recorded or np.isnan(levels.paths).all():
        raise InputError(
            f"The level of {name!r} ({own.unit}) needs past levels. Pass `data` to `levels`, or "
            "make the column with `nm.transform`, which records them."
        )
    return levels


def _continued(own: Series, past: np.ndarray, history: pd.DataFrame) -> Series:
    return Series(
        past, restore(own.unit, own.paths, past, units.periods_per_year(history.index)), "level"
    )


def _assembled(
    draws: xr.DataArray, history: pd.DataFrame, converted: dict[str, Series]
) -> tuple[xr.DataArray, pd.DataFrame]:
    rows = len(history)
    past = {
        name: np.append(np.full(rows, np.nan), own.past)[-rows:] for name, own in converted.items()
    }
    frame = pd.DataFrame(past, history.index)
    frame.attrs["transforms"] = {name: own.unit for name, own in converted.items() if own.unit}
    values = np.stack([own.paths for own in converted.values()], axis=-1)
    if not (defined := np.isfinite(values).all(axis=1).any(axis=0)).all():
        name = list(converted)[defined.argmin()]
        raise InputError(f"No path of {name!r} is finite as {converted[name].unit!r}.")
    kept = finite_draws(values, "paths", cause="they overflow, or are not defined, in these units")
    return draws.sel(variable=list(converted)).copy(data=values).isel(draw=kept), frame


def _transforms(
    history: pd.DataFrame, raw: pd.DataFrame | None, codes: Mapping[Any, Code] | None
) -> dict[str, str]:
    """Of the variables to keep. It is empty for one that stays as it is."""
    if codes is not None:
        if not (isinstance(codes, Mapping) and codes):
            raise InputError(f"`codes` must be like {{'GDPC1': 'annualized'}}, not {codes!r}.")
        return units.read_transforms(codes, history, "codes")
    known = {name: unit for name, unit in units.transforms_of(history).items() if steps(unit)}
    found = {name: known.get(name) or _inferred(history[name], raw) for name in history.columns}
    if not any(found.values()):
        name = history.columns[0]
        raise InputError(
            f"It is not known how {name!r} was transformed. Say so as for `nm.transform`: "
            f"codes={{{name!r}: 'annualized'}}."
        )
    _warn_if_unknown([name for name, transform in found.items() if not transform])
    return found


def _warn_if_unknown(names: list[str]) -> None:
    if names:
        warn(
            f"The units of {list_some(map(repr, names))} are not known, so they are left as they "
            f"are. {units.how_to_state(names[0], 'level')}",
            DataWarning,
        )


def _inferred(observed: pd.Series, raw: pd.DataFrame | None) -> str:
    """The transform that turns the raw series into the fitted one, if any does."""
    if raw is None or observed.name not in raw or observed.index[-1] not in raw.index:
        return ""
    past, per_year = (
        _through(raw[observed.name], observed.index[-1]),
        units.periods_per_year(raw.index),
    )
    last = observed.to_numpy()[-min(len(past) // 2, 12) :]
    for name in RECIPES:
        if np.allclose(
            applied(name, past, per_year)[-len(last) :], last, 0, 1e-6 * np.abs(last).max()
        ):
            return name
    return ""


def _checked_past(raw: pd.DataFrame, observed: pd.Series, transform: str) -> np.ndarray:
    """The levels through the origin, if their transform is the series that was fitted."""
    name, origin = str(observed.name), observed.index[-1]
    if name not in raw:
        raise unknown("column of `data`", name, raw.columns)
    if origin not in raw.index:
        raise InputError(f"`data` has no row for {origin}, where the forecast starts from.")
    past = _through(raw[name], origin)
    again = applied(transform, past, units.periods_per_year(raw.index))[-1]
    if not abs(again - observed.iloc[-1]) <= 1e-4 * observed.abs().max():
        raise InputError(
            f"`data` are not the levels behind {name!r}: {transform} gives {again:g} in "
            f"{origin}, and the fit has {observed.iloc[-1]:g}."
        )
    return past


def _through(series: pd.Series, origin: object) -> np.ndarray:
    timeline = Timeline(series.index[0])
    return series.reindex(timeline.labels(np.arange(timeline.row(origin) + 1))).to_numpy()

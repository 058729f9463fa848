"""A forecast's paths and history in levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.levels import rebased, restore
from nlmacro.data.sample import labelled
from nlmacro.data.timeline import Timeline
from nlmacro.data.transforms import Code, apply_recipe, canonical
from nlmacro.errors import InputError, unknown
from nlmacro.results.tables import chosen_variables


def in_levels(
    draws: xr.DataArray,
    history: pd.DataFrame,
    data: pd.DataFrame | None,
    codes: Mapping[Any, Code] | None,
) -> tuple[xr.DataArray, pd.DataFrame]:
    transforms = _transforms(history, codes)
    per_year = Timeline(history.index[0]).periods_per_year
    raw = None if data is None else labelled(data, "data")
    paths, past, units = [], {}, {}
    for name, transform in transforms.items():
        values, observed = draws.sel(variable=name).to_numpy(), history[name]
        if raw is None or (transform in ("level", "fred-1") and name not in raw):
            whole = np.hstack([np.tile(observed, (len(values), 1)), values])
            levels, units[name] = rebased(name, transform, whole, len(observed) - 1, per_year)
            past[name], values = levels[0, : len(observed)], levels[:, len(observed) :]
        else:
            known = _checked_past(raw, observed, transform)
            past[name], units[name] = known.reindex(history.index).to_numpy(), "level"
            values = restore(transform, values, known, per_year)
        if np.isnan(values).any():
            raise InputError(f"`data` lacks values of {name!r} in the year before the forecast.")
        paths.append(values)
    frame = pd.DataFrame(past, history.index)
    frame.attrs["transforms"] = units
    return draws.sel(variable=list(transforms)).copy(data=np.stack(paths, axis=-1)), frame


def _transforms(history: pd.DataFrame, codes: Mapping[Any, Code] | None) -> dict[str, str]:
    if codes is not None:
        if not isinstance(codes, Mapping):
            raise InputError(f"`codes` must be like {{'GDPC1': 'annualized'}}, not {codes!r}.")
        names = chosen_variables(list(map(str, codes)), list(history.columns))
        return dict(zip(names, map(canonical, codes.values()), strict=True))
    recorded = history.attrs.get("transforms", {})
    for name in history.columns:
        if recorded.get(name, "index") in ("index", "since origin"):
            raise InputError(
                f"It is not known how {name!r} was transformed. Say so as for `nm.transform`: "
                f"codes={{{name!r}: 'annualized'}}."
            )
    return {name: recorded[name] for name in history.columns}


def _checked_past(raw: pd.DataFrame, observed: pd.Series, transform: str) -> pd.Series:
    """The levels through the origin, if their transform is the series that was fitted."""
    name, origin = str(observed.name), observed.index[-1]
    if name not in raw:
        raise unknown("column of `data`", name, raw.columns)
    if origin not in raw.index:
        raise InputError(f"`data` has no row for {origin}, where the forecast starts from.")
    timeline = Timeline(raw.index[0])
    again = past = raw[name].reindex(timeline.labels(np.arange(timeline.row(origin) + 1)))
    for step in transform.split(", then "):
        again, _ = apply_recipe(step, again)
    if not abs(again.iloc[-1] - observed.iloc[-1]) <= 1e-4 * observed.abs().max():
        raise InputError(
            f"`data` are not the levels behind {name!r}: {transform} gives {again.iloc[-1]:g} in "
            f"{origin}, and the fit has {observed.iloc[-1]:g}."
        )
    return past

"""Whether a user's event compares periods with earlier ones.

An event that gives one number for each path cannot be tested on a longer history, since a mean or
an `any` over time changes with that too. So it is run on arrays that notice such a comparison.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import xarray as xr


class _LooksBack(BaseException):
    """No `except Exception` of the user's may swallow it."""


def _stop(*arguments: object, **named: object) -> Any:
    raise _LooksBack


def _shift(self: Any, shifts: dict | None = None, fill_value: object = None, **named: int) -> Any:
    """Only the direction matters here, not the values."""
    return _stop() if (shifts or named).get("time", 0) > 0 else self


class _WatchedArray(xr.DataArray):
    __slots__ = ()
    shift, diff, rolling, rolling_exp = _shift, _stop, _stop, _stop  # type: ignore[assignment]

    def __array_ufunc__(self, *arguments: Any, **named: Any) -> Any:
        return _WatchedArray(super().__array_ufunc__(*arguments, **named))


class _WatchedData(xr.Dataset):
    __slots__ = ()
    shift, diff, rolling, rolling_exp = _shift, _stop, _stop, _stop  # type: ignore[assignment]

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _WatchedArray(found) if isinstance(found, xr.DataArray) else found


def looks_back(event: Callable[[xr.Dataset], object], paths: xr.Dataset) -> bool:
    try:
        with contextlib.suppress(Exception):  # the event has already run on the true arrays
            event(_WatchedData(paths.data_vars, paths.coords))
    except _LooksBack:
        return True
    return False

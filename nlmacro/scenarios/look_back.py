"""How far a user's event looks back.

An event that gives one number for each path cannot be tested on a longer history, since a mean or
an `any` over time changes with that too. So it is run on arrays that keep count of their lags.
"""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import xarray as xr

_LAGS: ContextVar[list[int]] = ContextVar("lags")


class _Watching:
    """Notes each comparison with earlier periods. Only those matter here, not the values."""

    __slots__ = ()

    def shift(self, shifts: dict | None = None, fill_value: object = None, **named: int) -> Any:
        _LAGS.get().append((shifts or named).get("time", 0))
        return self

    def diff(self, dim: str, n: int = 1, **options: object) -> Any:
        return self.shift({dim: n})

    def rolling(self, dim: dict | None = None, *options: object, **named: Any) -> Any:
        self.shift(time=(dim or named).get("time", 1) - 1)
        return super().rolling(dim, *options, **named)  # type: ignore[misc]


class _WatchedArray(_Watching, xr.DataArray):  # type: ignore[misc]
    __slots__ = ()

    def __array_ufunc__(self, *arguments: Any, **named: Any) -> Any:
        return _WatchedArray(super().__array_ufunc__(*arguments, **named))


class _WatchedData(_Watching, xr.Dataset):  # type: ignore[misc]
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _WatchedArray(found) if isinstance(found, xr.DataArray) else found


def look_back(event: Callable[[xr.Dataset], object], paths: xr.Dataset) -> int:
    """The longest single lag that it takes."""
    token = _LAGS.set(lags := [0])
    with contextlib.suppress(Exception):  # the event has already run on the true arrays
        event(_WatchedData(paths.data_vars, paths.coords))
    _LAGS.reset(token)
    return max(lags)

"""Refusing series that follow exactly from others, and so have no error to estimate."""

import numpy as np
import pandas as pd

from nlmacro.errors import InputError, list_some

SPARE_ROWS = 10


def refuse_redundant(frame: pd.DataFrame) -> None:
    """A column that the others determine makes the error covariance, or a regression, singular."""
    values = frame.to_numpy()
    if (constant := np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0)).any():
        name = frame.columns[constant.argmax()]
        raise InputError(f"Column {name!r} is constant from {frame.index[0]} to {frame.index[-1]}.")
    centred = values - values.mean(axis=0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0)).R
    # With more columns than rows, the last ones are always combinations of the first.
    if (dependent := np.abs(np.diag(triangle))[: len(frame) - 1] < 1e-6).any():
        at = int(dependent.argmax())
        weights = np.linalg.solve(triangle[:at, :at], triangle[:at, at])
        others = list_some(map(repr, frame.columns[:at][np.abs(weights) > 1e-4]))
        raise InputError(
            f"Column {frame.columns[at]!r} duplicates {others}: it is an exact copy or linear "
            "combination. Drop one of them."
        )


def refuse_identities(
    x: np.ndarray, y: np.ndarray, lag_names: list[str], variables: list[str]
) -> None:
    """A level beside its own change, say, leaves a combination of the series without an error."""
    rows, n = y.shape
    # Enough regressors fit anything, so only as many lags are tried as leave rows to spare.
    lags = x[:, : min(len(lag_names), max(rows - n - SPARE_ROWS, 0))]
    values = np.hstack([lags, y])
    values = values - values.mean(axis=0)
    values /= np.linalg.norm(values, axis=0).clip(1e-300)
    past, now = np.split(values, [lags.shape[1]], axis=1)
    unexplained = np.diag(np.linalg.qr(now - past @ np.linalg.lstsq(past, now)[0]).R)
    if (exact := np.abs(unexplained) < 1e-9).any():
        at = lags.shape[1] + int(exact.argmax())
        weights = np.linalg.lstsq(values[:, :at], values[:, at])[0]
        names = np.array([*lag_names[: lags.shape[1]], *variables], object)
        raise InputError(
            f"Column {names[at]!r} follows exactly from "
            f"{list_some(names[:at][np.abs(weights) > 1e-4])}, so it has no error to estimate. "
            "Drop it, or pass it as `exog` if it is known in advance."
        )

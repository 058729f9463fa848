"""Numbers that stand for no value, such as -999 or 123456789."""

import re

import numpy as np
import pandas as pd

from nlmacro.data.files.cells import Reading
from nlmacro.errors import DataWarning, list_some, warn

_USUAL = re.compile(r"-?(9{2,}(\.9+)?|8{4,}|7{4,}|1234567(89?)?)")
# A marker lies so many times the range of the other values beyond them: less if it looks like one.
FAR, FAR_IF_USUAL = 20, 3
# With fewer different values, a series may be a dummy or a count of rare events.
FEWEST_VALUES = 5


def without_markers(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A repeated marker is read as missing, unless the user has listed marks. A lone one stays."""
    values, found = frame.to_numpy(), dict[float, dict[str, int]]()
    for extreme in (np.fmax.reduce(values), np.fmin.reduce(values)):
        counts = np.sum(values == extreme, axis=0)
        for at in np.flatnonzero(np.isfinite(extreme) & (extreme != 0)).tolist():
            value = float(extreme[at])
            if (counts[at] > 1 or _is_usual(value)) and _stands_apart(
                value, values[:, at], counts[at]
            ):
                found.setdefault(value, {})[str(frame.columns[at])] = counts[at]
    for value, columns in found.items():
        has, remedy = (
            f"{list_some(map(repr, columns))} has {value:.15g}, far from its other values",
            f"missing=['{value:.15g}']",
        )
        if reading.missing or sum(columns.values()) == 1:
            warn(f"Column {has}. If that stands for no value, pass {remedy}.", DataWarning)
            continue
        names = [*columns, *frame.columns[(frame == value).all()]]
        frame[names] = frame[names].mask(frame[names] == value)
        warn(
            f"Column {has}, in {sum(columns.values())} rows. That is read as missing. Pass "
            f"{remedy} to confirm it, or missing=['NA'] to keep it as a value.",
            DataWarning,
        )
    return frame


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.15g}"))


def _stands_apart(value: float, column: np.ndarray, count: int) -> bool:
    """Zero never does, so neither do a dummy's zeros, nor a rate that has fallen to its floor."""
    others = column[(column != value) & ~np.isnan(column)]
    if not len(others):
        return False
    low, high = others.min(), others.max()
    gap, is_huge = max(value - high, low - value), abs(value) > 10 * max(abs(low), abs(high))
    if _is_usual(value) and is_huge and (count == 1 or abs(value) > 900):
        return True
    if count == 1 or len(np.unique(others[:10_000])) < FEWEST_VALUES:
        return False
    has_other_sign = value < 0 < low
    if _is_usual(value):
        is_larger = abs(value) > 2 * max(abs(low), abs(high))
        return bool(has_other_sign or (is_larger and gap > FAR_IF_USUAL * (high - low)))
    return bool(
        (is_huge or has_other_sign) and gap > (FAR if is_huge else FAR_IF_USUAL) * (high - low)
    )

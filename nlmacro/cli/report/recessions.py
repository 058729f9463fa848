"""The recessions that charts shade."""

import pandas as pd

from nlmacro.errors import InputError

# The NBER's dates: from the month after a peak through the trough.
US = [
    ["1948-12", "1949-10"],
    ["1953-08", "1954-05"],
    ["1957-09", "1958-04"],
    ["1960-05", "1961-02"],
    ["1970-01", "1970-11"],
    ["1973-12", "1975-03"],
    ["1980-02", "1980-07"],
    ["1981-08", "1982-11"],
    ["1990-08", "1991-03"],
    ["2001-04", "2001-11"],
    ["2008-01", "2009-06"],
    ["2020-03", "2020-04"],
]
Recessions = list[tuple[pd.Period, pd.Period]]
"""The first and last day of each."""


def read_recessions(stated: object) -> Recessions:
    pairs = US if stated == "US" else [] if stated is False else stated
    try:
        found = [
            (pd.Period(str(first)).asfreq("D", "start"), pd.Period(str(last)).asfreq("D", "end"))
            for first, last in pairs  # type: ignore[attr-defined]
        ]
        if isinstance(pairs, list) and all(first <= last for first, last in found):
            return found
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(
        '`recessions` is "US", false, or a list of first and last periods, like '
        f'[["2008Q2", "2009Q2"]], not {stated!r}.'
    )

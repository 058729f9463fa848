"""Series of a higher frequency, as a column for each of their periods within a longer one."""

import numpy as np
import pandas as pd

from nlmacro.data.periods import PERIODS_PER_YEAR, as_period_index, frequency_name
from nlmacro.data.sample import labelled
from nlmacro.errors import DataWarning, InputError, list_some, warn

PER_YEAR = PERIODS_PER_YEAR | {"weekly": 52}


def report_later(series: object, periods: pd.Index) -> None:
    """The latest months are often why such series are used, so say if no row holds them."""
    for table in as_tables(series):
        known = as_period_index(table.dropna(how="all").index)
        if len(later := known[known.end_time > as_period_index(periods)[-1].end_time]):
            warn(
                f"`high_frequency` has values after the data end, which are not used: "
                f"{list_some(later, 4)}. To predict with the first k of the next period's, shift "
                "the whole series by -k.",
                DataWarning,
            )


def as_tables(series: object) -> list[pd.DataFrame]:
    tables = [] if series is None else series if isinstance(series, list | tuple) else [series]
    return [labelled(table, "high_frequency") for table in tables]


def side_by_side(series: object, periods: pd.Index) -> pd.DataFrame:
    """Of a table, or of a list of tables that may differ in frequency."""
    wide = [_unstacked(table, periods) for table in as_tables(series)]
    joined = pd.concat([pd.DataFrame(index=periods), *wide], axis=1)
    if joined.columns.has_duplicates:
        name = joined.columns[joined.columns.duplicated()][0]
        raise InputError(f"`high_frequency` has {name.rpartition('.')[0]!r} twice.")
    return joined


def _unstacked(table: pd.DataFrame, periods: pd.Index) -> pd.DataFrame:
    """Weeks are counted back from the last that ends in the period, so all have as many."""
    own = table.index
    if not (isinstance(periods, pd.PeriodIndex) and isinstance(own, pd.PeriodIndex)):
        raise InputError("`high_frequency` and the data both need dates.")
    fast, slow = frequency_name(own), frequency_name(periods)
    if (count := PER_YEAR.get(fast, 0) // PERIODS_PER_YEAR.get(slow, 10**6)) < 2:
        raise InputError(
            f"`high_frequency` must be weekly, monthly or quarterly, and more frequent than the "
            f"data. It is {fast}, and they are {slow}."
        )
    last = periods.end_time.to_period(own.freqstr)
    ends = last.astype("int64").to_numpy() - (last.end_time > periods.end_time)
    by_ordinal = table.set_axis(own.astype("int64"))
    values = np.stack([by_ordinal.reindex(ends - back) for back in range(count)[::-1]], axis=-1)
    names = [f"{name}.{fast[0]}{number + 1}" for name in table for number in range(count)]
    return pd.DataFrame(values.reshape(len(periods), -1), periods, names)

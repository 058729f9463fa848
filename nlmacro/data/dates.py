"""The spellings of a date. Nothing is guessed: a label fits a listed spelling or is refused."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise, takewhile

import pandas as pd

from nlmacro.errors import InputError

# English, German, French, Spanish and Italian.
_MONTH_NAMES = [
    "january januar janvier enero gennaio",
    "february februar février febrero febbraio",
    "march märz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
]
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

_PARTS = {
    "Y": r"(?P<year>[12]\d{3}|\d\d)",
    "F": r"(?P<year>[12]\d{3})",
    "Q": r"0?(?P<quarter>[1-4])",
    "R": r"(?P<quarter>iv|i{1,3})",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<month>[a-zäéû]{3,10})\.?",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "_": r"[ ,:._/'-]{0,2}",
    "~": r"[ ,./-]{1,2}",
}
# Each family names one span of time, and a column keeps to one family. In "numbered" and "short",
# only the whole column shows whether the number is a month's or a quarter's.
_SPELLINGS = {
    "year": ["x?F", "F_(?:m13|q05)"],
    "quarter": ["Y_(?:[qtk]|qtr|quarter) ?Q", "[qtk]Q_Y", "Q_[qt]_Y", "F_Qq", "F_R", "R[ /-]F",
                r"Q(?:st|nd|rd|th|\.)? (?:quarter|quartal)_F"],
    "month": ["F_m ?M", "F_N", "N_Y", r"mM[ /-]F"],
    "numbered": [r"F[/-](?P<month>\d\d)", "M[/.-]F"],
    "short": [r"F[ /-](?P<month>\d)", "F:M"],
    "day": ["F[./-]M[./-]D", "D_N_Y", "N~D~F", "F~N~D", r"F-?w(?P<week>\d\d?)"],
    "month first": ["M[/-]D[/-]Y"],
    "day first": [r"D[/-]M[/-]Y", r"D\. ?M\. ?Y"],
    "year first": [r"(?P<year>\d\d)-(?P<month>\d\d)-(?P<day>\d\d)"],
}  # fmt: skip
_SPANS = {"year": "Y", "quarter": "Q", "month": "M", "numbered": "M", "short": "M"}
_PATTERNS = [
    (family, re.compile(re.sub(r"[YFQRMND_~]", lambda part: _PARTS[part[0]], spelling)))
    for family, spellings in _SPELLINGS.items()
    for spelling in spellings
]
# Any other time of day may be the midnight of another time zone, and so another period's date.
_TIME = r"[t ](0?0:00(:00(\.0+)?)?|12:00(:00)?( ?[ap]m)?|23:59:59(\.9+)?)(z| utc|[+-]\d\d:?\d\d)?$"
CLOCK = re.compile(
    r"[t ,]+(\d\d?):\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?(z| [a-z]{2,4}|[+-]\d\d:?\d\d)?$", re.I
)
_FLAG = r" ?(\*+|†|\(\w{1,4}\)|\[\w{1,6}\]|(?<=\d) ?[pre])$"
_WEEKDAY = r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? "
# A year of two digits is the latest that is not after this one.
LAST_SHORT_YEAR = 2045
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def is_date(label: str) -> bool:
    """Whether the label is a date in any known spelling."""
    return bool(_parse(label))


def span_of(label: str) -> str | None:
    """ "D", "M", "Q" or "Y", if the label is a date."""
    return next((_SPANS.get(family, "D") for family in _parse(label)), None)


def has_short_year(label: str) -> bool:
    return not re.search(r"\d{4}", label)


def date_readings(labels: Sequence[str], dayfirst: bool | None = None) -> list[pd.PeriodIndex]:
    """The labels as days, months, quarters or years, under each spelling that fits them all.

    There are several readings where day and month can change places, and otherwise one.
    """
    barred = {None: [], True: ["month first", "year first"], False: ["day first"]}[dayfirst]
    parsed, readings, furthest = list(map(_parse, labels)), [], 0
    if any("short" in families for families in parsed):  # 2020-9 is followed by 2020-10
        parsed = [{"short": p["numbered"]} if "numbered" in p else p for p in parsed]
    for family in (family for family in _SPELLINGS if family not in barred):
        dates = [found[family] for found in takewhile(lambda p, f=family: f in p, parsed)]  # type: ignore[misc]
        furthest = max(furthest, len(dates))
        if len(dates) == len(labels):
            readings.append(_as_periods(dates, family, labels[0]))
    if readings:
        return readings
    label = labels[furthest]
    if is_date(label) and not furthest:
        raise InputError(f"The date {label!r} does not fit dayfirst={dayfirst}.")
    if is_date(label):
        raise InputError(
            f"The date {label!r} is not written like those before it, such as "
            f"{labels[furthest - 1]!r}. Use one spelling and one frequency throughout."
        )
    raise InputError(
        f"Cannot read {label!r} as a date. Write dates like 2024Q1, 2024-01, 2024-01-31 or "
        "1/31/2024."
    )


def _as_periods(dates: list[datetime.date], family: str, first: str) -> pd.PeriodIndex:
    if family in ("numbered", "short") and max(date.month for date in dates) <= 4:
        steps = {(a.month, b.month, b.year - a.year) for a, b in pairwise(sorted(set(dates)))}
        if (4, 1, 1) in steps and len({date.month for date in dates}) > 2:
            return pd.PeriodIndex([date.replace(month=3 * date.month) for date in dates], freq="Q")
        if family == "short":
            raise InputError(f"{first!r} may be a month or a quarter. Write 2024-03 or 2024Q3.")
    if family not in _SPANS:
        return pd.PeriodIndex.from_ordinals([day.toordinal() - _EPOCH for day in dates], freq="D")
    return pd.PeriodIndex(dates, freq=_SPANS[family])


@lru_cache(maxsize=2**18)
def _parse(label: str) -> dict[str, datetime.date]:
    """The date under each family that has a spelling for it."""
    found: dict[str, datetime.date] = {}
    if not 4 <= len(label) <= 40:
        return found
    if len(label) == 10 and label[4] == label[7] == "-" and label[0] in "12":  # the usual, quickly
        with suppress(ValueError):
            return {"day": datetime.date.fromisoformat(label)}
    text = re.sub(" ?[-\N{EN DASH}] ?", "-", " ".join(label.casefold().split()))
    text = re.sub(f"{_TIME}|{_FLAG}|{_WEEKDAY}", "", text)
    for family, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            with suppress(ValueError, KeyError):
                found[family] = _date(**match.groupdict())
    return found


def _date(
    year: str, month: str = "1", day: str = "1", quarter: str = "", week: str = ""
) -> datetime.date:
    number = int(year) if len(year) == 4 else LAST_SHORT_YEAR - (LAST_SHORT_YEAR - int(year)) % 100
    if week:
        return datetime.date.fromisocalendar(number, int(week), 7)
    if quarter:
        return datetime.date(number, 3 * (ROMAN.get(quarter) or int(quarter)), 1)
    return datetime.date(number, int(month) if month.isdigit() else MONTHS[month], int(day))

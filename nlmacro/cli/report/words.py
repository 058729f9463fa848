"""What readers call a series, its units and a stretch of time."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from nlmacro.data.periods import frequency_name
from nlmacro.data.units import in_words

PERIODS = {"annual": "year", "quarterly": "quarter", "monthly": "month", "weekly": "week"}
# What follows a growth rate's number.
GROWTH = {
    "annualized": "% a year",
    "compounded": "% a year",
    "log_diff": "% a {period}",
    "percent": "% a {period}",
    "yoy": "% on a year earlier",
    "yoy_percent": "% on a year earlier",
}
CHANGES = "diff", "fred-2"


class Series(NamedTuple):
    """A variable in one of its transforms."""

    name: str
    label: str
    transform: str
    level_unit: str
    """As the study's [labels] give it."""
    period: str

    @property
    def is_growth(self) -> bool:
        return self.transform in GROWTH

    @property
    def subject(self) -> str:
        """Of a sentence."""
        if self.is_growth:
            is_named = re.search("growth|inflation", self.label, re.I)
            return self.label if is_named else f"{self.label} growth"
        if self.transform in CHANGES:
            return f"The change in {self.label}"
        if self._is_cumulated:
            return f"The level of {self.label}"
        return f"{self.label} ({self._words})" if self._words else self.label

    @property
    def unit(self) -> str:
        """It follows a value."""
        if self.is_growth:
            return GROWTH[self.transform].format(period=self.period)
        if self.transform in CHANGES:
            return self.change_unit
        return "" if self._words else _spaced(self.level_unit)

    @property
    def change_unit(self) -> str:
        """It follows the difference of two values."""
        plain = self.transform.removeprefix("cumulated ")
        if plain == "log100" or (self._is_cumulated and plain in GROWTH):
            return "%"
        is_level = plain in CHANGES or not self._words
        if self.is_growth or (is_level and self.level_unit == "%"):
            return " percentage points"
        return _spaced(self.level_unit) if is_level else ""

    @property
    def axis(self) -> str:
        return self._words or self.level_unit

    @property
    def change_axis(self) -> str:
        parts = self.change_unit.strip(), "growth" if self.is_growth else self._words
        return ", ".join(dict.fromkeys(", ".join(filter(None, parts[::-1])).split(", ")))

    @property
    def _words(self) -> str:
        return in_words(self.name, {self.name: self.transform})

    @property
    def _is_cumulated(self) -> bool:
        return self._words in ("level", "level, %") and self.transform.startswith("cumulated")


def _spaced(unit: str) -> str:
    return unit if unit[:1] in ("", "%") else f" {unit}"


def period_name(index: pd.Index) -> str:
    return PERIODS.get(frequency_name(index), "period")


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * int(count != 1)}"


def listed(items: Iterable[object]) -> str:
    *others, last = dict.fromkeys(map(str, items))
    return f"{', '.join(others)} and {last}" if others else last

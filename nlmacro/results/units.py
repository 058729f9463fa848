"""The units of a result's variables, and summing differences up to levels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import xarray as xr

from nlmacro.data.levels import accumulate
from nlmacro.data.recipes import Code, canonical, is_differenced
from nlmacro.data.sample import Sample
from nlmacro.data.units import how_to_state
from nlmacro.errors import DataWarning, InputError, list_some, warn
from nlmacro.results.tables import chosen_variables

Cumulated = str | Sequence[str] | Mapping[str, Code] | None


class Units(NamedTuple):
    transforms: dict[str, str]
    periods_per_year: int
    cumulated: frozenset[str] = frozenset()

    @classmethod
    def of(cls, sample: Sample) -> Self:
        names = {name: str(transform) for name, transform in sample.transforms.items()}
        return cls(names, sample.timeline.periods_per_year)

    def chosen(self, variables: Cumulated, known: list[str]) -> dict[str, str]:
        """The variables to cumulate, and how each was transformed. Warns of what it must assume."""
        if isinstance(variables, Mapping):
            names = chosen_variables(list(variables), known)
            chosen = dict(zip(names, map(canonical, variables.values()), strict=True))
        else:
            chosen = {n: self.transforms.get(n, "") for n in chosen_variables(variables, known)}
        if variables is None and self.transforms:
            chosen = {name: how for name, how in chosen.items() if name not in self.cumulated}
        if again := [name for name in chosen or self.cumulated if name in self.cumulated]:
            raise InputError(f"{again[0]!r} is already cumulated.")
        unknown = [name for name, transform in chosen.items() if not transform]
        if not isinstance(variables, Mapping) and (variables is not None or not self.transforms):
            if variables is None or self.periods_per_year > 1:
                _warn_of(unknown, "summed as changes from one period to the next, not annual rates")
            return chosen
        if not (chosen := {name: how for name, how in chosen.items() if is_differenced(how)}):
            raise InputError("No variable is known to be in differences. Name those to cumulate.")
        _warn_of(unknown, "taken to be levels, and left as they are")
        return chosen

    def cumulate(self, draws: xr.DataArray, dim: str, chosen: dict[str, str]) -> xr.DataArray:
        """Changes in the levels, from changes in the series along `dim`."""
        summed = draws.transpose("variable", ..., dim).copy()
        for name, transform in chosen.items():
            recipe, values = transform if is_differenced(transform) else "diff", summed.loc[name]
            summed.loc[name] = accumulate(recipe, values.to_numpy(), self.periods_per_year)
        return summed.transpose(*draws.dims)

    def after_cumulating(self, chosen: dict[str, str]) -> Self:
        summed = {
            name: f"cumulated {transform if is_differenced(transform) else 'as it is'}"
            for name, transform in chosen.items()
        }
        return self._replace(
            transforms=self.transforms | summed, cumulated=self.cumulated | {*chosen}
        )


def _warn_of(unknown: list[str], assumption: str) -> None:
    if unknown:
        warn(
            f"The units of {list_some(map(repr, unknown))} are not known. They are {assumption}. "
            + how_to_state(unknown[0]),
            DataWarning,
        )

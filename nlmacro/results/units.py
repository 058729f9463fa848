"""The units of a result's variables, and summing differences up to levels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import xarray as xr

from nlmacro.data.levels import accumulate, is_differenced
from nlmacro.data.sample import Sample
from nlmacro.data.transforms import Code, canonical
from nlmacro.errors import InputError
from nlmacro.results.tables import chosen_variables

Cumulated = str | Sequence[str] | Mapping[str, Code] | None


class Units(NamedTuple):
    transforms: dict[str, str]
    periods_per_year: int
    cumulated: frozenset[str] = frozenset()

    @classmethod
    def of(cls, sample: Sample) -> Self:
        return cls(sample.data.attrs.get("transforms", {}), sample.timeline.periods_per_year)

    def cumulate(
        self, draws: xr.DataArray, dim: str, variables: Cumulated
    ) -> tuple[xr.DataArray, Self]:
        """Changes in the levels, from changes in the series along `dim`."""
        names, summed = (
            list(draws.indexes["variable"]),
            draws.transpose("variable", ..., dim).copy(),
        )
        units = self.after_cumulating(variables, names)
        for name, transform in self._chosen(variables, names).items():
            recipe, values = transform if is_differenced(transform) else "diff", summed.loc[name]
            summed.loc[name] = accumulate(recipe, values.to_numpy(), self.periods_per_year)
        return summed.transpose(*draws.dims), units

    def after_cumulating(self, variables: Cumulated, known: list[str]) -> Self:
        chosen = self._chosen(variables, known)
        if again := [name for name in chosen if name in self.cumulated]:
            raise InputError(f"{again[0]!r} is already cumulated.")
        summed = {
            name: f"cumulated {transform if is_differenced(transform) else 'as it is'}"
            for name, transform in chosen.items()
        }
        return type(self)(
            self.transforms | summed, self.periods_per_year, self.cumulated | {*chosen}
        )

    def _chosen(self, variables: Cumulated, known: list[str]) -> dict[str, str]:
        """The variables to cumulate, and how each was transformed."""
        if isinstance(variables, Mapping):
            names = chosen_variables(list(variables), known)
            chosen = dict(zip(names, map(canonical, variables.values()), strict=True))
        else:
            chosen = {n: self.transforms.get(n, "") for n in chosen_variables(variables, known)}
            if variables is not None or not self.transforms:
                return chosen
            if lacking := [name for name, transform in chosen.items() if not transform]:
                name = lacking[0]
                raise InputError(
                    f"It is not known how {name!r} was transformed. Name the variables to "
                    f"cumulate, or give their transforms, like {{{name!r}: 'annualized'}}."
                )
        if not (chosen := {name: how for name, how in chosen.items() if is_differenced(how)}):
            raise InputError("No variable is in differences. Name those to cumulate.")
        return chosen

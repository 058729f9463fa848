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
CUMULATED = "cumulated "


class Units(NamedTuple):
    transforms: dict[str, str]
    periods_per_year: int

    @classmethod
    def of(cls, sample: Sample) -> Self:
        return cls(sample.data.attrs.get("transforms", {}), sample.timeline.periods_per_year)

    def cumulate(
        self, draws: xr.DataArray, dim: str, variables: Cumulated
    ) -> tuple[xr.DataArray, Self]:
        """Changes in the levels, from changes in the series along `dim`."""
        summed, transforms = draws.transpose("variable", ..., dim).copy(), dict(self.transforms)
        for name, transform in self._chosen(variables, list(draws.indexes["variable"])).items():
            if transforms.get(name, "").startswith(CUMULATED):
                raise InputError(f"{name!r} is already cumulated.")
            known, values = is_differenced(transform), summed.loc[name].to_numpy()
            recipe = transform if known else "diff"
            summed.loc[name] = accumulate(recipe, values, self.periods_per_year)
            transforms[name] = CUMULATED + (transform if known else "as it is")
        return summed.transpose(*draws.dims), self._replace(transforms=transforms)

    def _chosen(self, variables: Cumulated, known: list[str]) -> dict[str, str]:
        """The variables to cumulate, and how each was transformed."""
        if isinstance(variables, Mapping):
            names = chosen_variables(list(variables), known)
            chosen = dict(zip(names, map(canonical, variables.values()), strict=True))
        else:
            chosen = {n: self.transforms.get(n, "") for n in chosen_variables(variables, known)}
            if variables is not None or not self.transforms:
                return chosen
            for name in (name for name, transform in chosen.items() if not transform):
                raise InputError(
                    f"It is not known how {name!r} was transformed. Name the variables to "
                    f"cumulate, or give their transforms, like {{{name!r}: 'annualized'}}."
                )
        if not (chosen := {name: how for name, how in chosen.items() if is_differenced(how)}):
            raise InputError("No variable is in differences. Name those to cumulate.")
        return chosen

"""The units of a result's variables, and summing differences up to levels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import xarray as xr

from nlmacro.data.levels import accumulate, is_differenced
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.results.tables import chosen_variables

CUMULATED = "cumulated "


class Units(NamedTuple):
    transforms: dict[str, str]
    periods_per_year: int

    @classmethod
    def of(cls, sample: Sample) -> Self:
        return cls(sample.data.attrs.get("transforms", {}), sample.timeline.periods_per_year)

    def cumulate(
        self, draws: xr.DataArray, dim: str, variables: str | Sequence[str] | None
    ) -> tuple[xr.DataArray, Self]:
        """Changes in the levels, from changes in the series along `dim`."""
        names = chosen_variables(variables, list(draws.indexes["variable"]))
        if variables is None and self.transforms:
            names = [name for name in names if is_differenced(self.transforms.get(name, "level"))]
        if not names:
            raise InputError("No variable is in differences. Name those to cumulate.")
        summed, transforms = draws.transpose("variable", ..., dim).copy(), dict(self.transforms)
        for name in dict.fromkeys(names):
            transform = transforms.get(name, "")
            if transform.startswith(CUMULATED):
                raise InputError(f"{name!r} is already cumulated.")
            recipe = transform if is_differenced(transform) else "diff"
            values = summed.loc[name].to_numpy()
            summed.loc[name] = accumulate(recipe, values, self.periods_per_year)
            transforms[name] = CUMULATED + recipe
        return summed.transpose(*draws.dims), self._replace(transforms=transforms)

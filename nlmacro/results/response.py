"""Impulse responses, with their labels."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    chosen_variables,
    draw_table,
    preview,
    quantile_table,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Response:
    """The result of `Fit.girf`."""

    draws: xr.DataArray
    """(draw, size, horizon, variable), averaged over histories and futures."""
    histories: pd.Index
    """The periods in which the shock hit."""
    _shock: str
    _transforms: dict[str, str]

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per size, variable and horizon, and a column per quantile."""
        return quantile_table(self.draws, levels, ["size", "variable", "horizon"])

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per draw, size and horizon, and a column per variable."""
        return draw_table(self.draws)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68, 0.9)
    ) -> "Figure":
        """A grid with a row per variable and a column per size."""
        from nlmacro.plots.responses import response_grid

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        return response_grid(self.draws.sel(variable=names), self._shock, self._transforms, bands)

    def __repr__(self) -> str:
        sizes = self.draws.indexes["size"]
        return (
            f"Response to a {self._shock} of size {', '.join(f'{size:g}' for size in sizes)}: "
            f"{self.draws.sizes['draw']} draws over {len(self.histories)} histories\n"
            f"Medians for size {sizes[-1]:g}:\n{preview(self.draws.isel(size=-1))}"
        )

"""The asymmetry measures of Hauzenberger, Huber, Marcellino and Petz, section 4.5."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import pandas as pd
import xarray as xr

from nlmacro.errors import SimulationWarning, list_some, warn
from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    chosen_variables,
    draw_table,
    error_table,
    quantile_table,
)
from nlmacro.simulation.draws import Sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_HORIZON = 16
NOISY_SHARE = 0.5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Asymmetry:
    """The result of `Response.asymmetry`. Both measures are zero in a linear model."""

    draws: xr.DataArray
    """(draw, measure, variable), with the responses' groups after `draw`. "D" is the largest
    absolute gap between the two responses, and "DC" the absolute value of the gaps' sum."""
    noise: xr.DataArray
    """The mean that simulation noise alone would give each measure, were there no asymmetry."""
    _title: str
    _transforms: dict[str, str]
    _sources: Sources

    @classmethod
    def of(
        cls,
        gap: xr.DataArray,
        noise: xr.DataArray,
        title: str,
        transforms: dict[str, str],
        sources: Sources,
    ) -> Self:
        floor = _measures(noise.astype(float)).mean("draw", skipna=False)
        return cls(_measures(gap), floor, title, transforms, sources)

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A row per measure, variable and group, and a column per quantile."""
        return quantile_table(self.draws, levels, self._rows)

    def mc_error(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """The Monte Carlo standard error of each number in `quantiles`."""
        return error_table(self.draws, self._sources, levels, self._rows)

    def to_frame(self) -> pd.DataFrame:
        """Every draw: a row per draw, group and measure, and a column per variable."""
        return draw_table(self.draws)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68,)
    ) -> "Figure":
        """A row per variable and a column per measure, over time or by group."""
        from nlmacro.plots.asymmetry import asymmetry_grid

        names = chosen_variables(variables, list(self.draws.indexes["variable"]))
        draws, noise = (values.sel(variable=names) for values in (self.draws, self.noise))
        return asymmetry_grid(draws, noise, self._title, self._transforms, bands)

    @property
    def _rows(self) -> list[str]:
        return ["measure", "variable", *map(str, self.draws.dims[1:-2])]

    def _doubt_noise(self, rounding: xr.DataArray) -> None:
        measure, floor = self._means()
        doubtful = ((floor > NOISY_SHARE * measure) & (floor > rounding)).any("measure")
        if names := list(doubtful.indexes["variable"][doubtful.to_numpy()]):
            warn(
                f"Simulation noise alone would give over half of the asymmetry of "
                f"{list_some(names)}. Compare with `noise`, and raise `paths` in `girf`: four "
                "times as many halve it.",
                SimulationWarning,
            )

    def _means(self) -> tuple[xr.DataArray, xr.DataArray]:
        """Of the measures and their noise, over draws and groups."""
        return self.draws.mean(self.draws.dims[:-2]), self.noise.mean(self.noise.dims[:-2])

    def __repr__(self) -> str:
        measure, floor = (pd.DataFrame(means.to_pandas()) for means in self._means())
        means = pd.concat([measure, floor.rename("{} from noise alone".format)])
        table = means.to_string(max_cols=8, float_format="{:.3g}".format)
        return f"Asymmetry, {self._title}\nMeans:\n{table}"


def _measures(gap: xr.DataArray) -> xr.DataArray:
    measures = [abs(gap).max("horizon", skipna=False), abs(gap.sum("horizon", skipna=False))]
    draws = xr.concat(measures, pd.Index(["D", "DC"], name="measure"))
    return draws.transpose(..., "measure", "variable")

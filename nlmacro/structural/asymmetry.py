"""The asymmetry measures of Hauzenberger, Huber, Marcellino and Petz, section 4.5."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from nlmacro.errors import SimulationWarning, list_some, warn
from nlmacro.results.result import SimulatedResult
from nlmacro.simulation.draws import Sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_HORIZON = 16
NOISY_SHARE = 0.5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Asymmetry(SimulatedResult):
    """The result of `Response.asymmetry`. Both measures are zero in a linear model."""

    draws: xr.DataArray
    """(draw, measure, variable), with the responses' groups after `draw`. "D" is the largest
    absolute gap between the two responses, and "DC" the absolute value of the gaps' sum."""
    noise: xr.DataArray
    """The mean that simulation noise alone would give each measure, were there no asymmetry."""
    _title: str
    _known: dict[str, str]

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68,)
    ) -> "Figure":
        """A row per variable and a column per measure, over time or by group.

        Returns:
            A matplotlib figure.

        Examples:
            >>> response = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8)
            >>> figure = response.asymmetry(1, -1).plot("GDPC1")
        """
        from nlmacro.structural.asymmetry_plots import asymmetry_grid

        names = self._shown(variables)
        draws, noise = (values.sel(variable=names) for values in (self.draws, self.noise))
        return asymmetry_grid(draws, noise, self._title, self._known, bands)

    @property
    def _rows(self) -> list[str]:
        return ["measure", "variable", *map(str, self.draws.dims[1:-2])]

    def __repr__(self) -> str:
        measure, floor = (pd.DataFrame(_mean(v).to_pandas()) for v in (self.draws, self.noise))
        means = pd.concat([measure, floor.rename("{} from noise alone".format)])
        table = means.to_string(max_cols=8, float_format="{:.3g}".format)
        return f"Asymmetry, {self._title}\nMeans:\n{table}"


def measure_asymmetry(
    gap: xr.DataArray,
    noise: xr.DataArray,
    rounding: xr.DataArray,
    sources: Sources,
    title: str,
    transforms: dict[str, str],
) -> Asymmetry:
    """From the gap between two responses, and values that are distributed as its noise is."""
    draws, floor = _measures(gap), _measures(noise.astype(float)).mean("draw", skipna=False)
    typical = _mean(floor)
    noisy = ((typical > NOISY_SHARE * _mean(draws)) & (typical > rounding)).any("measure")
    if names := list(noisy.indexes["variable"][noisy.to_numpy()]):
        warn(
            f"Simulation noise alone would give over half of the asymmetry of "
            f"{list_some(names)}. Compare with `noise`, and raise `paths` in `girf`: four "
            "times as many halve it.",
            SimulationWarning,
        )
    return Asymmetry(draws, sources, floor, title, transforms)


def _mean(measures: xr.DataArray) -> xr.DataArray:
    """Over any draws and groups."""
    return measures.mean(measures.dims[:-2])


def _measures(gap: xr.DataArray) -> xr.DataArray:
    measures = [abs(gap).max("horizon", skipna=False), abs(gap.sum("horizon", skipna=False))]
    draws = xr.concat(measures, pd.Index(["D", "DC"], name="measure"))
    return draws.transpose(..., "measure", "variable")

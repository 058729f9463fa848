"""What every result that holds draws can do."""

import dataclasses
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from nlmacro.data import units
from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    chosen_variables,
    draw_table,
    error_table,
    quantile_table,
)
from nlmacro.simulation.draws import Sources


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    draws: xr.DataArray

    def quantiles(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A table with a column per quantile, and a row for each entry of one draw.

        Returns:
            A DataFrame, indexed by variable and period, or whatever else labels one draw.

        Examples:
            >>> growth = fit.forecast(4).quantiles([0.05, 0.5, 0.95]).loc["GDPC1"]
        """
        return self._with_units(quantile_table(self.draws, levels, self._rows))

    def to_frame(self) -> pd.DataFrame:
        """A table of every draw, with a column for each entry of the last dimension.

        Examples:
            >>> fit.forecast(4).to_frame().shape
            (8000, 3)
        """
        return self._with_units(draw_table(self.draws))

    @property
    def _transforms(self) -> dict[str, str]:
        """Of the variables whose units are known."""
        return {}

    @property
    def _units_line(self) -> str:
        """For a `repr`."""
        known = self._transforms
        return f"\n{units.summary(self._shown(None), known)}" if known else ""

    def _with_units(self, table: pd.DataFrame) -> pd.DataFrame:
        if known := self._transforms:
            table.attrs["units"] = {name: units.in_words(name, known) or "level" for name in known}
        return table

    @property
    def _rows(self) -> list[str]:
        """The dimensions of one draw, in the order of a table's index."""
        return ["variable", "time"]

    def _shown(self, variables: str | Sequence[str] | None) -> list[str]:
        return chosen_variables(variables, list(self.draws.indexes["variable"]))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulatedResult(Result):
    _sources: Sources

    def mc_error(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """A table like `quantiles`, with the Monte Carlo standard error of each number.

        That is how far the number would move if the fit and the simulation had other seeds. It
        allows for autocorrelation, for chains that differ, and for paths that share a posterior
        draw or a particle filter. It is NaN if one path or one filter is all there is.

        Examples:
            >>> errors = fit.variance_decomposition(horizon=8).mc_error(0.5)
        """
        return error_table(self.draws, self._sources, levels, self._rows)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class IdentifiedResult(SimulatedResult):
    """One that may rest on structural shocks."""

    _report: dict[str, float]

    @property
    def identification(self) -> dict[str, float]:
        """The `acceptance_rate` of sign restrictions, or an instrument's `first_stage_f`."""
        return {name: own for name, own in self._report.items() if "effective" not in name}

    @property
    def effective_draws(self) -> float | None:
        """How many distinct posterior draws sign restrictions leave. None for other shocks."""
        return self._report.get("effective_draws")

    @property
    def effective_events(self) -> float | None:
        """How many periods carry an instrument. None for other shocks."""
        return self._report.get("effective_events")


def sources_of(result: SimulatedResult) -> Sources:
    """For the package's own use."""
    return result._sources  # noqa: SLF001

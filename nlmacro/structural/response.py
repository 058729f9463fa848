"""Impulse responses, with their labels."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError, check_count, unknown
from nlmacro.results.result import IdentifiedResult
from nlmacro.results.tables import (
    QUANTILES,
    Levels,
    error_table,
    preview,
    quantile_table,
)
from nlmacro.results.units import Cumulated, Units
from nlmacro.structural.asymmetry import DEFAULT_HORIZON, Asymmetry, measure_asymmetry

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Response(IdentifiedResult):
    """The result of `Fit.girf`."""

    draws: xr.DataArray
    """(draw, size, horizon, variable), averaged over histories and futures. With `by`, a dimension
    `history`, `year` or `group` follows `draw`. With a list of shocks, `shock` does."""
    histories: pd.Index
    """The periods in which the shock hit."""
    _shock: str
    _size_unit: str
    _units: Units
    _remarks: tuple[str, ...]
    """What sets these apart from plain responses, for titles."""
    _noise: xr.DataArray
    """Like `draws`, with values that are distributed as their simulation errors are."""
    _members: list[pd.Index]
    """The histories of each group."""
    _known_impact: bool
    """Whether the posterior is one draw, and the shock's impact follows from it without chance."""
    _normalised: bool = False

    @property
    def noise(self) -> xr.DataArray:
        """The standard error of one draw from simulating few futures. It widens the bands."""
        return (self._noise.astype(float) ** 2).mean("draw", skipna=False) ** 0.5

    def mc_error(self, levels: Levels = QUANTILES) -> pd.DataFrame:
        """The Monte Carlo standard error of each number in `quantiles`, as for a forecast.

        Examples:
            >>> errors = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8).mc_error(0.5)
        """
        return self._errors(self.draws, self._noise, levels, self._rows)

    def cumulate(self, variables: Cumulated = None) -> "Response":
        """The responses of levels. Growth at an annual rate gives percent, as other growth does.

        Args:
            variables: By default those that are known to be differences or growth rates, or all if
                no units are known. A dict also says how each was transformed.

        Returns:
            A new `Response`.

        Examples:
            >>> of_the_level = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8).cumulate("GDPC1")
        """
        chosen = self._units.chosen(variables, self._shown(None))
        summed = self._mapped(lambda values: self._units.cumulate(values, "horizon", chosen))
        return dataclasses.replace(summed, _units=self._units.after_cumulating(chosen))

    def normalise(self) -> "Response":
        """Each response divided by its size. In a linear model they are then all equal.

        Returns:
            A new `Response`.

        Examples:
            >>> per_unit = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8).normalise()
        """
        if self._normalised:
            return self
        if (self.draws["size"] == 0).any():
            raise InputError("A response to a shock of size 0 cannot be divided by its size.")
        divided = self._mapped(lambda values: values / values["size"])
        return dataclasses.replace(divided, _normalised=True)

    def select(self, group: object) -> "Response":
        """The responses of one shock of a list, or else of one history, year or group.

        Returns:
            A new `Response`, without groups.

        Examples:
            >>> by_year = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8, by="year")
            >>> len(by_year.select(2008).histories)
            4
        """
        if not self._groups:
            raise InputError("These responses have no groups. Pass `by` to `girf`.")
        labels = self.draws.indexes[dim := self._groups[0]]
        if dim == "history":
            group = (timeline := Timeline(labels[0])).label(timeline.row(group))
        if str(group) not in (names := list(map(str, labels))):
            raise unknown(dim, group, labels)
        at, remarks = names.index(str(group)), (*self._remarks, f"{dim} {group}")
        chosen = self._mapped(lambda values: values.isel({dim: at}, drop=True))
        if dim == "shock":
            return dataclasses.replace(chosen, _shock=f"{group} shock")
        return dataclasses.replace(chosen, histories=self._members[at], _remarks=remarks)

    def difference(self, other: Self) -> "Response":
        """These responses less the others, draw by draw. Make both with one fit and one seed.

        Returns:
            A new `Response`.

        Examples:
            >>> free = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8)
            >>> gap = free.difference(fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8, hold="GDPC1"))
        """
        self._check_comparable(other)
        theirs, ours = self._labels_beside(other)
        if self._shock != other._shock or self._remarks == other._remarks:
            remarks = (*self._remarks, f"less those to the {other._shock}", *other._remarks)
        else:
            remarks = (f"{ours or 'unrestricted'} less {theirs or 'unrestricted'}",)
        draws, noise = self.draws - other.draws, self._noise - other._noise
        known = self._known_impact and other._known_impact
        return dataclasses.replace(
            self, draws=draws, _noise=noise, _remarks=remarks, _known_impact=known
        )

    def asymmetry(self, size: float, other: float, horizon: int | None = None) -> Asymmetry:
        """How far the response to `size` is from that to `other`, scaled to the same size.

        Args:
            size: One of the sizes.
            other: Its negative, for sign asymmetry, or a multiple, for size asymmetry.
            horizon: The last to count: by default 16, or the last that there is.

        Returns:
            An `Asymmetry`.

        Examples:
            >>> table = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8).asymmetry(1, -1).quantiles()
        """
        sizes, last = self.draws.indexes["size"], self.draws.sizes["horizon"] - 1
        for amount in (size, other):
            if not (np.isscalar(amount) and amount in sizes):
                raise unknown("size", amount, sizes)
        if size == other or 0 in (size, other):
            raise InputError("Asymmetry compares two different sizes, neither of them zero.")
        wanted = min(last, DEFAULT_HORIZON) if horizon is None else horizon
        counted = {"horizon": slice(check_count("horizon", wanted, 0, last) + 1)}
        ratio = 1 if self._normalised else size / other
        gap, noise = (
            values[counted].sel(size=size, drop=True)
            - ratio * values[counted].sel(size=other, drop=True)
            for values in (self.draws, self._noise)
        )
        title = f"{self._shock}: {size:+g} against {other:+g} {self._size_unit}"
        rounding = 1e-6 * abs(self.draws).max(self.draws.dims[:-1])
        return measure_asymmetry(gap, noise, rounding, self._sources, title, self._units.transforms)

    def plot(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        bands: Sequence[float] = (0.68, 0.9),
        baseline: Self | None = None,
    ) -> "Figure":
        """A row per variable and a column per size. Groups, or normalised sizes, share a panel.

        Args:
            variables: Which to show; all by default.
            bands: The probability that each band covers.
            baseline: Other responses to draw beside these, such as the unrestricted ones.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.girf(nm.Cholesky("FEDFUNDS"), [-1, 1], 8).plot("GDPC1")
        """
        from nlmacro.structural.response_plots import response_grid

        names = self._shown(variables)
        if len(self._groups) > 1:
            raise InputError("To draw groups of histories, first `select` one of the shocks.")
        draws, remarks = self.draws, self._remarks
        lines = self._groups[0] if self._groups else "size" if self._normalised else None
        if baseline is not None:
            self._check_comparable(baseline)
            if self._groups:
                raise InputError("To draw a `baseline` beside grouped responses, `select` a group.")
            labels = self._labels_beside(baseline)
            labels = ["Baseline", "Response"] if labels[0] == labels[1] else labels
            index = pd.Index([label[:1].upper() + label[1:] or "Unrestricted" for label in labels])
            draws = xr.concat([baseline.draws, draws], index.rename(lines := "case"), join="inner")
            remarks = ()
        title = f"Responses to the {self._shock}", self._qualified(remarks)
        return response_grid(
            draws.sel(variable=names), lines, title, self._size_unit, self._units.transforms, bands
        )

    def _mapped(self, change: Callable[[xr.DataArray], xr.DataArray]) -> "Response":
        return dataclasses.replace(self, draws=change(self.draws), _noise=change(self._noise))

    def _labels_beside(self, other: Self) -> list[str]:
        """The other's remarks, and then these."""
        return [", ".join(other._remarks), ", ".join(self._remarks)]

    def _qualified(self, remarks: tuple[str, ...]) -> str:
        """The end of a title."""
        return "".join(f", {remark}" for remark in remarks) + ", divided by size" * self._normalised

    @property
    def _transforms(self) -> dict[str, str]:
        return self._units.transforms

    @property
    def _groups(self) -> list[str]:
        return [str(dim) for dim in self.draws.dims[1:-3]]

    @property
    def _rows(self) -> list[str]:
        return [*self._groups, "size", "variable", "horizon"]

    def _errors(
        self, draws: xr.DataArray, noise: xr.DataArray, levels: Levels, rows: list[str]
    ) -> pd.DataFrame:
        if self._known_impact and len(draws) == 1:  # its only error is that of its futures
            return quantile_table(abs(noise).astype(float), levels, rows)
        return error_table(draws, self._sources, levels, rows)

    def _check_comparable(self, other: Self) -> None:
        if not isinstance(other, Response):
            raise InputError(f"Responses compare with responses, not a {type(other).__name__}.")
        ours, theirs = self.draws.indexes, other.draws.indexes
        for dim in {*ours, *theirs} - {"draw"}:
            if dim not in ours or dim not in theirs or not ours[dim].equals(theirs[dim]):
                raise InputError(f"The two responses differ in `{dim}`.")
        if self._scale != other._scale:
            raise InputError("The two responses differ in their units. Treat both alike.")
        if len(self._sources.draw) != len(other._sources.draw):
            raise InputError("The two responses come from different numbers of `draws`.")

    @property
    def _scale(self) -> tuple[object, ...]:
        return self._units, self._size_unit, self._normalised

    def __repr__(self) -> str:
        if "shock" in self.draws.dims:
            return "\n\n".join(repr(self.select(name)) for name in self.draws.indexes["shock"])
        sizes = self.draws.indexes["size"]
        shown, noise = (v.isel(size=-1).mean(self._groups) for v in (self.draws, self._noise))
        errors = self._errors(shown, noise, 0.5, ["variable", "horizon"])
        lines = [
            f"Response to the {self._shock} of size {', '.join(f'{size:g}' for size in sizes)} "
            f"({self._size_unit}){self._qualified(self._remarks)}: {len(shown)} draws over "
            f"{len(self.histories)} histories"
            + "".join(f", by {dim}" for dim in self._groups)
            + self._units_line,
            *(f"{name}: {value:.4g}" for name, value in self._report.items()),
            f"Medians for size {sizes[-1]:g}{', averaged over groups' * len(self._groups)}, "
            "rounded to their Monte Carlo error:",
        ]
        return "\n".join([*lines, preview(shown, errors), *self._remark_on_noise()])

    def _remark_on_noise(self) -> list[str]:
        spread, noise = (
            values.sum("horizon") for values in (self.draws.var("draw"), self.noise**2)
        )
        share = float((noise / spread.where(spread > 0)).fillna(0).clip(max=1).mean())
        text = f"Simulation noise is {share:.0%} of the variance across draws; `paths` lowers it."
        return [text] * (share >= 0.01)

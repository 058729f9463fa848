"""The difference that a scenario makes, with its labels."""

import dataclasses
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count, collected_warnings, within
from nlmacro.results.result import SimulatedResult
from nlmacro.results.tables import particle_remark, preview
from nlmacro.results.units import Cumulated, Units
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Exog, Options
from nlmacro.scenarios.paths import feasible_impacts, simulate
from nlmacro.scenarios.scenario import Scenario, check_conditioned
from nlmacro.simulation.draws import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Effect(SimulatedResult):
    """The result of `Fit.effect`."""

    draws: xr.DataArray
    """Each posterior draw's expected path, less its baseline's: (draw, time, variable)."""
    effective_particles: xr.DataArray
    """As for a forecast."""
    effective_ancestors: xr.DataArray
    """As for a forecast."""
    _units: Units

    def cumulate(self, variables: Cumulated = None) -> "Effect":
        """The effect on levels, as in `Response.cumulate`.

        Returns:
            A new `Effect`.

        Examples:
            >>> hike = nm.Scenario().fix("FEDFUNDS", [2.0, 2.5])
            >>> on_the_level = fit.effect(hike, 4).cumulate("GDPC1")
        """
        chosen = self._units.chosen(variables, self._shown(None))
        draws = self._units.cumulate(self.draws, "time", chosen)
        return dataclasses.replace(self, draws=draws, _units=self._units.after_cumulating(chosen))

    def plot(
        self, variables: str | Sequence[str] | None = None, *, bands: Sequence[float] = (0.68, 0.9)
    ) -> "Figure":
        """A panel per variable.

        Returns:
            A matplotlib figure.

        Examples:
            >>> hike = nm.Scenario().fix("FEDFUNDS", [2.0, 2.5])
            >>> figure = fit.effect(hike, 4).plot()
        """
        from nlmacro.plots.fans import effect_charts

        names = self._shown(variables)
        return effect_charts(self.draws.sel(variable=names), self._units.transforms, bands)

    @property
    def _transforms(self) -> dict[str, str]:
        return self._units.transforms

    def __repr__(self) -> str:
        time = self.draws.indexes["time"]
        return (
            f"Scenario less baseline: {self.draws.sizes['draw']} draws, {time[0]} to {time[-1]}"
            f"{particle_remark(self.effective_particles, self.effective_ancestors)}"
            f"{self._units_line}\n"
            "Medians, rounded to their Monte Carlo error:\n"
            f"{preview(self.draws, self.mc_error(0.5))}"
        )


def effect(
    posterior: Posterior,
    sample: Sample,
    scenario: Scenario | None,
    baseline: Scenario | None,
    baseline_exog: Exog,
    paths: int,
    options: Options,
) -> Effect:
    """Both are checked before either is simulated."""
    of_baseline = options if baseline_exog is None else options._replace(exog=baseline_exog)
    is_plain = not (
        baseline or (isinstance(scenario, Scenario) and (scenario.conditions or scenario.floors))
    )
    if baseline_exog is None and options.exog is not None and is_plain:
        of_baseline = options._replace(exog=None)  # or else nothing would differ
    elif baseline_exog is None:
        advice = " To compare two exogenous paths, pass `exog` and `baseline_exog`."
        check_conditioned(scenario, advice * (not sample.exog.columns.empty))
    paths, stressed_case = check_count("paths", paths), Constraints.of(scenario, sample, options)
    with (
        within("The baseline, whose inputs are `baseline_exog`")
        if of_baseline is not options
        else nullcontext()
    ):
        cases = stressed_case, Constraints.of(baseline, sample, of_baseline)
    posterior, impacts = _on_shared_draws(posterior, cases, options)
    stressed, usual = (
        simulate(posterior, case, own, options, mean_of=paths)
        for case, own in zip(cases, impacts, strict=True)
    )
    return Effect(
        stressed.draws - usual.draws,
        stressed.sources,
        xr.ufuncs.minimum(stressed.effective_particles, usual.effective_particles),
        xr.ufuncs.minimum(stressed.effective_ancestors, usual.effective_ancestors),
        Units.of(sample),
    )


def _on_shared_draws(
    posterior: Posterior, cases: Sequence[Constraints], options: Options
) -> tuple[Posterior, list[np.ndarray | None]]:
    """If the shocks of one case resample the posterior, the other takes the same draws."""
    found = [feasible_impacts(posterior, case, options) for case in cases]
    if not (chosen := [own for own, _ in found if own.resampled]):
        return posterior, [impacts for _, impacts in found]
    if not np.array_equal(chosen[0].numbers(None), chosen[-1].numbers(None)):
        raise InputError(
            "The scenario and the baseline weigh the posterior by different joint restrictions, "
            "so their draws cannot be compared. Drive both by the same shocks."
        )
    with collected_warnings():  # they have been given
        return chosen[0], [
            impacts if own.resampled else feasible_impacts(chosen[0], case, options)[1]
            for case, (own, impacts) in zip(cases, found, strict=True)
        ]

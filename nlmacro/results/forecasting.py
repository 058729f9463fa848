"""What a fit says about the future."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count
from nlmacro.results.effect import Effect
from nlmacro.results.forecast import Forecast
from nlmacro.results.implausibility import REFERENCE_PATHS, Implausibility, implausibility
from nlmacro.results.questions import Question
from nlmacro.results.scenario import Scenario
from nlmacro.results.units import Units
from nlmacro.simulation.draws import Posterior

Exog = pd.DataFrame | pd.Series | np.ndarray | None


class Forecasting:
    """The methods of `Fit` that take a scenario."""

    _sample: Sample

    @property
    def _simulator(self) -> Posterior:
        raise NotImplementedError

    def forecast(
        self,
        horizon: int = 13,
        scenario: Scenario | None = None,
        method: str = "joint",
        draws: int | None = None,
        origin: object = None,
        seed: int = 0,
        *,
        exog: Exog = None,
        particles: int = 200,
    ) -> Forecast:
        """Simulate the future, freely or under a scenario.

        Args:
            horizon: The number of periods.
            scenario: Conditions on the paths.
            method: "joint" draws paths given all conditions, earlier and later. "recursive" draws
                each period given its past and its own conditions, as Pfarrhofer and Stelzer do.
            draws: The number of paths: by default one per posterior draw. More cycle over them.
            origin: The last period that the forecast knows. By default it starts after the last
                complete period, and knows the ragged rows after that. The parameters are always
                those of the whole sample.
            seed: The same seed gives the same paths.
            exog: Exogenous values by period, or an array from the first step. They replace any
                that the fit already has.
            particles: For joint conditioning where there is no closed form. Raise it if
                `effective_particles` is low.
        """
        question = self._ask(scenario, horizon, origin, exog, draws, seed, method, particles)
        (paths, effective, ancestors, sources), demands = question.paths(), question.demands
        dims, first = ("time", "variable"), np.asarray(question.plan.window.rows)[0]
        bounds = xr.Dataset({"lower": (dims, demands.lower), "upper": (dims, demands.upper)})
        return Forecast(
            paths,
            effective,
            self._sample.data.iloc[:first],
            bounds.assign_coords({dim: paths.indexes[dim] for dim in dims}),
            f"{', '.join(demands.names)} ({method})" if demands.names else "",
            ancestors,
            sources,
        )

    def effect(
        self,
        scenario: Scenario,
        horizon: int = 13,
        *,
        baseline: Scenario | None = None,
        method: str = "joint",
        draws: int | None = 200,
        paths: int = 100,
        origin: object = None,
        seed: int = 0,
        exog: Exog = None,
        particles: int = 200,
    ) -> Effect:
        """The expected path under a scenario, less that under the baseline, for each draw.

        This is the unorthogonalised response of Pfarrhofer and Stelzer. Arguments that are not
        listed are those of `forecast`.

        Args:
            baseline: A scenario to compare with. By default, one without conditions.
            draws: How many posterior draws to use, evenly spread. None is all.
            paths: The paths that each expectation averages, at least.
        """
        _check_conditions(scenario)
        paths = check_count("paths", paths)
        questions = [
            self._ask(given, horizon, origin, exog, draws, seed, method, particles)
            for given in (scenario, baseline)
        ]
        stressed, usual = (q.means(paths) for q in questions)
        return Effect(
            stressed.draws - usual.draws,
            xr.ufuncs.minimum(stressed.effective_particles, usual.effective_particles),
            Units.of(self._sample),
            xr.ufuncs.minimum(stressed.effective_ancestors, usual.effective_ancestors),
            stressed.sources,
        )

    def implausibility(
        self,
        scenario: Scenario,
        horizon: int = 13,
        *,
        draws: int = REFERENCE_PATHS,
        origin: object = None,
        seed: int = 0,
        exog: Exog = None,
    ) -> Implausibility:
        """How far a scenario lies from what the model expects, judged on `draws` free paths.

        A value with an `sd` is judged at its centre.
        """
        _check_conditions(scenario)
        settings = horizon, origin, exog, check_count("draws", draws), seed
        return implausibility(self._ask(scenario, *settings), self._ask(None, *settings))

    def _ask(self, scenario: Scenario | None, *settings: Any) -> Question:
        return Question.checked(self._simulator, self._sample, scenario, *settings)


def _check_conditions(scenario: object) -> None:
    if not isinstance(scenario, Scenario) or not scenario._conditions:
        raise InputError(f"`scenario` must be a Scenario with conditions, not {scenario!r}.")

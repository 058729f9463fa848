"""What only a fitted smooth-transition VAR can show."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.errors import (
    InputError,
    ModelWarning,
    check_choice,
    check_seed,
    warn,
)
from nlmacro.fit.fit import Fit
from nlmacro.fit.model import FittedModel, on_all_rows
from nlmacro.models.st import chains
from nlmacro.models.st.conjugate import Point
from nlmacro.models.st.density import least_squares
from nlmacro.models.st.law import RegimeLaw
from nlmacro.models.st.parameters import TransitionParameters
from nlmacro.models.st.problem import Problem, checked_parameter
from nlmacro.models.st.regression import RANGES
from nlmacro.results.trajectory import Trajectory
from nlmacro.sampling.priors import ScalarPrior
from nlmacro.scenarios.floors import response_floor
from nlmacro.scenarios.scenario import Scenario
from nlmacro.simulation.wrapped import unwrapped
from nlmacro.structural.girf import HeldLaw, girf
from nlmacro.structural.response import Response
from nlmacro.structural.together import Shocks

REGIMES = ["high", "low"]
HELD = {
    "initial": "regime held as on impact",
    "high": "held in the high regime",
    "low": "held in the low regime",
}
VISITED = 0.9


class STFit(Fit):
    """The fit of an `STVAR`."""

    def __init__(self, model: FittedModel, posterior: xr.Dataset, problem: Problem) -> None:
        self._problem, self._regression = problem, problem.regression
        super().__init__(model, problem.regression.sample, posterior)

    @property
    def share_passing(self) -> float:
        """The share of draws from the unrestricted posterior that meet the restrictions."""
        return float(self.posterior.attrs["share_passing"])

    def regime_weight(self) -> Trajectory:
        """The weight of the high regime in each period.

        Returns:
            A `Trajectory` of one variable, the weight.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> figure = st.regime_weight().plot()
        """
        point = Point._make(self.posterior[name].to_numpy().reshape(-1, 1) for name in RANGES)
        weight = _regime(point, self._regression.z)[0].reshape(*self.posterior["c"].shape, -1, 1)
        labels = {dim: self.posterior.indexes[dim] for dim in ("chain", "draw")}
        time = self._sample.timeline.labels(self._sample.rows)
        draws = xr.DataArray(weight, {**labels, "time": time, "variable": ["weight"]})
        return Trajectory(draws, "Weight of the high regime", {})

    def transition(self) -> TransitionParameters:
        """The draws of `gamma`, `c` and `psi`, beside their priors.

        Returns:
            `TransitionParameters`.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> threshold = st.transition().threshold.median()
        """
        draws, curves = self.posterior[list(RANGES)].to_dataarray("parameter"), {}
        try:
            parts = self._problem.point_prior().parts
        except InputError:  # a loaded fit, with a prior that the file could not hold
            parts = ()
        for name, part in zip(RANGES, parts, strict=False):
            if isinstance(part, ScalarPrior):
                curves[name] = _prior_curve(part, self.posterior[name].to_numpy())
        values, z = self._regression.transition, self._regression.z
        threshold = (values.mean() + values.std(ddof=1) * self.posterior["c"]).rename("threshold")
        return TransitionParameters(draws.transpose(..., "parameter"), threshold, z, curves)

    def girf(
        self,
        shock: Shocks,
        sizes: Sequence[float] | float = (1,),
        horizon: int = 20,
        histories: object = None,
        hold: str | Sequence[str] = (),
        draws: int | None = None,
        paths: int = 1,
        seed: int = 0,
        *,
        unit: str | None = None,
        by: object = None,
        hold_at: str = "path",
        scenario: Scenario | None = None,
        hold_regime: str | None = None,
    ) -> Response:
        """As `Fit.girf`. The regime follows each path, so a shock can change it.

        Args:
            by: Also "regime", which groups histories by the regime that weighs more in them.
            hold_regime: Keep it "high", "low", or at the "initial" weight of each history instead.

        Returns:
            A `Response`.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> response = st.girf(nm.Cholesky("FEDFUNDS"), by="regime", draws=100)
        """
        if isinstance(by, str) and by == "regime":
            by = (self._mean_weight >= 0.5).map({True: "high regime", False: "low regime"})
        held = None if hold_regime is None else self._held_law(hold_regime)
        given = self._simulator, self._sample, shock, sizes, horizon, histories, hold, draws, paths
        return girf(*given, seed, unit, by, hold_at, response_floor(scenario, self._sample), held)

    def maximum_likelihood(
        self, gamma: float | None = None, c: float | None = None, psi: float | None = None
    ) -> xr.Dataset:
        """Equations (A.18) and (A.19), given these values. By default, their posterior medians.

        Returns:
            A Dataset of the three values, and each regime's estimates.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> estimates = st.maximum_likelihood(gamma=5.0)
        """
        values: dict[str, Any] = {
            name: float(self.posterior[name].median())
            if at is None
            else checked_parameter(name, at)
            for name, at in {"gamma": gamma, "c": c, "psi": psi}.items()
        }
        estimates = least_squares(self._regression, *_regime(Point(**values), self._regression.z))
        return xr.Dataset(
            {**values, **estimates}, self.posterior.drop_dims(["chain", "draw"]).coords
        )

    def marginal_likelihood(self, seed: int = 0) -> pd.DataFrame:
        """The log marginal likelihood beside simpler models' with the same prior and sample.

        The "linear" model has the prior of the regimes' average and one variance. If `psi` can
        move, "variance only" shows how much of the gain is due to that. Restrictions are left out.

        Returns:
            A row per model: the log marginal likelihood, its `se`, and the log Bayes factor.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> list(st.marginal_likelihood().index)
            ['linear', 'variance only', 'smooth transition']
        """
        seed, regression = check_seed(seed), self._regression
        data = self._problem.data()
        gamma = data.prior.parts[0]
        alike = data._replace(
            design=dataclasses.replace(data.design, spread=0 * data.design.spread)
        )
        # A user's prior for the average may depend on gamma.
        plain = (
            gamma if self._problem.prior_covariance else np.array(1.0),
            np.zeros(()),
            np.zeros(()),
        )
        models = {"linear": alike._replace(prior=data.prior._replace(parts=plain))}
        models |= {"variance only": alike} if self._problem.point["psi"] != 0 else {}
        known = Point._make(self.posterior[name].to_numpy() for name in RANGES)
        rows = {
            name: chains.log_evidence(model, seed, known)
            for name, model in (models | {"smooth transition": data}).items()
        }
        table = pd.DataFrame(rows, ["log_marginal_likelihood", "se"]).T.rename_axis("model")
        table["log_bayes_factor"] = table["log_marginal_likelihood"] - rows["linear"][0]
        table["log_marginal_likelihood"] += regression.log_units
        return table.assign(first_period=self._sample.timeline.label(self._sample.memory))

    def __repr__(self) -> str:
        restricted = self._problem.stable or self._problem.signs
        passing = f"\n{self.share_passing:.1%} of unrestricted draws meet the restrictions"
        return super().__repr__() + passing * bool(restricted)

    @property
    def _mean_weight(self) -> pd.Series:
        return self.regime_weight().draws.mean(["chain", "draw", "variable"]).to_series()

    def _held_law(self, regime: str) -> HeldLaw:
        check_choice("hold_regime", regime, HELD)
        weight = self._mean_weight
        if (most := {"high": weight.max(), "low": 1 - weight.min()}.get(regime, 1)) < VISITED:
            warn(
                f"The {regime} regime never weighs more than {most:.2f} in the sample, so to "
                "hold it extrapolates. hold_regime='initial' keeps to weights that were seen.",
                ModelWarning,
            )
        law = dataclasses.replace(cast(RegimeLaw, unwrapped(self._simulator.law)), held=regime)
        return HeldLaw(on_all_rows(law, self._sample), HELD[regime])

    def _labels(self) -> dict[str, Any]:
        return super()._labels() | {"regime": REGIMES, "regressor": self._regression.names}


def _regime(point: Point, z: Any) -> tuple[np.ndarray, np.ndarray]:
    with jax.enable_x64(True):
        weight, variance = point.regime(z)
    return np.asarray(weight), np.asarray(variance)


def _prior_curve(prior: ScalarPrior, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and densities, over the prior's bulk and the draws."""
    with jax.enable_x64(True):
        ends = [float(prior.bounded(prior.centre + side * prior.spread)) for side in (-3, 1.5)]
        bulk = np.linspace(min(ends[0], draws.min()), max(ends[1], draws.max()), 400)
        values = np.union1d(bulk, np.linspace(draws.min(), draws.max(), 100))
        return values, np.exp(prior.log_density(values) - prior.log_mass)

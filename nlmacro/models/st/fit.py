"""What only a fitted smooth-transition VAR can show."""

import copy
import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import (
    InputError,
    ModelWarning,
    check_choice,
    check_seed,
    warn,
)
from nlmacro.models.st import chains
from nlmacro.models.st.conjugate import Point
from nlmacro.models.st.density import least_squares
from nlmacro.models.st.law import RegimeLaw
from nlmacro.models.st.problem import RANGES, Regression
from nlmacro.results.fit import Fit
from nlmacro.results.response import Response
from nlmacro.results.trajectory import Trajectory
from nlmacro.results.transition import TransitionParameters
from nlmacro.sampling.priors import ScalarPrior
from nlmacro.simulation.draws import Posterior

if TYPE_CHECKING:
    from nlmacro.models.st.model import STVAR

REGIMES = ["high", "low"]
HELD = {
    "initial": "regime held as on impact",
    "high": "held in the high regime",
    "low": "held in the low regime",
}
R_HAT_LIMIT, VISITED = 1.05, 0.9


class STFit(Fit):
    """The fit of an `STVAR`."""

    model: "STVAR"
    _held: str | None = None

    def __init__(self, model: "STVAR", sample: Sample, posterior: xr.Dataset) -> None:
        super().__init__(model, model.transition._attached(sample), posterior)

    @property
    def share_passing(self) -> float:
        """The share of draws from the unrestricted posterior that meet the restrictions."""
        return float(self.posterior.attrs["share_passing"])

    def regime_weight(self) -> Trajectory:
        """The weight of the high regime in each period."""
        point = Point._make(self.posterior[name].to_numpy().reshape(-1, 1) for name in RANGES)
        weight = _regime(point, self._regression.z)[0].reshape(*self.posterior["c"].shape, -1, 1)
        labels = {dim: self.posterior.indexes[dim] for dim in ("chain", "draw")}
        time = self._sample.timeline.labels(self._sample.rows)
        draws = xr.DataArray(weight, {**labels, "time": time, "variable": ["weight"]})
        return Trajectory(draws, "Weight of the high regime", {})

    def transition(self) -> TransitionParameters:
        """The draws of `gamma`, `c` and `psi`, beside their priors."""
        draws, curves = self.posterior[list(RANGES)].to_dataarray("parameter"), {}
        try:
            parts = self.model._point_prior(self._regression).parts
        except InputError:  # a loaded fit, with a prior that the file could not hold
            parts = ()
        for name, part in zip(RANGES, parts, strict=False):
            if isinstance(part, ScalarPrior):
                curves[name] = _prior_curve(part, self.posterior[name].to_numpy())
        values, z = self._regression.transition, self._regression.z
        threshold = (values.mean() + values.std(ddof=1) * self.posterior["c"]).rename("threshold")
        return TransitionParameters(draws.transpose(..., "parameter"), threshold, z, curves)

    def girf(self, *arguments: Any, hold_regime: str | None = None, **options: Any) -> Response:
        """As `Fit.girf`. The regime follows each path, so a shock can change it.

        Args:
            hold_regime: Keep it "high", "low", or at the "initial" weight of each history instead.
            options: `by="regime"` groups histories by the regime that weighs more in them.
        """
        if isinstance(options.get("by"), str) and options["by"] == "regime":
            options["by"] = (self._mean_weight >= 0.5).map(
                {True: "high regime", False: "low regime"}
            )
        if hold_regime is None:
            return super().girf(*arguments, **options)
        check_choice("hold_regime", hold_regime, HELD)
        weight = self._mean_weight
        if (most := {"high": weight.max(), "low": 1 - weight.min()}.get(hold_regime, 1)) < VISITED:
            warn(
                f"The {hold_regime} regime never weighs more than {most:.2f} in the sample, so to "
                "hold it extrapolates. hold_regime='initial' keeps to weights that were seen.",
                ModelWarning,
            )
        twin = copy.copy(self)
        twin._held = hold_regime
        response = Fit.girf(twin, *arguments, **options)
        return dataclasses.replace(response, _remarks=f"{response._remarks}, {HELD[hold_regime]}")

    def maximum_likelihood(
        self, gamma: float | None = None, c: float | None = None, psi: float | None = None
    ) -> xr.Dataset:
        """Equations (A.18) and (A.19), given these values. By default, their posterior medians."""
        given = dataclasses.replace(self.model, gamma=gamma, c=c, psi=psi)
        values = {name: getattr(given, name) for name in RANGES}
        values |= {
            name: float(self.posterior[name].median()) for name in RANGES if values[name] is None
        }
        estimates = least_squares(self._regression, *_regime(Point(**values), self._regression.z))
        return xr.Dataset(
            {**values, **estimates}, self.posterior.drop_dims(["chain", "draw"]).coords
        )

    def marginal_likelihood(self, seed: int = 0) -> pd.DataFrame:
        """The log marginal likelihood beside simpler models' with the same prior and sample.

        The "linear" model has the prior of the regimes' average and one variance. If `psi` can
        move, "variance only" shows how much of the gain is due to that. Restrictions are left out.
        """
        seed, regression = check_seed(seed), self._regression
        data = self.model._data(regression)
        gamma = data.prior.parts[0]
        alike = data._replace(
            design=dataclasses.replace(data.design, spread=0 * data.design.spread)
        )
        # A user's prior for the average may depend on gamma.
        plain = gamma if self.model.prior_covariance else np.array(1.0), np.zeros(()), np.zeros(())
        models = {"linear": alike._replace(prior=data.prior._replace(parts=plain))}
        models |= {"variance only": alike} if self.model.psi != 0 else {}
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
        restricted = self.model.stable or self.model.signs
        passing = f"\n{self.share_passing:.1%} of unrestricted draws meet the restrictions"
        return super().__repr__() + passing * bool(restricted)

    @property
    def _regression(self) -> Regression:
        return self.model._regression(self._sample)

    @property
    def _mean_weight(self) -> pd.Series:
        return self.regime_weight().draws.mean(["chain", "draw", "variable"]).to_series()

    @property
    def _responder(self) -> Posterior:
        law = self._simulator.law
        assert isinstance(law, RegimeLaw)
        return self._simulator._replace(law=dataclasses.replace(law, held=self._held))

    def _labels(self) -> dict[str, Any]:
        return super()._labels() | {"regime": REGIMES, "regressor": self._regression.names}

    def _doubt_few_futures(self, histories: int, paths: int, horizon: int) -> None:
        if self._held is None:  # else no future matters
            super()._doubt_few_futures(histories, paths, horizon)

    def _unreached_regime(self) -> list[str]:
        z, c = self._regression.z, float(self.posterior["c"].median())
        if z.min() <= c <= z.max():
            return []
        return [
            f"c is {c:.3g}, and the standardised transition variable runs from {z.min():.3g} "
            f"to {z.max():.3g}, so one regime is never reached and rests on the prior."
        ]

    def _mixing_failures(self) -> list[str]:
        failures, r_hat = super()._mixing_failures(), self.summary().get("r_hat")
        apart = [] if r_hat is None else [n for n in RANGES if r_hat["parameter", n] > R_HAT_LIMIT]
        if apart and self.posterior.sizes["chain"] > 1:
            medians = {name: self.posterior[name].median("draw").values for name in apart}
            found = "; ".join(
                f"{n}: {', '.join(f'{m:.3g}' for m in at)}" for n, at in medians.items()
            )
            failures.append(
                f"The chains disagree about the transition, which may have several modes. Their "
                f"medians are {found}. Raise `warmup` and `chains`, or narrow the priors."
            )
        return failures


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

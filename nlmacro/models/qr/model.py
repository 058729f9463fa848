"""The quantile regression as users specify it."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from nlmacro.data.midas import report_later
from nlmacro.data.predictors import Predictors, panel_sample
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_choice, check_count, check_flag, check_positive
from nlmacro.models.priors import SavedPrior, describe, same_prior, text_of
from nlmacro.models.qr import estimation
from nlmacro.models.qr.bases import BASES
from nlmacro.models.qr.direct import DirectModel
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.fit import HighFrequency, QuantileFit
from nlmacro.models.qr.padding import Padded
from nlmacro.models.qr.parts import PRIORS, SEVERAL_OPTIMA, parts_of
from nlmacro.models.qr.priors import VAGUE
from nlmacro.models.qr.relay import Relay
from nlmacro.models.resuming import with_checkpoint
from nlmacro.results.tables import as_numbers
from nlmacro.sampling.memory import check_memory
from nlmacro.sampling.runner import Draws, Schedule

METHODS = ["vb", "ep", "mcmc"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantileRegression(DirectModel):
    """Bayesian quantile regression on many predictors (Prüser and Huber).

    Args:
        target: The column to predict.
        horizon: How many periods ahead. Each horizon is a regression of its own.
        quantiles: The levels: by default 0.05, 0.10, ..., 0.95.
        prior: "ridge", "horseshoe", "normal-gamma", "lasso", "dirichlet-laplace", "minnesota",
            "minnesota-gamma", "flat", or a NumPyro distribution for standardised coefficients.
        basis: None, "polynomial", "spline" or "gp".
        clip: Predictors stop at so many standard deviations from their mean. None is the paper's.
        time_varying: Whether the linear coefficients also follow random walks.
        hyperprior: The shape and rate for the global scale of ridge, normal-gamma and the LASSO.
    """

    target: str
    horizon: int = 1
    quantiles: Sequence[float] | None = None
    prior: Any = "ridge"
    basis: str | None = None
    _: dataclasses.KW_ONLY
    clip: float | None = 3.0
    time_varying: bool = False
    hyperprior: tuple[float, float] = (VAGUE, VAGUE)

    _relay: ClassVar[Relay | None] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_prior(self.prior)
        if self.basis is not None:
            check_choice("basis", self.basis, BASES)
        object.__setattr__(self, "time_varying", check_flag("time_varying", self.time_varying))
        if self.time_varying and self.prior not in set(PRIORS) - {"flat"}:
            raise InputError("`time_varying` needs one of the named priors that shrink.")
        object.__setattr__(self, "clip", _positive_or_none("clip", self.clip))
        if len(pair := as_numbers(self.hyperprior)) != 2 or not all((pair > 0) & (pair < np.inf)):
            raise InputError(f"`hyperprior` must be two positive numbers, not {self.hyperprior!r}.")
        object.__setattr__(self, "hyperprior", tuple(pair.tolist()))

    def fit(
        self,
        data: pd.DataFrame,
        method: str = "vb",
        seed: int = 0,
        *,
        high_frequency: HighFrequency = None,
        optimiser: Any = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        draws: int = 1000,
        warmup: int = 1000,
        thin: int = 1,
        chains: int = 2,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> QuantileFit:
        """Fit all quantiles, and warn if any has not converged.

        Args:
            data: Every column at one period predicts the target `horizon` periods later.
            method: "vb" for variational Bayes, "mcmc" for the Gibbs sampler, or "ep" for
                expectation propagation, which comes nearer to the sampler than "vb" does.
            seed: For the sampler, and for the gradients of a NumPyro prior.
            high_frequency: Monthly or weekly series, or a list of such tables. Each of their values
                within a period of `data` is a predictor.
            optimiser: For "vb", from optax. `optax.sgd(1.0)` is the paper's iteration.
            tolerance: For "vb": the largest relative change that an update may still make, 1e-5.
                Under a NumPyro prior, the change in the ELBO over 200 steps, 0.1. For "ep": the
                largest move, in posterior standard deviations, 0.001.
            max_iterations: For "vb" and "ep": 2,000, or 10,000 under a NumPyro prior.
            draws: For "mcmc". This, `warmup`, `thin` and `chains` are as for the VARs.
            progress: Whether to show a progress bar.
            checkpoint: For "mcmc", as for the VARs.
        """
        check_choice("method", method, METHODS)
        schedule = Schedule.checked(draws, warmup, thin, chains, seed)
        most = None if max_iterations is None else check_count("max_iterations", max_iterations)
        if optimiser is not None and not callable(getattr(optimiser, "update", None)):
            raise InputError(f"`optimiser` must be like optax.sgd(1.0), not {optimiser!r}.")
        search = estimation.Search(
            optimiser, _positive_or_none("tolerance", tolerance), most, schedule.seed, progress
        )
        if method != "vb" and not isinstance(self.prior, str):
            raise InputError(f"method={method!r} needs a named prior. A NumPyro one takes 'vb'.")
        if method == "ep" and optimiser is not None:
            raise InputError("`optimiser` climbs the ELBO, and only method='vb' has one.")
        if method != "mcmc" and checkpoint is not None:
            raise InputError("`checkpoint` keeps chains, and only method='mcmc' has any.")
        sample = self._sample(data, high_frequency)
        features = self._features(sample)
        schedule = with_checkpoint(schedule, checkpoint, self, sample)
        features.predictors.report()
        report_later(high_frequency, features.sample.data.index)
        found = self._estimate(features, method, schedule, search)
        attrs = schedule.attrs if method == "mcmc" else {"seed": seed}
        fit = self._as_fit(features, found, {"method": method, **attrs})
        fit._diagnose()
        return fit

    def _estimate(
        self, features: Features, method: str, schedule: Schedule, search: estimation.Search
    ) -> Draws:
        levels, prior = self.quantiles or (), self.prior
        if not isinstance(prior, str):
            prior = prior.restore("prior") if isinstance(prior, SavedPrior) else prior
            return estimation.by_gradients(features, prior, levels, search, self._relay is not None)
        parts, factors = parts_of(features, prior, self.hyperprior, self.target)
        padded = Padded.of(features.y, parts, self._relay is not None)
        if method == "vb":
            if self._relay:
                self._relay.move_to(features.sample.data.index[features.predictors.rows])
            found = estimation.closed_form(padded, levels, search, self._relay)
            found["sd"] *= factors
        elif method == "ep":
            found = estimation.by_propagation(padded, levels, search)
        else:
            found = estimation.by_sampling(padded, levels, schedule, search.progress)
        found["coefficients"] *= factors
        if "log_variance" not in found:
            return found
        ends = np.cumsum([np.shape(part.features)[0] for part in parts[:-1]])
        logs = [2 * np.log(own).mean() for own in np.split(factors, ends)]
        return found | {"log_variance": (found["log_variance"] + logs)[..., 1:]}

    def _fit_quietly(self, data: pd.DataFrame, seed: int, options: dict[str, Any]) -> QuantileFit:
        options = {"seed": seed, "progress": False} | options
        return self.fit(data, **options)

    def _starts_warm(self, options: dict[str, Any]) -> bool:
        return options.get("method", "vb") == "vb" and self.prior in set(PRIORS) - SEVERAL_OPTIMA

    def _for_horizon(self, horizon: int) -> "QuantileRegression":
        model = super()._for_horizon(horizon)
        object.__setattr__(model, "_relay", Relay(self._starts_warm({})))
        return model

    def _sample(self, data: object, high_frequency: HighFrequency = None) -> Sample:
        """A fit holds a few copies of the features, and of the smaller system that they give."""
        sample = panel_sample(data, high_frequency)
        rows, count = len(sample.data), sample.data.shape[1] + sample.exog.shape[1]
        count *= {"polynomial": 3, "spline": 10}.get(self.basis or "", 1)
        count += rows * ((self.basis == "gp") + self.time_varying)
        needed = 64 * rows * count + 160 * min(rows, count) ** 2
        check_memory(needed, "This regression", "Use fewer rows or predictors.")
        return sample

    def _features(self, sample: Sample) -> Features:
        predictors = Predictors.of(sample, self.target, self.horizon, self.clip)
        return Features(sample, predictors, self.basis, self.time_varying)

    def _description(self) -> dict[str, Any]:
        description = super()._description()
        if not isinstance(self.prior, str):
            description["settings"]["prior"] = describe(self.prior)
        return description

    @classmethod
    def _restore(cls, settings: dict[str, Any]) -> "QuantileRegression":
        if isinstance(settings["prior"], dict):
            settings = settings | {"prior": SavedPrior(settings["prior"])}
        return cls(**settings)

    def _text(self, name: str) -> str:
        own = name == "prior" and not isinstance(self.prior, str)
        return text_of(describe(self.prior)) if own else super()._text(name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, QuantileRegression) or repr(self) != repr(other):
            return False
        return isinstance(self.prior, str) or same_prior(self.prior, other.prior)

    def __hash__(self) -> int:
        return hash(repr(self))


def _check_prior(prior: Any) -> None:
    if isinstance(prior, SavedPrior):
        return
    if not hasattr(prior, "log_prob"):
        check_choice("prior", prior, PRIORS)
    elif isinstance(prior, type) or prior.support.is_discrete or type(prior).__name__ == "Delta":
        raise InputError("A NumPyro `prior` must be continuous, like dist.Laplace(0.0, 0.05).")


def _positive_or_none(name: str, value: object) -> float | None:
    return None if value is None else check_positive(name, value, " or None")

"""The quantile regression as users specify it."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from nlmacro.data.midas import report_later
from nlmacro.data.predictors import Predictors, panel_sample
from nlmacro.data.sample import Sample
from nlmacro.data.units import Transforms
from nlmacro.errors import InputError, check_choice, check_flag, check_positive
from nlmacro.models.base import Origin
from nlmacro.models.priors import SavedPrior, describe, same_prior
from nlmacro.models.qr import estimation
from nlmacro.models.qr.bases import BASES
from nlmacro.models.qr.density import log_density_of
from nlmacro.models.qr.diagnostics import warn_if_interpolating, warn_if_unconverged
from nlmacro.models.qr.direct import DirectModel
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.fit import HighFrequency, QuantileFit
from nlmacro.models.qr.padding import Padded
from nlmacro.models.qr.parts import PRIORS, SEVERAL_OPTIMA, parts_of
from nlmacro.models.qr.priors import VAGUE
from nlmacro.models.qr.warm_start import WarmStart
from nlmacro.results.tables import as_numbers
from nlmacro.runtime.memory import check_memory
from nlmacro.runtime.stepping import Draws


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
        average: Whether to predict the mean of the next `horizon` periods, which is the usual
            growth-at-risk, in place of the last of them.

    Examples:
        >>> model = nm.QuantileRegression("GDPC1", horizon=4, prior="horseshoe", basis="gp")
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
    average: bool = False

    study_options: ClassVar = "draws", "warmup", "thin", "chains", "method"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_prior(self.prior)
        if self.basis is not None:
            check_choice("basis", self.basis, BASES)
        object.__setattr__(self, "time_varying", check_flag("time_varying", self.time_varying))
        if self.time_varying and self.prior not in set(PRIORS) - {"flat"}:
            raise InputError("`time_varying` needs one of the named priors that shrink.")
        if self.clip is not None:
            object.__setattr__(self, "clip", check_positive("clip", self.clip, " or None"))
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
        transforms: Transforms = None,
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
            transforms: What the columns are, as for the VARs. Figures name the target's units.

        Returns:
            A `QuantileFit`.

        Examples:
            >>> nm.QuantileRegression("GDPC1", quantiles=[0.05]).fit(y).converged
            True
        """
        limits = {"tolerance": tolerance, "max_iterations": max_iterations}
        sampling = {"draws": draws, "warmup": warmup, "thin": thin, "chains": chains}
        general = {"method": method, "seed": seed, "progress": progress, "checkpoint": checkpoint}
        others = {
            "optimiser": optimiser,
            "high_frequency": high_frequency,
            "transforms": transforms,
        }
        return self._fit(data, general | limits | sampling | others, None)

    def log_density(
        self, data: pd.DataFrame, *, high_frequency: HighFrequency = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        """The log of likelihood times prior, as a pure JAX function of the parameters.

        The function takes `intercept`, `coefficients` and `scale`, with the shapes and units of one
        draw of `fit.posterior`, and sums over the quantiles. The priors' own scales are integrated
        out. Use it under `jax.enable_x64()`.

        Returns:
            A function from one draw to a number.

        Examples:
            >>> draw = {name: values.to_numpy() for name, values in tails.posterior.items()}
            >>> with jax.enable_x64():
            ...     value = tails.model.log_density(y)(draw)
        """
        features = self._features(self._sample(data, high_frequency))
        return log_density_of(
            features, self.quantiles or (), self._restored_prior, self.hyperprior, self.target
        )

    def check(self, data: pd.DataFrame, **options: Any) -> Sample:
        checked = estimation.Options.of(self.fit_defaults() | options, isinstance(self.prior, str))
        features = self._features(self._sample(data, options.get("high_frequency")))
        if checked.method == "mcmc":
            count = features.training.shape[1] * len(self.quantiles or ())
            estimation.check_draws(count, checked.schedule)
        return features.sample

    def runs_chains(self, options: Mapping[str, Any]) -> bool:
        return options.get("method") == "mcmc"

    def starts_warm(self, options: Mapping[str, Any]) -> bool:
        return options.get("method", "vb") == "vb" and self.prior in set(PRIORS) - SEVERAL_OPTIMA

    def fit_at(self, origin: Origin, warm_start: WarmStart) -> QuantileFit:
        usual = self.fit_defaults() | {"seed": origin.seed, "progress": False}
        return self._fit(origin.data, usual | origin.options, warm_start)

    def _fit(
        self, data: pd.DataFrame, given: Mapping[str, Any], warm_start: WarmStart | None
    ) -> QuantileFit:
        """With a `warm_start` it is one of many, which are padded to share their compiled code."""
        options = estimation.Options.of(given, isinstance(self.prior, str))
        features = self._features(self._sample(data, given["high_frequency"], given["transforms"]))
        schedule = self._with_checkpoint(options.schedule, given["checkpoint"], features.sample)
        features.predictors.report()
        report_later(given["high_frequency"], features.sample.data.index)
        found = self._estimate(features, options._replace(schedule=schedule), warm_start)
        attrs = schedule.attrs if options.method == "mcmc" else {"seed": schedule.seed}
        fit = self._as_fit(features, found, {"method": options.method, **attrs})
        warn_if_unconverged(features, fit.posterior)
        warn_if_interpolating(features, fit.posterior, fit.quantiles)
        return fit

    @property
    def _restored_prior(self) -> Any:
        return self.prior.restore("prior") if isinstance(self.prior, SavedPrior) else self.prior

    def _estimate(
        self, features: Features, options: estimation.Options, warm_start: WarmStart | None
    ) -> Draws:
        (method, schedule, iterations), to_round = options, warm_start is not None
        levels, prior = self.quantiles or (), self._restored_prior
        if not isinstance(prior, str):
            return estimation.by_gradients(features, prior, levels, iterations, to_round)
        parts, factors = parts_of(features, prior, self.hyperprior, self.target)
        padded = Padded.of(features.y, parts, to_round)
        if method == "vb":
            if warm_start:
                warm_start.move_to(features.sample.data.index[features.predictors.rows])
            found = estimation.closed_form(padded, levels, iterations, warm_start)
            found["sd"] *= factors
        elif method == "ep":
            found = estimation.by_propagation(padded, levels, iterations)
        else:
            found = estimation.by_sampling(padded, levels, schedule, iterations.progress)
        found["coefficients"] *= factors
        if "log_variance" not in found:
            return found
        ends = np.cumsum([np.shape(part.features)[0] for part in parts[:-1]])
        logs = [2 * np.log(own).mean() for own in np.split(factors, ends)]
        return found | {"log_variance": (found["log_variance"] + logs)[..., 1:]}

    def _sample(
        self, data: object, high_frequency: HighFrequency = None, transforms: Transforms = None
    ) -> Sample:
        """A fit holds a few copies of the features, and of the smaller system that they give."""
        sample = panel_sample(data, high_frequency, transforms=transforms)
        rows, count = len(sample.data), sample.data.shape[1] + sample.exog.shape[1]
        count *= {"polynomial": 3, "spline": 10}.get(self.basis or "", 1)
        count += rows * ((self.basis == "gp") + self.time_varying)
        needed = 64 * rows * count + 160 * min(rows, count) ** 2
        check_memory(needed, "This regression", "Use fewer rows or predictors.")
        return sample

    def _features(self, sample: Sample) -> Features:
        predictors = Predictors.of(
            sample, self.target, self.horizon, self.clip, average=self.average
        )
        return Features(sample, predictors, self.basis, self.time_varying)

    def settings(self) -> dict[str, Any]:
        prior = self.prior if isinstance(self.prior, str) else describe(self.prior)
        return super().settings() | {"prior": prior}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        if isinstance(settings["prior"], dict):
            settings = settings | {"prior": SavedPrior(settings["prior"])}
        return cls(**settings)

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

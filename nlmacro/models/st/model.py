"""The smooth-transition VAR as users specify it."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike

from nlmacro.data.exogenous import with_lags
from nlmacro.data.sample import Gaps, Sample, estimable, observed_sample
from nlmacro.data.units import Transforms
from nlmacro.errors import InputError, check_flag, check_positive
from nlmacro.models.priors import SavedPrior, describe, same_prior, text_of
from nlmacro.models.st import chains
from nlmacro.models.st.conjugate import Point, condition
from nlmacro.models.st.density import point_log_prior, regimes_log_density
from nlmacro.models.st.diagnostics import several_modes, unreached_regime
from nlmacro.models.st.fit import STFit
from nlmacro.models.st.law import RegimeLaw
from nlmacro.models.st.problem import Problem, checked_parameter
from nlmacro.models.st.regression import RANGES, Regression
from nlmacro.models.st.transition import Transition
from nlmacro.models.var import VAR, Estimate, as_posterior
from nlmacro.runtime.runner import Schedule
from nlmacro.runtime.stepping import Draws
from nlmacro.structural.signs import read_signs

Table = pd.DataFrame | pd.Series | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class STVAR(VAR[STFit]):
    """Two linear VARs, mixed by a logistic function of a transition variable (Bruns and Piffer).

    Args:
        lags: The lag order.
        transition: The variable that moves the economy from the "low" regime to the "high" one.
        gamma: The speed of the transition. This, `c` and `psi` each take a NumPyro distribution as
            their prior, or a number that fixes them.
        c: The value of the standardised transition variable at which both regimes weigh the same.
        psi: The log of the low regime's error variance over the high one's. 0 switches that off.
        stable: Whether each regime must be a stable VAR.
        signs: Of the impacts of exogenous shocks in both regimes, like `{"mp": {"FEDFUNDS": "+"}}`.
        tightness: Of the Minnesota prior on the regimes' average.
        spread: The prior's scale for their gap under an abrupt transition, as a multiple of that.
        prior_covariance: `V(gamma, V0)`, in JAX, in place of the usual prior on both regimes'
            standardised coefficients. `V0` is the Minnesota covariance of one regime's.
        exog_lags: So many lags of each exogenous series are regressors too.

    Examples:
        >>> model = nm.STVAR(2, nm.Transition("GDPC1", average=4), psi=0, stable=True)
    """

    lags: int = 2
    transition: Transition = None  # type: ignore[assignment]
    _: dataclasses.KW_ONLY
    gamma: Any = None
    c: Any = None
    psi: Any = None
    stable: bool = False
    signs: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    tightness: float = 0.2
    spread: float = 1.0
    prior_covariance: Callable[[Array, Array], Array] | None = None
    exog_lags: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.transition, Transition):
            raise InputError(
                f"`transition` must be like nm.Transition('GDP'), not {self.transition!r}."
            )
        if not (self.prior_covariance is None or callable(self.prior_covariance)):
            raise InputError("`prior_covariance` must be a function of gamma and V0.")
        checked = {
            "stable": check_flag("stable", self.stable),
            "signs": _checked_signs(self.signs),
            **{name: checked_parameter(name, getattr(self, name)) for name in RANGES},
            **{name: check_positive(name, getattr(self, name)) for name in ("tightness", "spread")},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def log_density(
        self, y: pd.DataFrame, exog: Table = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        """The log of likelihood times prior, as a pure JAX function of one draw of `fit.posterior`.

        Restrictions only cut the prior off. Use it under `jax.enable_x64()`.

        Returns:
            A function from one draw to a number.

        Examples:
            >>> st = nm.STVAR(1, nm.Transition("UNRATE")).fit(y, until_converged=True)
            >>> draw = {name: values.to_numpy()[0, 0] for name, values in st.posterior.items()}
            >>> with jax.enable_x64():
            ...     value = st.model.log_density(y)(draw)
        """
        problem = self._problem(estimable(self.sample_of(y, exog)))
        regression, (design, prior, restrictions, *_) = problem.regression, problem.data()

        def log_density(params: Mapping[str, ArrayLike]) -> Array:
            draw = {name: jnp.asarray(value) for name, value in params.items()}
            log_prior = point_log_prior(Point._make(draw[name] for name in RANGES), prior)
            return log_prior + regimes_log_density(draw, regression, design, restrictions)

        return log_density

    def marginal_log_density(self, y: pd.DataFrame, exog: Table = None) -> Callable[..., Array]:
        """Equation (A.46) with its constants, as a pure JAX function of `gamma`, `c` and `psi`.

        It is their log-prior plus the log-density of the data given them, without restrictions.
        Use it under `jax.enable_x64()`.

        Returns:
            A function from the three parameters to a number.

        Examples:
            >>> density = nm.STVAR(1, nm.Transition("UNRATE")).marginal_log_density(y)
            >>> with jax.enable_x64():
            ...     value = density(gamma=3.0, c=0.0, psi=0.0)
        """
        problem = self._problem(estimable(self.sample_of(y, exog)))
        regression, (design, prior, *_) = problem.regression, problem.data()

        def log_density(gamma: ArrayLike, c: ArrayLike, psi: ArrayLike) -> Array:
            point = Point._make(jnp.asarray(value, float) for value in (gamma, c, psi))
            log_evidence = condition(point, design).log_evidence + regression.log_units
            return log_evidence + point_log_prior(point, prior)

        return log_density

    def __eq__(self, other: object) -> bool:
        return isinstance(other, STVAR) and all(
            (same_prior if name in RANGES else lambda a, b: a == b)(value, getattr(other, name))
            for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash((self.lags, self.transition))

    def __repr__(self) -> str:
        usual, parts = STVAR(self.lags, self.transition), []
        for name, value in vars(self).items():
            if name in ("lags", "transition") or value != getattr(usual, name):
                text = "..." if name == "prior_covariance" else repr(value)
                parts.append(f"{name}={text_of(_described(value)) if name in RANGES else text}")
        return f"STVAR({', '.join(parts)})"

    @property
    def memory(self) -> int:
        return max(self.lags, self.transition.difference + self.transition.average)

    def sample_of(
        self, y: object, exog: object, transforms: Transforms = None, gaps: Gaps | None = None
    ) -> Sample:
        sample = observed_sample(y, exog, self.memory, transforms, gaps)
        return with_lags(sample, self.exog_lags, unlagged=[self.transition.variable])

    def _problem(self, sample: Sample) -> Problem:
        sample = self.transition.attached(sample)
        regression = Regression(sample, self.lags, self.transition.series(sample))
        point = {"gamma": self.gamma, "c": self.c, "psi": self.psi}
        prior = self.signs, self.stable, self.tightness, self.spread, self.prior_covariance
        return Problem(regression, point, *prior)

    def check(self, data: pd.DataFrame, **options: Any) -> Sample:
        regression = self._problem(super().check(data, **options)).regression
        regression.restrictions(self.signs, self.stable)
        return regression.sample

    def estimates(
        self, sample: Sample, schedule: Schedule, progress: bool
    ) -> Iterator[Estimate[STFit]]:
        regression, data = (problem := self._problem(sample)).regression, problem.data()
        rounds = chains.sample(data, schedule, progress)
        for now, (draws, share) in zip(schedule.rounds(), rounds, strict=True):
            variables = {name: ((), draws[name]) for name in RANGES}
            with jax.enable_x64(True):
                point = Point._make(draws[name][..., None] for name in RANGES)
                typical = np.asarray(point.typical_variance(data.design))[..., None, None]
            regimes = regression.variables(draws["coefficients"], draws["covariance"] / typical)
            posterior = as_posterior({**variables, **regimes}, now).assign_attrs(
                share_passing=share
            )
            warnings = unreached_regime(float(np.median(draws["c"])), regression.z)
            yield Estimate(STFit(self, posterior, problem), warnings)

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> STFit:
        return STFit(self, posterior, self._problem(sample))

    def mixing_failures(self, posterior: xr.Dataset, summary: pd.DataFrame) -> list[str]:
        return super().mixing_failures(posterior, summary) + several_modes(posterior, summary)

    def law(self, draws: Draws, sample: Sample) -> RegimeLaw:
        values, name = self.transition.series(sample), self.transition.variable
        sd = values.std(ddof=1)
        return RegimeLaw(
            weights=self.transition.lag_weights(sample.memory) / sd,
            offset=-values.mean() / sd,
            z=np.append((values - values.mean()) / sd, np.full(sample.spare, np.nan)),
            memory=sample.memory,
            lags=self.lags,
            column=None if sample.delayed else sample.position(name),
            homoskedastic=not draws["psi"].any(),
            held=None,
        )

    @property
    def is_fully_described(self) -> bool:
        return super().is_fully_described and self.prior_covariance is None

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {name: _described(getattr(self, name)) for name in RANGES}
        settings["transition"] = dataclasses.asdict(self.transition)
        settings["prior_covariance"] = self.prior_covariance is not None
        return settings

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        saved: dict[str, Any] = {
            name: SavedPrior(settings[name]) for name in RANGES if isinstance(settings[name], dict)
        }
        covariance = _unsaved_covariance if settings["prior_covariance"] else None
        own: dict[str, Any] = {
            "transition": Transition(**settings["transition"]),
            "prior_covariance": covariance,
        }
        return cls(**settings | own | saved)


def _described(choice: Any) -> Any:
    return choice if isinstance(choice, float | None) else describe(choice)


def _checked_signs(signs: object) -> dict[str, dict[str, int]]:
    if not isinstance(signs, Mapping) or not all(isinstance(s, Mapping) for s in signs.values()):
        raise InputError(f"`signs` must be like {{'mp': {{'FEDFUNDS': '+'}}}}, not {signs!r}.")
    read = {str(shock): read_signs(by_variable) for shock, by_variable in signs.items()}
    if not all(all(by_variable.values()) for by_variable in read.values()):
        raise InputError("`signs` takes '+' and '-'. A zero has no chance under this prior.")
    return read


def _unsaved_covariance(gamma: Array, minnesota: Array) -> Array:
    raise InputError("This model's `prior_covariance` was code, which is never saved.")

"""The GP-VAR as users specify it."""

import dataclasses
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample, estimation_sample
from nlmacro.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_seed,
)
from nlmacro.models.design import Scaling
from nlmacro.models.gp import problem, validation
from nlmacro.models.gp.fit import GPFit
from nlmacro.models.gp.grids import KAPPA_GRID, KERNELS, XI_GRID, Grids, checked_grid
from nlmacro.models.gp.law import GPLaw, structural_errors
from nlmacro.models.priors import Priors, SavedPrior
from nlmacro.models.triangular import RANGES, errors_log_prior, log_variances, volatility_prior
from nlmacro.models.var import Estimator, as_posterior
from nlmacro.sampling.runner import Draws, Schedule

PARAMETERS = ["kappa", "xi", *RANGES]


@dataclasses.dataclass(frozen=True, repr=False)
class GPVAR(Estimator):
    """A VAR whose equations are Gaussian processes (Hauzenberger, Huber, Marcellino and Petz).

    Args:
        lags: The lag order.
        volatility: "stochastic" gives each shock an AR(1) log-variance; "constant" does not.
        linear_mean: Whether each equation also has a linear term in its own first lag, centred on
            a random walk. Use it for persistent series.
        kappa_grid: The inverse length scales, as multiples of the median heuristic. By default 32,
            from 0.1 to 2.
        xi_grid: The variances of a function, as multiples of its shock's. By default 32, from 0.04
            to 4.
        kappa_tightness: The mean of the Gamma prior on kappa itself, not on its multiple.
        xi_tightness: The same for xi. `cross_validate` chooses both.
        priors: NumPyro distributions in place of the usual priors of "kappa", "xi",
            "volatility_level", "volatility_persistence" or "volatility_variance". The level is
            that of the standardised series, so 0 is a shock as large as the series' own spread.
    """

    lags: int = 5
    volatility: str = "stochastic"
    _: dataclasses.KW_ONLY
    linear_mean: bool = False
    kappa_grid: Sequence[float] = KAPPA_GRID
    xi_grid: Sequence[float] = XI_GRID
    kappa_tightness: float = 0.1
    xi_tightness: float = 1.0
    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    _fit_class: ClassVar = GPFit

    def __post_init__(self) -> None:
        check_choice("volatility", self.volatility, ["stochastic", "constant"])
        checked: dict[str, Any] = {
            "lags": check_count("lags", self.lags),
            "linear_mean": check_flag("linear_mean", self.linear_mean),
            "kappa_grid": checked_grid("kappa_grid", self.kappa_grid, KAPPA_GRID),
            "xi_grid": checked_grid("xi_grid", self.xi_grid, XI_GRID),
            "priors": Priors(self.priors, PARAMETERS[: None if self._stochastic else 3]),
        }
        for name in ("kappa_tightness", "xi_tightness"):
            checked[name] = check_positive(name, getattr(self, name))
            has_prior = name.removesuffix("_tightness") in checked["priors"]
            if has_prior and checked[name] != getattr(GPVAR, name):
                raise InputError(f"`{name}` has no effect beside your own prior. Drop one.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def cross_validate(
        self,
        y: pd.DataFrame,
        exog: pd.DataFrame | pd.Series | None = None,
        *,
        kappa_tightness: Sequence[float] = (0.01, 0.1, 1.0),
        xi_tightness: Sequence[float] = (0.1, 1.0, 10.0),
        folds: int = 3,
        draws: int = 300,
        warmup: int = 300,
        seed: int = 0,
        progress: bool = True,
    ) -> validation.CrossValidation:
        """Choose the tightness of the kernels' priors by one-step forecasts out of sample.

        The last third of the sample is cut into `folds` blocks. Each is forecast by one chain that
        was fitted to a rolling window before it, for every pair of candidates.
        """
        sample = estimation_sample(y, exog, self.lags)
        sizes = check_count("draws", draws), check_count("warmup", warmup, 0)
        schedule = Schedule(*sizes, thin=1, chains=1, seed=check_seed(seed))
        candidates = {"kappa_tightness": kappa_tightness, "xi_tightness": xi_tightness}
        return validation.cross_validate(self, sample, candidates, folds, schedule, progress)

    def log_density(
        self, y: pd.DataFrame, exog: pd.DataFrame | pd.Series | None = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        """The log of likelihood times prior, as a pure JAX function of the parameters.

        The function takes one draw of `fit.posterior`. The Gaussian processes are integrated out,
        and `kappa` and `xi` have their priors' densities, also off the grid. It runs in the
        caller's precision: use it under `jax.enable_x64()`.
        """
        sample = estimation_sample(y, exog, self.lags)
        problem.equations_at_once(len(sample.y), len(sample.variables))
        grids, prior = self._grids(sample), volatility_prior(self.priors)
        n, x_centre, y_centre = len(sample.variables), sample.x.mean(0), sample.y.mean(0)
        distances = np.array([[grids.distance(j, name) for name in KERNELS] for j in range(n)])
        present, distances = np.isfinite(distances[..., :1, :1]), np.nan_to_num(distances, posinf=0)

        def log_likelihood(equation: tuple[Array, ...]) -> Array:
            total, kappa, xi, distance = equation
            kernels = xi * jnp.exp(-kappa / 2 * distance)
            covariance = kernels.sum(axis=0) + jnp.eye(len(total))
            return jnp.asarray(multivariate_normal.logpdf(total, 0 * total, covariance))

        def log_density(params: Mapping[str, ArrayLike]) -> Array:
            draw = {name: jnp.asarray(params[name]) for name in self._free_parameters}
            draw["contemporaneous"] = jnp.tril(draw["contemporaneous"], -1)
            if self.linear_mean:
                draw["linear_mean"] = problem.lag_matrix(draw, sample)
            log_sd = log_variances(draw, len(sample.y)) / 2
            errors = structural_errors(draw, jnp.asarray(sample.x), jnp.asarray(sample.y))
            kappa, xi = (draw[name][..., None, None] for name in ("kappa", "xi"))
            equations = (errors * jnp.exp(-log_sd)).T, kappa, xi * present, distances
            total = jax.lax.map(log_likelihood, equations).sum() - log_sd.sum()
            constant = structural_errors(draw, x_centre[None], y_centre[None])
            total += norm.logpdf(constant, 0, problem.CONSTANT_SD * sample.y.std(axis=0)).sum()
            if self.linear_mean:
                total += norm.logpdf(draw["own_lag"], 1, problem.OWN_LAG_SD).sum()
            total += sum(grids.priors[name].log_prob(draw[name]).sum() for name in ("kappa", "xi"))
            return total + errors_log_prior(draw, prior, sample.y)

        return log_density

    def __repr__(self) -> str:
        usual, parts = GPVAR(), []
        for name, value in vars(self).items():
            if name in ("lags", "volatility") or value != getattr(usual, name):
                long = isinstance(value, tuple) and len(value) > 4
                text = f"<{len(value)} from {value[0]:g} to {value[-1]:g}>" if long else repr(value)
                parts.append(f"{name}={text}")
        return f"GPVAR({', '.join(parts)})"

    @property
    def _stochastic(self) -> bool:
        return self.volatility == "stochastic"

    @property
    def _free_parameters(self) -> list[str]:
        scales = [f"contemporaneous{part}" for part in ("", "_global_scale", "_local_scale")]
        moving = ["log_variance", *PARAMETERS[3:]] * self._stochastic
        return ["intercept", *scales, *PARAMETERS[:3], *moving, *["own_lag"] * self.linear_mean]

    def _bytes(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        """The kernels have a check of their own, which comes first for its better advice."""
        problem.equations_at_once(rows, len(self.kappa_grid))
        return 40 * n**2 + 8 * rows * n * self._stochastic, 40 * rows * regressors + 10**6

    def _grids(self, sample: Sample) -> Grids:
        from numpyro.distributions import Gamma

        tightness = {"kappa": self.kappa_tightness, "xi": self.xi_tightness}
        usual = {name: Gamma(0.5, 0.5 / mean) for name, mean in tightness.items()}
        priors = ChainMap[str, Any](self.priors, usual)  # type: ignore[arg-type]
        inputs = Scaling.by_moments(sample.x, sample.y).standardise_x(sample.x)
        return Grids(inputs, self.lags, sample.y.shape[1], self.kappa_grid, self.xi_grid, priors)

    def _sample_posterior(self, sample: Sample, schedule: Schedule, progress: bool) -> GPFit:
        priors = self._grids(sample), volatility_prior(self.priors)
        options = self._stochastic, self.linear_mean
        variables = problem.sample_equations(sample, *priors, *options, schedule, progress)
        return GPFit(self, sample, as_posterior(variables, schedule))

    def _estimate(self, sample: Sample, schedule: Schedule, progress: bool) -> GPFit:
        fit = self._sample_posterior(sample, schedule, progress)
        fit._diagnose()
        fit._doubt_edges()
        return fit

    def _parameters(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in (*PARAMETERS, "own_lag")]

    def _law(self, draws: Draws, sample: Sample) -> GPLaw:
        scaling, steady = Scaling.by_moments(sample.x, sample.y), not self._stochastic
        x, y = sample.padded(sample.x), sample.padded(sample.y)
        return GPLaw(memory=self.lags, steady=steady, x=x, y=y, used=sample.used, scaling=scaling)

    def _description(self) -> dict[str, Any]:
        priors = Priors(self.priors, PARAMETERS).describe()
        return {"name": "GPVAR", "settings": vars(self) | {"priors": priors}}

    @classmethod
    def _restore(cls, settings: dict[str, Any]) -> "GPVAR":
        priors = {name: SavedPrior(prior) for name, prior in settings["priors"].items()}
        settings = settings | {"priors": priors}
        return cls(**settings)

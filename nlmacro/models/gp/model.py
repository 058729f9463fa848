"""The GP-VAR as users specify it."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample, estimable
from nlmacro.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_seed,
)
from nlmacro.models.blocks import checked_block, may_enter
from nlmacro.models.design import Variables
from nlmacro.models.errors.triangular import RANGES, volatility_prior
from nlmacro.models.gp import scaled, unscaled, validation
from nlmacro.models.gp.approximation import rank_errors, rank_warnings
from nlmacro.models.gp.density import log_density_of
from nlmacro.models.gp.fit import GPFit, edge_warnings
from nlmacro.models.gp.grids import GRIDS, Grids, checked_grid
from nlmacro.models.gp.law import WELL_CONDITIONED, GPLaw
from nlmacro.models.minnesota import Minnesota
from nlmacro.models.priors import Priors, SavedPrior
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.gaussian_process import FLOAT32_RATIO
from nlmacro.models.terms.linear_prior import checked_prior, shrinkage_prior
from nlmacro.models.var import VAR, Estimate, as_posterior
from nlmacro.runtime.runner import Schedule
from nlmacro.runtime.stepping import Draws

PARAMETERS = ["kappa", "xi", *RANGES]
LONG_SAMPLE, USUAL_RANK = 400, 64


@dataclasses.dataclass(frozen=True, repr=False)
class GPVAR(VAR[GPFit]):
    """A VAR whose equations are Gaussian processes (Hauzenberger, Huber, Marcellino and Petz).

    With `linear="minnesota"`, which we recommend, they only add what a linear VAR misses. Without
    `linear` this is the paper's model, which understates the responses of persistent series.

    Args:
        lags: The lag order.
        volatility: "stochastic" gives each shock an AR(1) log-variance; "constant" does not.
        linear: The prior of linear terms in all lags, "minnesota", "horseshoe" or a `Minnesota`,
            as in `BVAR`. It makes `scaled=False` and `grids="wide"` the defaults.
        scaled: Whether the volatility multiplies the functions too, as in the paper.
        grids: The defaults of the two grids: the "paper"'s, or "wide" logarithmic ones.
        linear_mean: Whether each equation has a linear term in its own first lag alone, centred on
            a random walk, as in the paper's footnote 4.
        kappa_grid: The inverse length scales, as multiples of the median heuristic. The paper's
            run from 0.1 to 2, and the wide ones from 0.003 to 6.
        xi_grid: The variances of a function: from 0.04 to 4, or from 0.000001 to 1,000. They are
            multiples of the shock's variance if `scaled`. Otherwise they are multiples of the
            series' variance, or beside linear terms of that of its autoregression's errors.
        kappa_tightness: The mean of the Gamma prior on kappa itself, not on its multiple. By
            default 0.1, or with wide grids the square of the median heuristic.
        xi_tightness: The same for xi. `cross_validate` chooses both.
        priors: NumPyro distributions in place of the usual priors of "kappa", "xi",
            "volatility_level", "volatility_persistence" or "volatility_variance". The level is
            that of the standardised series, so 0 is a shock as large as the series' own spread.
        exog_lags: So many lags of each exogenous series are regressors too.
        rank: How many of each kernel's leading modes the sampler keeps. By default all up to 400
            rows, and 64 beyond. `fit` measures the error, and warns if it matters.
        exogenous_block: Series that feel only each other's lags. They must be the first columns.

    Examples:
        >>> model = nm.GPVAR(lags=5, linear="minnesota")
        >>> model.scaled
        False
    """

    lags: int = 5
    volatility: str = "stochastic"
    _: dataclasses.KW_ONLY
    linear: str | Minnesota | None = None
    scaled: Any = None
    grids: Any = None
    linear_mean: bool = False
    kappa_grid: Any = None
    xi_grid: Any = None
    kappa_tightness: float | None = None
    xi_tightness: float = 1.0
    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    exog_lags: int = 0
    rank: int | None = None
    exogenous_block: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("volatility", self.volatility, ["stochastic", "constant"])
        if self.linear is not None:
            object.__setattr__(self, "linear", checked_prior("linear", self.linear))
        grids = ("wide" if self.linear else "paper") if self.grids is None else self.grids
        check_choice("grids", grids, GRIDS)
        usual: dict[str, Any] = GRIDS[grids] | {"xi_tightness": GPVAR.xi_tightness}
        checked: dict[str, Any] = {
            "scaled": not self.linear if self.scaled is None else check_flag("scaled", self.scaled),
            "grids": grids,
            "exogenous_block": checked_block(self.exogenous_block),
            "linear_mean": check_flag("linear_mean", self.linear_mean),
            "kappa_grid": checked_grid("kappa_grid", self.kappa_grid, usual["kappa_grid"]),
            "xi_grid": checked_grid("xi_grid", self.xi_grid, usual["xi_grid"]),
            "priors": Priors(self.priors, PARAMETERS[: None if self._stochastic else 3]),
        }
        if self.rank is not None:
            checked["rank"] = check_count("rank", self.rank)
        if self.linear and checked["scaled"]:
            raise InputError("Beside `linear`, the functions cannot be `scaled`. Drop either.")
        if self.linear and self.linear_mean:
            raise InputError("`linear` already has the own first lag. Drop `linear_mean`.")
        for name in ("kappa_tightness", "xi_tightness"):
            given, has_prior = getattr(self, name), name.split("_")[0] in checked["priors"]
            checked[name] = usual[name] if given is None else check_positive(name, given)
            if has_prior and checked[name] != usual[name]:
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

        Returns:
            A `CrossValidation`, with the best model and every candidate's score.

        Examples:
            >>> chosen = nm.GPVAR(1).cross_validate(y, kappa_tightness=[0.1])
            >>> chosen.scores.shape
            (3, 2)
        """
        sample = estimable(self.sample_of(y, exog))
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

        Returns:
            A function from one draw to a number.

        Examples:
            >>> gp = nm.GPVAR(1, linear="minnesota").fit(y, until_converged=True)
            >>> draw = {name: values.to_numpy()[0, 0] for name, values in gp.posterior.items()}
            >>> with jax.enable_x64():
            ...     value = gp.model.log_density(y)(draw)
        """
        sample = estimable(self.sample_of(y, exog))
        scaled.equations_at_once(len(sample.y), len(sample.variables))
        given = self._grids(sample), self._units(sample), self.linear, self.linear_mean
        return log_density_of(sample, *given)

    def __repr__(self) -> str:
        plain, usual, parts = GPVAR(linear=self.linear), GPVAR(grids=self.grids), []
        for name, value in vars(self).items():
            default = getattr(plain if name in ("scaled", "grids") else usual, name)
            if name in ("lags", "volatility") or value != default:
                long = isinstance(value, tuple) and len(value) > 4
                text = f"<{len(value)} from {value[0]:g} to {value[-1]:g}>" if long else repr(value)
                parts.append(f"{name}={text}")
        return f"GPVAR({', '.join(parts)})"

    @property
    def _stochastic(self) -> bool:
        return self.volatility == "stochastic"

    @property
    def convergence_advice(self) -> str:
        if self.linear:
            return ""
        return "This form mixes slowly on persistent series: set linear='minnesota'."

    def bytes_needed(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        """The kernels have a check of their own, which comes first for its better advice."""
        scaled.equations_at_once(rows, len(self.kappa_grid), self._rank(rows))
        paths, slopes = self._stochastic + (not self.scaled), regressors * bool(self.linear)
        return 40 * n * (n + slopes) + 8 * rows * n * paths, 40 * rows * regressors + 10**6

    def _grids(self, sample: Sample) -> Grids:
        tightness = {"kappa": self.kappa_tightness, "xi": self.xi_tightness}
        shape = Standardised(sample).x, self.lags, sample.y.shape[1]
        limits = self._rank(len(sample.y)), may_enter(sample, self.exogenous_block)
        return Grids(*shape, self.kappa_grid, self.xi_grid, self.priors, tightness, *limits)

    def check_sample(self, sample: Sample) -> None:
        allowed, block = may_enter(sample, self.exogenous_block), self.exogenous_block
        if set(sample.variables[: len(block)]) != set(block):
            raise InputError(
                "A GP-VAR's `exogenous_block` must be the first columns of `y`, since each "
                "equation holds the same period's values of the columns before it."
            )
        if self.linear:
            shrinkage_prior(self.linear, Standardised(sample), allowed)

    def _rank(self, rows: int) -> int | None:
        rank = self.rank or (USUAL_RANK if rows > LONG_SAMPLE else rows)
        return rank if rank < rows else None

    def _units(self, sample: Sample) -> np.ndarray | None:
        """What multiplies each equation's functions, in the data's units, if not the volatility."""
        if self.scaled:
            return None
        units = unscaled.function_units(Standardised(sample), bool(self.linear or self.linear_mean))
        return np.asarray(units * sample.y.std(axis=0))

    def estimates(
        self, sample: Sample, schedule: Schedule, progress: bool
    ) -> Iterator[Estimate[GPFit]]:
        grids, has_linear = self._grids(sample), bool(self.linear or self.linear_mean)

        def estimate(now: Schedule, variables: Variables) -> Estimate[GPFit]:
            fit = self.make_fit(sample, as_posterior(variables, now))
            found = edge_warnings(fit.posterior, grids, has_linear)
            return Estimate(fit, found, lambda: measure_rank(fit.posterior))

        def measure_rank(posterior: xr.Dataset) -> list[str]:
            if not grids.rank:
                return []
            errors = rank_errors(posterior, sample, grids, grids.rank, self._units(sample))
            posterior.attrs["rank_error"] = float(errors.max())
            return rank_warnings(errors, sample, grids.rank)

        given = grids, volatility_prior(self.priors), self._stochastic
        if self.scaled:
            rounds = scaled.sample_equations(sample, *given, self.linear_mean, schedule, progress)
        else:
            equations = unscaled.Equations(
                Standardised(sample), *given, self.linear, self.linear_mean
            )
            rounds = equations.sample(schedule, progress)
        return map(estimate, schedule.rounds(), rounds)

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> GPFit:
        return GPFit(self, sample, posterior, self._grids(sample))

    def parameters(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in (*PARAMETERS, "own_lag")]

    def law(self, draws: Draws, sample: Sample) -> GPLaw:
        units, largest = self._units(sample), draws["xi"].max()
        if units is not None:
            paths = draws.get("log_variance", draws["volatility_level"][:, None])
            least = np.exp(paths.min(axis=1), dtype=float)
            largest = np.max(draws["xi"].max(axis=-1) * units**2 / least)
        return GPLaw(
            memory=self.lags,
            homoskedastic=not self._stochastic,
            x=sample.padded(sample.x),
            y=sample.padded(sample.y),
            used=sample.used,
            scaling=Standardised(sample).scaling,
            units=units,
            allowed=may_enter(sample, self.exogenous_block),
            dtype="float32" if largest <= FLOAT32_RATIO else "float64",
            well_conditioned=bool(largest <= WELL_CONDITIONED),
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"priors": Priors(self.priors, PARAMETERS).describe()}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        priors = {name: SavedPrior(prior) for name, prior in settings["priors"].items()}
        return super().restore(settings | {"priors": priors})

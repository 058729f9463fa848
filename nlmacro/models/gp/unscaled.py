"""The GP-VAR whose functions do not scale with the volatility.

    y_j = c + q'(earlier series) + b'x + f + g + exp(h / 2) e

Equations are independent, and each is a Gaussian-process term with stochastic errors.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from nlmacro.models import gibbs
from nlmacro.models.design import Variables
from nlmacro.models.errors.stochastic import StochasticErrors
from nlmacro.models.errors.triangular import RANGES, error_variables
from nlmacro.models.gp import scaled
from nlmacro.models.gp.grids import KERNELS, Grids
from nlmacro.models.standardised import Standardised, dispersal
from nlmacro.models.terms.correlations import LowRank, Whole
from nlmacro.models.terms.gaussian_process import GaussianProcess, Kernels
from nlmacro.models.terms.linear import Linear
from nlmacro.models.terms.linear_prior import (
    Prior,
    learnt_scales,
    log_lags,
    scale_variables,
    shrinkage_prior,
)
from nlmacro.runtime.runner import Schedule, run_blocks
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.coefficients import Shrinkage
from nlmacro.sampling.volatility import VolatilityPrior

# Beside the kernels' factorisations, another draw of the linear mean costs little.
LINEAR_REPEATS = 2


@dataclasses.dataclass(frozen=True)
class Equations:
    """All have the columns of `x`, a constant and every series, and so share compiled code."""

    data: Standardised
    grids: Grids
    volatility_prior: VolatilityPrior
    stochastic: bool
    linear: Prior | None
    linear_mean: bool

    def sample(self, schedule: Schedule, progress: bool) -> Iterator[Variables]:
        def build(number: int) -> tuple[list[gibbs.State], gibbs.Parts]:
            parts, chains = self.parts(number), range(schedule.chains)
            return [parts.start(dispersal(schedule.seed, at, number)) for at in chains], parts

        periods, n = self.data.y.shape
        at_once = scaled.equations_at_once(periods, len(self.grids.kappa), self.grids.rank)
        rounds = run_blocks(gibbs.SAMPLER, build, n, schedule, progress, at_once)
        return map(self._variables, rounds)

    def parts(self, number: int) -> gibbs.Parts:
        data, sample = self.data, self.data.sample
        earlier = data.y - self._persistence * data.unit_root * data.x[:, : data.y.shape[1]]
        x = sample.padded(np.column_stack([self._regressors, np.ones(len(earlier)), earlier]))
        lags = log_lags(self.linear, data) if self.linear else None
        lags = None if lags is None else np.pad(lags, (0, data.y.shape[1]))
        prior, is_sparse = self._shrinkage(number), self.linear == "horseshoe"
        mean = Linear(x, prior, is_sparse, LINEAR_REPEATS, log_lags=lags)
        distances = np.array([self.grids.distance(number, name) for name in KERNELS])
        kappa, xi, log_prior = map(np.array, zip(*map(self.grids.table, distances), strict=True))
        given, rank = (distances, kappa, sample.spare), self.grids.rank
        correlations = Whole.of(*given) if rank is None else LowRank.of(*given, rank)
        kernels = Kernels(kappa, xi, log_prior, correlations)
        unit = function_units(data, bool(self.linear or self.linear_mean))[number]
        own = slice(number, number + 1)
        errors = StochasticErrors(
            self.volatility_prior, data.surprise_sd[own], sample.used, self.stochastic
        )
        return gibbs.Parts(
            sample.padded(data.y[:, own]),
            (GaussianProcess(kernels, unit, mean),),
            errors,
            data.linear_basis,
        )

    @property
    def _regressors(self) -> np.ndarray:
        first_lags = self.data.y.shape[1] * self.linear_mean
        return self.data.x if self.linear else self.data.x[:, :first_lags]

    @property
    def _persistence(self) -> np.ndarray:
        """Beside linear lags, earlier series enter less their own autoregression."""
        return scaled.persistence(self.data.sample) * bool(self.linear or self.linear_mean)

    def _shrinkage(self, number: int) -> Shrinkage:
        n, row = self.data.y.shape[1], slice(number, number + 1)
        if self.linear:
            mean, base_sd, groups, has_local, _ = shrinkage_prior(
                self.linear, self.data, self.grids.allowed
            )
        else:
            mean = np.pad(np.diag(self.data.unit_root)[:, : n * self.linear_mean], ((0, 0), (0, 1)))
            base_sd = np.column_stack(
                [scaled.OWN_LAG_SD * mean[:, :-1], np.full(n, scaled.CONSTANT_SD)]
            )
            groups, has_local = np.zeros((0, *mean.shape), bool), None
        width, series = mean.shape[1], ((0, 0), (0, n))
        earlier = np.append(np.zeros(width, bool), np.arange(n) < number)[None]
        return Shrinkage(
            np.pad(mean[row], series),
            np.pad(base_sd[row], series) + earlier,
            np.vstack([np.pad(groups[:, row], ((0, 0), *series)), earlier[None]]),
            earlier if has_local is None else earlier | np.pad(has_local[row], series),
        )

    def _variables(self, draws: Draws) -> Variables:
        """From records (chain, draw, equation, ...) of one-equation models."""
        sample, scaling, (periods, n) = self.data.sample, self.data.scaling, self.data.y.shape
        values, local = draws["coefficients"][:, :, :, 0], draws["local_scale"][:, :, :, 0]
        errors = {
            name: draws[name][:, :, :, 0] for name in ("log_variance", *RANGES) if name in draws
        }
        errors["contemporaneous"] = values[..., -n:].copy()
        errors["contemporaneous_local_scale"] = local[..., -n:].copy()
        errors["contemporaneous_global_scale"] = draws["overall_scale"][..., -1]
        variables = error_variables(errors, scaling.y_scale, periods)
        contemporaneous, width = variables["contemporaneous"][1], self._regressors.shape[1]

        slopes = values[..., :width] * np.outer(scaling.y_scale, 1 / scaling.x_scale[:width])
        slopes[..., :n] -= (contemporaneous * self._persistence)[..., :width]
        if self.linear_mean:
            variables["own_lag"] = ("variable",), np.diagonal(slopes, 0, -2, -1).copy()
            variables["linear_mean"] = ("variable", "variable_2"), slopes
        if self.linear:
            variables["coefficients"] = ("variable", "regressor"), slopes
            scales, own = learnt_scales(self.linear), draws | {"local_scale": local}
            variables |= scale_variables(scales, own, len(sample.lag_names), ("variable",))
            variables["nonlinear_share"] = ("variable",), draws["nonlinear_share"][..., 0]
        intercept = scaling.restore_y(values[..., width]) - contemporaneous @ scaling.y_centre
        shocks = draws["residual"][..., 0] * scaling.y_scale[:, None].astype(np.float32)
        return {
            "intercept": (("variable",), intercept - slopes @ scaling.x_centre[:width]),
            **{name: (("variable", "kernel"), draws[name]) for name in ("kappa", "xi")},
            **variables,
            "shock": (("time", "variable"), shocks.swapaxes(2, 3)),
        }


def function_units(data: Standardised, beside_linear: bool) -> np.ndarray:
    """The standard deviation of each equation's functions at a xi of one. Saved fits depend on it.

    Beside linear lags they need only be as large as the series' surprises.
    """
    return data.surprise_sd if beside_linear else np.ones(data.y.shape[1])

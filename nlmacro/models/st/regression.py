"""From a sample to the sampler's design and priors, and from its draws back to the user's units."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, unknown
from nlmacro.models.design import Scaling, Variables
from nlmacro.models.minnesota import autoregression_sds, random_walk_mean
from nlmacro.models.st.conjugate import SPARE_DEGREES, Design
from nlmacro.models.st.restrictions import Restrictions
from nlmacro.models.st.sampler import PointPrior
from nlmacro.sampling.priors import ScalarPrior

RANGES = {"gamma": (0.0, np.inf), "c": (-np.inf, np.inf), "psi": (-np.inf, np.inf)}
# Of the constant and of a standardised exogenous regressor, in standard deviations of the error.
AVERAGE_SD, GAP_SD = 10.0, 1.0
# The prior on c ends at the outer quantiles of z, and has 95% of its mass between the inner ones.
C_QUANTILES, C_MASS = (0.05, 0.15, 0.5, 0.85, 0.95), 0.95


@dataclasses.dataclass(frozen=True)
class Regression:
    """The series, regressors and transition variable of a sample."""

    sample: Sample
    lags: int
    transition: np.ndarray

    @property
    def exog(self) -> list[str]:
        return [str(name) for name in self.sample.exog if name not in self.sample.delayed]

    @property
    def names(self) -> list[str]:
        return [*self.sample.lag_names[: self.lagged], *self.exog]

    @property
    def lagged(self) -> int:
        return self.lags * len(self.sample.variables)

    @cached_property
    def x(self) -> np.ndarray:
        inputs = self.sample.exog[self.exog].to_numpy()[self.sample.rows]
        return np.hstack([self.sample.x[:, : self.lagged], inputs])

    @property
    def z(self) -> np.ndarray:
        return (self.transition - self.transition.mean()) / self.transition.std(ddof=1)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.by_moments(self.x, self.sample.y)

    @property
    def log_units(self) -> float:
        """Turns a log-density of the standardised series into one of the series."""
        return -len(self.x) * float(np.log(self.scaling.y_scale).sum())

    def design(self, tightness: float, spread: float, own_covariance: Callable | None) -> Design:
        scaling, n = self.scaling, len(self.sample.variables)
        x, y = scaling.standardise_x(self.x), scaling.standardise_y(self.sample.y)
        lagged, x = x[:, : self.lagged], np.column_stack([x, np.ones(len(x))])
        error_sd, rest = autoregression_sds(lagged, y), (0, x.shape[1] - self.lagged)
        mean = random_walk_mean(lagged, y, scaling.x_scale[:n] / scaling.y_scale)
        sd = tightness / np.outer(np.arange(1, self.lags + 1), error_sd).ravel()
        table = np.hstack([x, y - lagged @ mean.T])
        arrays: list[Any] = [
            self.sample.padded(table) * self.sample.used[:, None],
            table.T @ table,
            self.sample.padded(self.z),
            self.sample.used,
            np.pad(mean, ((0, 0), rest)),
            np.pad(sd, rest, constant_values=AVERAGE_SD),
            np.pad(sd, rest, constant_values=GAP_SD),
            np.array(spread),
            (SPARE_DEGREES - 1) * error_sd**2,
        ]
        return Design(*arrays, own_covariance)  # type: ignore[call-arg]

    def restrictions(
        self, signs: Mapping[str, Mapping[str, int]], stable: bool
    ) -> Restrictions | None:
        if not (signs or stable):
            return None
        table: Any = np.zeros((len(self.sample.variables), len(self.names) + 1))
        for shock, by_variable in signs.items():
            if shock not in self.exog:
                raise unknown("exogenous regressor in `signs`", shock, self.exog)
            for variable, sign in by_variable.items():
                table[self.sample.position(variable), self.lagged + self.exog.index(shock)] = sign
        units = np.tile(self.scaling.y_scale, self.lags) / self.scaling.x_scale[: self.lagged]
        return Restrictions(table, units, stable)

    def variables(self, coefficients: np.ndarray, covariance: np.ndarray) -> Variables:
        """Standardised draws, in the user's units."""
        intercept, slopes = self.scaling.restore_regression(coefficients)
        units = np.outer(self.scaling.y_scale, self.scaling.y_scale)
        return {
            "intercept": (("regime", "variable"), intercept),
            "coefficients": (("regime", "variable", "regressor"), slopes),
            "covariance": (("variable", "variable_2"), covariance * units),
        }


def point_prior(given: Mapping[str, Any], z: np.ndarray) -> PointPrior:
    """`given` has a number, a NumPyro distribution or None for each parameter."""
    import numpyro.distributions as dist

    usual = {"gamma": dist.LogNormal(np.log(3), 1.0), "psi": dist.Normal(0.0, 1.5)}
    parts: list[Any] = []
    for name, bounds in RANGES.items():
        if isinstance(choice := given[name], float):
            parts.append(np.array(choice))
            continue
        choice = choice or usual.get(name) or threshold_prior(z)
        parts.append(ScalarPrior.of(choice, *bounds))
        if np.isnan(parts[-1].centre):
            raise InputError(f"The prior of {name!r} has no mass where that parameter can lie.")
    return PointPrior(tuple(parts))


def threshold_prior(z: np.ndarray) -> Any:
    """The truncated normal of section B. It is uniform if ties in z leave none to calibrate."""
    import numpyro.distributions as dist
    from scipy.optimize import brentq
    from scipy.special import ndtr

    low, inner_low, median, inner_high, high = edges = np.quantile(z, C_QUANTILES).tolist()

    def excess(log_sd: float) -> float:
        below = ndtr((np.array(edges) - median) / np.exp(log_sd))
        return float((below[3] - below[1]) / (below[4] - below[0]) - C_MASS)

    if not inner_low < median < inner_high:
        return dist.Uniform(float(z.min()), float(z.max()))
    if excess(5.0) >= 0:
        return dist.Uniform(low, high)
    return dist.TruncatedNormal(median, np.exp(brentq(excess, -40, 5)), low=low, high=high)

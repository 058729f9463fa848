"""A sample in the units in which the terms and error models are sampled."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from nlmacro.data.sample import Sample
from nlmacro.models.design import Scaling
from nlmacro.models.minnesota import robust_autoregression_sds

Disperse = Callable[..., np.ndarray]
"""`disperse(*shape)`: factors on the scales that a chain starts from."""


@dataclasses.dataclass(frozen=True)
class Standardised:
    """Series and regressors with mean zero and variance one, without padding."""

    sample: Sample

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.by_moments(self.sample.x, self.sample.y)

    @cached_property
    def y(self) -> np.ndarray:
        return np.asarray(self.scaling.standardise_y(self.sample.y))

    @cached_property
    def x(self) -> np.ndarray:
        return np.asarray(self.scaling.standardise_x(self.sample.x))

    @property
    def lagged(self) -> np.ndarray:
        """The regressors without the exogenous ones."""
        return self.x[:, : len(self.sample.lag_names)]

    @property
    def unit_root(self) -> np.ndarray:
        """The first-lag coefficient of each series' random walk."""
        return np.asarray(self.scaling.x_scale[: self.y.shape[1]] / self.scaling.y_scale)

    @property
    def lag_units(self) -> np.ndarray:
        """Turns standardised coefficients into those of lags in their series' own scale."""
        lagged = self.scaling.x_scale[: self.lagged.shape[1]]
        return np.asarray(np.tile(self.scaling.y_scale, self.sample.memory) / lagged)

    @cached_property
    def surprise_sd(self) -> np.ndarray:
        """The size of each series' error in an ordinary period, given only its own lags."""
        return robust_autoregression_sds(self.lagged, self.y)

    @cached_property
    def linear_basis(self) -> np.ndarray:
        """Orthogonal columns, padded, for the linear functions of the regressors.

        Lines in too many regressors fit anything. So there are only as many lags as take a third
        of the rows, and at least the first.
        """
        (periods, n), exog = self.y.shape, self.x[:, self.lagged.shape[1] :]
        lagged = self.lagged[:, : n * max(periods // (3 * n), 1)]
        return self.sample.padded(orth(np.column_stack([np.ones(periods), lagged, exog])))


def dispersal(seed: int, chain: int, block: int = 0) -> Disperse:
    """Even chains start 1.6 to 4.5 times above the usual scales, and odd ones as far below."""
    rng = np.random.default_rng([seed, chain, block])
    return lambda *shape: np.asarray(np.exp((-1) ** chain * rng.uniform(0.5, 1.5, shape)))

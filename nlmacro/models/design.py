"""Regressors, and the change of units between the user and a sampler."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Posterior variables by name: their dimensions after (chain, draw), and their values."""


def regressors(
    history: Float[Array, "batch lags n"], exog: Float[Array, "batch exog"]
) -> Float[Array, "batch regressor"]:
    """The columns of `Sample.x`: every first lag, every second lag and so on, then `exog`."""
    return jnp.concatenate([history.reshape(len(history), -1), exog], axis=1)


class Scaling(NamedTuple):
    """Centres and scales of the regressors and series. Works on NumPy and JAX arrays alike."""

    x_centre: Any
    x_scale: Any
    y_centre: Any
    y_scale: Any

    @classmethod
    def by_moments(cls, x: np.ndarray, y: np.ndarray) -> Self:
        """To mean zero and variance one."""
        x_scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
        return cls(x.mean(axis=0), x_scale, y.mean(axis=0), y.std(axis=0))

    @classmethod
    def by_range(cls, x: np.ndarray, y: np.ndarray) -> Self:
        """To the interval from -0.5 to 0.5. Saved forests depend on this definition."""
        x_range, y_range = np.ptp(x, axis=0), np.ptp(y, axis=0)
        x_scale = np.where(x_range > 0, x_range, 1.0)
        return cls(x.min(axis=0) + x_range / 2, x_scale, y.min(axis=0) + y_range / 2, y_range)

    def standardise_x(self, x: Any) -> Any:
        return (x - self.x_centre) / self.x_scale

    def standardise_y(self, y: Any) -> Any:
        return (y - self.y_centre) / self.y_scale

    def restore_regression(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Intercepts and slopes, from standardised coefficients whose last is the constant's."""
        units = np.outer(self.y_scale, 1 / self.x_scale).astype(coefficients.dtype)
        slopes = coefficients[..., :-1] * units
        # From the slopes as they were rounded, and without a copy of them in float64.
        at_centre = np.einsum("...k,k->...", slopes, self.x_centre)
        return self.restore_y(coefficients[..., -1]) - at_centre, slopes

    def restore_y(self, y: Any) -> Any:
        return self.y_centre + self.y_scale * y

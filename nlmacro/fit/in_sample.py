"""What a posterior says of the periods that it was fitted on."""

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.results.arguments import in_sample
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.paths import error_factors, fitted_values


def fitted_means(posterior: Posterior, sample: Sample, rows: np.ndarray) -> np.ndarray:
    """(draw, row, variable)."""
    values = map_draws(fitted_values, posterior, in_sample(sample, rows))
    if len(undefined := np.argwhere(~np.isfinite(values))):
        _, row, at = undefined[0]
        period = sample.timeline.label(rows[row])
        raise InputError(f"The mean of {sample.variables[at]!r} is not finite in {period}.")
    return values


def first_fitted_values(posterior: Posterior, sample: Sample) -> np.ndarray | None:
    """Those of the first draw, by which `load` knows a user's function again."""
    if not len(sample.rows):
        return None
    return map_draws(fitted_values, posterior, in_sample(sample), count=1)[0]


def mean_covariance(posterior: Posterior, sample: Sample) -> xr.DataArray:
    factors, scales = map_draws(error_factors, posterior, in_sample(sample))
    squares = np.broadcast_to(scales**2, (*scales.shape[:2], factors.shape[-1]))
    total = sum(
        np.tensordot(squares[..., k], column[:, :, None] * column[:, None, :], (0, 0))
        for k, column in enumerate(np.moveaxis(factors, -1, 0))
    )
    time, names = sample.timeline.labels(sample.rows), sample.variables
    labels = {"time": time, "variable": names, "variable_2": names}
    return xr.DataArray(total / len(factors), labels, name="covariance")

"""Kernel densities of simulated paths."""

import numpy as np
import pandas as pd
import xarray as xr

GRID_POINTS = 256


def density_table(draws: xr.DataArray, bounds: xr.Dataset) -> pd.DataFrame:
    """Of one variable's (draw, time) values. A period whose value is fixed has no column.

    Periods can differ much in spread, so each has its own grid, and the rows are all of those.
    """
    curves = {
        period: _curve(sample, lower, upper)
        for period, sample, lower, upper in zip(
            draws.indexes["time"], draws.to_numpy().T, bounds["lower"], bounds["upper"], strict=True
        )
        if np.ptp(sample) > 1e-9 * np.abs(sample).max()
    }
    if not curves:
        return pd.DataFrame()
    grid = np.unique([points for points, _ in curves.values()])
    columns = {period: np.interp(grid, *curve) for period, curve in curves.items()}
    return pd.DataFrame(columns, pd.Index(grid, name="value")).rename_axis(columns="time")


def _curve(sample: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and their densities, which drop to zero just beyond both ends."""
    from scipy.stats import gaussian_kde

    lower, upper = float(lower), float(upper)
    low, first, third, high = np.quantile(sample, [0.001, 0.25, 0.75, 0.999])
    margin = 0.1 * (high - low)
    grid = np.linspace(max(low - margin, lower), min(high + margin, upper), GRID_POINTS)
    # Silverman's rule, on the quartiles where fat tails would inflate the standard deviation.
    spread = (third - first) / 1.34 / sample.std(ddof=1) or 1
    kernel = gaussian_kde(sample, 0.9 * min(spread, 1) * len(sample) ** -0.2)
    # What the kernel spills over a bound is mirrored back.
    mirrors = [2 * bound - grid for bound in (lower, upper) if np.isfinite(bound)]
    density = np.sum([kernel(points) for points in [grid, *mirrors]], axis=0)
    step = 1e-6 * (grid[1] - grid[0])
    return np.r_[grid[0] - step, grid, grid[-1] + step], np.pad(density, 1)

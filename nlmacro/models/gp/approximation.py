"""How far the low-rank kernels of a long sample are from the whole ones, in the fitted draws."""

import numpy as np
import xarray as xr
from scipy.linalg import solve

from nlmacro.data.sample import Sample
from nlmacro.errors import list_some
from nlmacro.models.gp.grids import KERNELS, Grids
from nlmacro.models.gp.kernels import mean_of_others
from nlmacro.models.gp.law import structural_errors
from nlmacro.models.gp.scaled import equations_at_once
from nlmacro.runtime.parallel import in_parallel
from nlmacro.sampling.spectra import leading_modes

# Each takes two factorisations of the whole kernels.
DRAWS = 4
LARGEST_ERROR = 0.15


def rank_errors(
    posterior: xr.Dataset, sample: Sample, grids: Grids, rank: int, units: np.ndarray | None
) -> np.ndarray:
    """By equation: the root mean square change in the functions' fitted values, in shocks' sds."""
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    places = np.divmod(np.linspace(0, chains * length - 1, DRAWS).astype(int), length)
    arrays = {str(name): values.to_numpy()[places] for name, values in posterior.items()}
    draws = [{name: values[at] for name, values in arrays.items()} for at in range(DRAWS)]

    def approximated(matrix: np.ndarray) -> np.ndarray:
        values, vectors = leading_modes(matrix, rank)
        rest = mean_of_others(matrix, values) if units is None else 0
        found = vectors.T * (values - rest) @ vectors
        np.fill_diagonal(found, np.diag(found) + rest if units is None else np.diag(matrix))
        return np.asarray(found)

    def of_equation(number: int) -> float:
        distances, squares = np.array([grids.distance(number, name) for name in KERNELS]), []
        for draw in draws:
            path = draw.get("log_variance", draw["volatility_level"][None])[: len(sample.y), number]
            sd = np.exp(path / 2) * np.ones(len(sample.y))
            total = np.asarray(structural_errors(draw, sample.x, sample.y))[:, number] / sd
            whole = np.exp(-draw["kappa"][number, :, None, None] / 2 * distances)
            sizes = 1 if units is None else np.outer(units[number] / sd, units[number] / sd)
            shocks = [
                solve(sizes * kernel + np.eye(len(sd)), total, assume_a="pos")
                for both in (whole, np.array(list(map(approximated, whole))))
                for kernel in [np.tensordot(draw["xi"][number], both, 1)]
            ]
            squares.append(np.mean((shocks[0] - shocks[1]) ** 2))
        return float(np.sqrt(np.mean(squares)))

    at_once = max(equations_at_once(len(sample.y), len(grids.kappa), rank) // 2, 1)
    return np.array(in_parallel(of_equation, range(len(sample.variables)), cores=at_once))


def rank_warnings(errors: np.ndarray, sample: Sample, rank: int) -> list[str]:
    if not len(names := sample.data.columns[errors > LARGEST_ERROR]):
        return []
    return [
        f"Keeping {rank} modes of each kernel moves the fitted values of "
        f"{list_some(map(repr, names))} by up to {errors.max():.2f} standard deviations of a "
        f"shock. Raise `rank`: {len(sample.y)} is exact."
    ]

"""What only a fitted GP-VAR can show."""

from typing import Any

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, list_some
from nlmacro.fit.fit import Fit
from nlmacro.fit.model import FittedModel
from nlmacro.models.gp.grids import GRIDS, KERNELS, Grids
from nlmacro.models.gp.kernel_parameters import GridPriors, KernelParameters, grid_shares
from nlmacro.models.gp.law import components
from nlmacro.results.arguments import in_sample
from nlmacro.results.trajectory import Trajectory
from nlmacro.simulation.draws import map_draws
from nlmacro.simulation.wrapped import unwrapped

COMPONENTS = ["own lags", "other lags", "same period"]
# A posterior sits on an edge if that has this share of the draws.
EDGE_SHARE = 0.5
REMEDIES = {
    ("xi", -1): "the functions would be larger. Extend `xi_grid`",
    ("xi", 0): "those lags hardly matter. To let them vanish, extend `xi_grid`",
    ("kappa", -1): "the functions would be rougher. Extend `kappa_grid`",
    ("kappa", 0): "the functions would be closer to linear. Extend `kappa_grid`",
}


class GPFit(Fit):
    """The fit of a `GPVAR`."""

    def __init__(
        self, model: FittedModel, sample: Sample, posterior: xr.Dataset, grids: Grids
    ) -> None:
        super().__init__(model, sample, posterior)
        self._grids = grids

    def components(self) -> Trajectory:
        """Each equation's mean as the sum of "own lags", "other lags" and "same period".

        The first holds the constant, the second has mean zero over the sample, and the third is
        the effect of the variables that come earlier. Linear lags count with their kind.

        Returns:
            A `Trajectory` with a dimension `component`.

        Examples:
            >>> gp = nm.GPVAR(1, linear="minnesota").fit(y, until_converged=True)
            >>> figure = gp.components().plot()
        """
        rows = self._sample.memory + np.arange(len(self._sample.rows))  # as the law counts them
        posterior = self._simulator._replace(law=unwrapped(self._simulator.law))
        values = map_draws(components, posterior, in_sample(self._sample, rows))
        return self._trajectory(values, "Components of the mean", component=COMPONENTS)

    def kernels(self) -> KernelParameters:
        """The draws of `kappa` and `xi`, beside their priors on the grid.

        Returns:
            `KernelParameters`.

        Examples:
            >>> gp = nm.GPVAR(1, linear="minnesota").fit(y, until_converged=True)
            >>> table = gp.kernels().quantiles()
        """
        return KernelParameters(*_draws_and_priors(self.posterior, self._grids))

    def _labels(self) -> dict[str, Any]:
        return super()._labels() | {"kernel": KERNELS}

    def _means(self, rows: np.ndarray) -> np.ndarray:
        """A sampler that draws the functions has kept the shocks, which spares a new draw."""
        if "shock" not in self.posterior:
            return super()._means(rows)
        at, identity = self._sample.places(rows), np.eye(len(self._sample.variables))
        factor = np.linalg.inv(identity - self.posterior["contemporaneous"].to_numpy())
        shocks = self.posterior["shock"].to_numpy()[:, :, at]
        return np.asarray(self._sample.y[at] - shocks @ factor.swapaxes(2, 3))


def edge_warnings(posterior: xr.Dataset, grids: Grids, has_linear: bool) -> list[str]:
    shares, found = grid_shares(*_draws_and_priors(posterior, grids)), []
    lowest = {"kappa": grids.kappa[0], "xi": grids.xi[0]}
    for (parameter, end), remedy in REMEDIES.items():
        # The wide grids begin where a function is as good as absent, or as good as linear.
        if end == 0 and lowest[parameter] <= GRIDS["wide"][f"{parameter}_grid"][0]:
            continue
        stuck = [
            f"{name} ({kernel})"
            for (name, kernel, of), share in shares.items()
            if of == parameter and len(share) > 2 and _edge(share, end).sum() > EDGE_SHARE
        ]
        if stuck:
            if (parameter, end) == ("xi", -1) and not has_linear:
                remedy += ", or for persistent series set linear='minnesota'"
            side = "upper" if end else "lower"
            found.append(f"{parameter} is at its {side} end for {list_some(stuck)}: {remedy}.")
    return [" ".join(["The posterior sits on an edge of the grid.", *found])] if found else []


def _draws_and_priors(posterior: xr.Dataset, grids: Grids) -> tuple[xr.DataArray, GridPriors]:
    kernels = KERNELS[: 1 + (grids.inputs.shape[1] > grids.lags)]
    priors = {
        (name, kernel, parameter): (values, _prior_mass(grids, parameter, distance))
        for number, name in enumerate(posterior.indexes["variable"])
        for kernel in kernels
        for distance in [grids.distance(number, kernel)]
        for parameter, values in grids.values(distance).items()
    }
    draws = posterior[["kappa", "xi"]].sel(kernel=kernels).to_dataarray("parameter")
    return draws.transpose(..., "kernel", "parameter", "variable"), priors


def _prior_mass(grids: Grids, parameter: str, distance: np.ndarray) -> np.ndarray:
    try:
        return np.exp(grids.axis(parameter, distance).log_prior)
    except InputError:  # a loaded fit, whose prior the file could not hold
        return np.full(len(grids.values(distance)[parameter]), np.nan)


def _edge(share: np.ndarray, end: int) -> np.ndarray:
    """The first point, or the last tenth: in ratios, even steps are much shorter at the top."""
    return share[-max(len(share) // 10, 1) :] if end else share[:1]

"""What only a fitted GP-VAR can show."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nlmacro.errors import InputError, ModelWarning, list_some, warn
from nlmacro.models.gp.grids import KERNELS, Grids
from nlmacro.models.gp.law import components
from nlmacro.results import requests
from nlmacro.results.fit import Fit
from nlmacro.results.kernels import KernelParameters
from nlmacro.results.trajectory import Trajectory
from nlmacro.simulation.draws import map_draws
from nlmacro.simulation.paths import InSample

if TYPE_CHECKING:
    from nlmacro.models.gp.model import GPVAR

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

    model: "GPVAR"

    def components(self) -> Trajectory:
        """Each equation's mean as the sum of "own lags", "other lags" and "same period".

        The first holds the constant, the second has mean zero over the sample, and the third is
        the effect of the variables that come earlier.
        """
        task = InSample(requests.observed(self._sample), self._sample.rows)
        values = map_draws(components, self._simulator, task)
        return self._trajectory(values, "Components of the mean", {"component": COMPONENTS})

    def kernels(self) -> KernelParameters:
        """The draws of `kappa` and `xi`, beside their priors on the grid."""
        grids, names = self.model._grids(self._sample), self._sample.variables
        kernels = KERNELS[: 1 + (grids.inputs.shape[1] > grids.lags)]
        priors = {
            (name, kernel, parameter): (values, _prior_mass(grids, parameter, values))
            for number, name in enumerate(names)
            for kernel in kernels
            for parameter, values in grids.values(grids.distance(number, kernel)).items()
        }
        draws = self.posterior[["kappa", "xi"]].sel(kernel=kernels).to_dataarray("parameter")
        return KernelParameters(draws.transpose(..., "kernel", "parameter", "variable"), priors)

    def _labels(self) -> dict[str, Any]:
        return super()._labels() | {"kernel": KERNELS}

    def _doubt_edges(self) -> None:
        shares = self.kernels()._shares()
        doubts = []
        for (parameter, end), remedy in REMEDIES.items():
            stuck = [
                f"{name} ({kernel})"
                for (name, kernel, of), share in shares.items()
                if of == parameter and len(share) > 2 and _edge(share, end).sum() > EDGE_SHARE
            ]
            if stuck:
                if (parameter, end) == ("xi", -1) and not self.model.linear_mean:
                    remedy += ", or for persistent series set linear_mean=True"
                side = "upper" if end else "lower"
                doubts.append(f"{parameter} is at its {side} end for {list_some(stuck)}: {remedy}.")
        if doubts:
            warn(" ".join(["The posterior sits on an edge of the grid.", *doubts]), ModelWarning)


def _prior_mass(grids: Grids, parameter: str, values: np.ndarray) -> np.ndarray:
    try:
        return np.exp(grids.axis(parameter, values).log_prior)
    except InputError:  # a loaded fit, whose prior the file could not hold
        return np.full(len(values), np.nan)


def _edge(share: np.ndarray, end: int) -> np.ndarray:
    """The first point, or the last tenth: in ratios, even steps are much shorter at the top."""
    return share[-max(len(share) // 10, 1) :] if end else share[:1]

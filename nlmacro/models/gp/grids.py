"""Each equation's two kernels: their inputs, the grid of their parameters, and its prior."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nlmacro.errors import InputError
from nlmacro.models.gp.kernels import median_heuristic, squared_distances
from nlmacro.results.tables import as_numbers

KERNELS = ["own", "other"]
# What settings of None become. On the wide grids, the prior of kappa follows the inputs.
GRIDS: dict[str, dict[str, Any]] = {
    "paper": {
        "kappa_grid": tuple(np.linspace(0.1, 2, 32).tolist()),
        "xi_grid": tuple(np.linspace(0.04, 4, 32).tolist()),
        "kappa_tightness": 0.1,
    },
    "wide": {
        "kappa_grid": tuple(np.geomspace(0.003, 6, 16).tolist()),
        "xi_grid": tuple(np.geomspace(1e-6, 1e3, 46).tolist()),
        "kappa_tightness": None,
    },
}
# Kernels are evaluated in float32, whose errors must stay far below the noise.
LARGEST_VALUE = 1e4


class Axis(NamedTuple):
    """The values of one parameter, and their prior probabilities."""

    values: np.ndarray
    log_prior: np.ndarray


@dataclasses.dataclass(frozen=True)
class Grids:
    inputs: np.ndarray
    """(time, input), standardised."""
    lags: int
    variables: int
    kappa: Sequence[float]
    xi: Sequence[float]
    priors: Mapping[str, Any]
    """The user's own."""
    tightness: Mapping[str, float | None]
    """The means of the usual Gamma priors. None is the square of the median heuristic."""
    rank: int | None = None
    """The leading modes of each kernel that a sampler keeps. None is all."""
    allowed: np.ndarray | None = None
    """(equation, input), if some inputs stay out of some equations."""

    def distance(self, equation: int, kernel: str) -> np.ndarray:
        own = np.zeros(self.inputs.shape[1], bool)
        own[equation : self.lags * self.variables : self.variables] = True
        others = ~own if self.allowed is None else ~own & self.allowed[equation]
        return squared_distances(self.inputs[:, own if kernel == "own" else others])

    def values(self, distance: np.ndarray) -> dict[str, np.ndarray]:
        return {"kappa": median_heuristic(distance) * np.array(self.kappa), "xi": np.array(self.xi)}

    def prior(self, name: str, distance: np.ndarray) -> Any:
        from numpyro.distributions import Gamma

        if name in self.priors:
            return self.priors[name]
        return Gamma(0.5, 0.5 / (self.tightness[name] or median_heuristic(distance) ** 2))

    def table(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values of kappa and xi, and the log-prior of each pair."""
        kappa, xi = (self.axis(name, distance) for name in ("kappa", "xi"))
        return kappa.values, xi.values, kappa.log_prior[:, None] + xi.log_prior

    def axis(self, name: str, distance: np.ndarray) -> Axis:
        prior, values = self.prior(name, distance), self.values(distance)[name]
        with jax.enable_x64(True):
            inside = np.asarray(prior.support(values))
            log_mass = np.asarray(prior.log_prob(np.where(inside, values, values[inside.argmax()])))
        # Each point stands for the shorter step beside it, so that a far one does not inflate it.
        steps = np.pad(np.diff(values), 1, constant_values=values[-1])
        widths = np.minimum(steps[1:], steps[:-1])
        log_mass = np.where(inside, log_mass + np.log(widths), -np.inf)
        if not np.isfinite(total := np.logaddexp.reduce(log_mass)):
            raise InputError(
                f"The prior of {name!r} has no mass on its grid, from {values[0]:.3g} to "
                f"{values[-1]:.3g}."
            )
        return Axis(values, log_mass - total)


def checked_grid(argument: str, grid: Any, default: tuple[float, ...]) -> tuple[float, ...]:
    values = as_numbers(default if grid is None else grid)
    if not ((values > 0) & (values <= LARGEST_VALUE)).all():
        raise InputError(
            f"`{argument}` must be numbers above 0 and up to {LARGEST_VALUE:g}, not {grid!r}."
        )
    return tuple(np.unique(values).tolist())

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
KAPPA_GRID = tuple(np.linspace(0.1, 2, 32).tolist())
XI_GRID = tuple(np.linspace(0.04, 4, 32).tolist())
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

    def distance(self, equation: int, kernel: str) -> np.ndarray:
        own = np.zeros(self.inputs.shape[1], bool)
        own[equation : self.lags * self.variables : self.variables] = True
        return squared_distances(self.inputs[:, own == (kernel == "own")])

    def values(self, distance: np.ndarray) -> dict[str, np.ndarray]:
        return {"kappa": median_heuristic(distance) * np.array(self.kappa), "xi": np.array(self.xi)}

    def axis(self, name: str, values: np.ndarray) -> Axis:
        prior = self.priors[name]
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

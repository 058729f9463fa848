"""A smooth-transition VAR's prior, set against one sample."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from nlmacro.errors import InputError
from nlmacro.models.priors import SavedPrior, check_scalar_prior
from nlmacro.models.st import sampler
from nlmacro.models.st.regression import RANGES, Regression, point_prior
from nlmacro.models.usercode import FrozenFunction


@dataclasses.dataclass(frozen=True)
class Problem:
    """The settings are those of `STVAR`."""

    regression: Regression
    point: dict[str, Any]
    """For each of gamma, c and psi: a prior, a fixed value or None."""
    signs: Mapping[str, Mapping[str, int]]
    stable: bool
    tightness: float
    spread: float
    prior_covariance: Callable[[Array, Array], Array] | None

    def point_prior(self) -> sampler.PointPrior:
        saved = {
            name: p.restore(name) for name, p in self.point.items() if isinstance(p, SavedPrior)
        }
        return point_prior(self.point | saved, self.regression.z)

    def data(self) -> sampler.Data:
        design, gamma = (
            self.regression.design(self.tightness, self.spread, None),
            self.point["gamma"],
        )
        if self.prior_covariance is not None:
            gammas = [gamma] if isinstance(gamma, float) else [0.1, 1.0, 10.0, 100.0]
            own = _checked_covariance(self.prior_covariance, np.diag(design.average_sd**2), gammas)
            design = dataclasses.replace(design, own_covariance=own)
        restrictions = self.regression.restrictions(self.signs, self.stable)
        return sampler.Data(design, self.point_prior(), restrictions, np.array(True), None)


def checked_parameter(name: str, choice: Any) -> Any:
    if isinstance(choice, numbers.Real):
        if isinstance(choice, bool) or not RANGES[name][0] < float(choice) < RANGES[name][1]:
            kind = "positive" if name == "gamma" else "finite"
            raise InputError(f"A fixed `{name}` must be a {kind} number, not {choice!r}.")
        return float(choice)
    if not isinstance(choice, SavedPrior | None):
        check_scalar_prior(name, choice)
        if type(choice).__name__ == "ImproperUniform":
            raise InputError(f"The prior of {name!r} must be proper, or the posterior is not.")
    return choice


def _checked_covariance(
    function: Callable[..., Array], minnesota: np.ndarray, gammas: list[float]
) -> FrozenFunction:
    frozen = FrozenFunction.traced_on(function, "`prior_covariance(gamma, V0)`", 1.0, minnesota)
    for gamma in gammas:
        with jax.enable_x64(True):
            matrix, size = np.asarray(frozen(gamma, minnesota)), 2 * len(minnesota)
        if matrix.shape != (size, size):
            raise InputError(
                f"`prior_covariance` must have shape {(size, size)}, not {matrix.shape}."
            )
        if not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
            raise InputError(
                f"`prior_covariance` must be symmetric and positive definite. At gamma = {gamma:g} "
                "it is not."
            )
    return frozen

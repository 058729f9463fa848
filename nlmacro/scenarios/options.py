"""The arguments that forecasts, effects and measures of implausibility share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from nlmacro.errors import check_choice, check_count, check_seed

Exog = pd.DataFrame | pd.Series | np.ndarray | Sequence[Any] | Mapping[str, Any] | None


class Options(NamedTuple):
    """As `Fit.forecast` describes them."""

    horizon: int
    draws: int
    seed: int = 0
    origin: object = None
    exog: Exog = None
    method: str = "joint"
    particles: int | None = None

    def checked(self) -> Self:
        """The origin and the inputs are checked where they meet the data."""
        check_choice("method", self.method, ["joint", "recursive"])
        return self._replace(
            seed=check_seed(self.seed),
            particles=None
            if self.particles is None
            else check_count("particles", self.particles, 8),
            horizon=check_count("horizon", self.horizon),
        )

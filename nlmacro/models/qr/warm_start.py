"""Warm starts: a variational fit begins at the optimum of the origin before."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from nlmacro.models.qr.variational import Params


class WarmStart:
    """Hands each quantile's optimum to the next fit, if `warm`: where the start does not matter."""

    def __init__(self, warm: bool) -> None:
        self.warm, self.periods = warm, pd.Index([])
        self.left: dict[float, tuple[pd.Index, Params]] = {}

    def move_to(self, periods: pd.Index) -> None:
        """The training rows of the next fit."""
        self.periods = periods

    def leave(self, level: float, params: Params) -> None:
        if self.warm:
            self.left[level] = self.periods, params

    def take(self, level: float, cold: Params) -> Params:
        if level not in self.left:
            return cold
        periods, (latent, scales) = self.left[level]
        rows, at = cold.latent.rows.copy(), periods.get_indexer(self.periods)
        rows[np.flatnonzero(at >= 0)] = latent.rows[at[at >= 0]]

        def if_it_fits(old: Any, new: Any) -> Any:
            return old if np.shape(old) == np.shape(new) else new

        same_parts = len(scales) == len(cold.scales)
        scales = jax.tree.map(if_it_fits, scales, cold.scales) if same_parts else cold.scales
        return Params(latent._replace(rows=rows), scales)

"""What lets variational fits at successive origins share their compilation and their work."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from nlmacro.models.qr.regression import Part
from nlmacro.models.qr.variational import Params

# Padding all origins to the largest would double their cost, which is cubic in the rows.
ROUND_ROWS, ROUND_FEATURES = 32, 64


def padded(
    y: np.ndarray, parts: list[Part], to_round: bool
) -> tuple[np.ndarray, list[Part], np.ndarray]:
    """With zeros up to round sizes, if asked. Also a one for each real row."""
    rows = -len(y) % ROUND_ROWS * to_round

    def of_part(part: Part) -> Part:
        count = len(part.features)
        more = -count % ROUND_FEATURES * (to_round and count > 1)
        groups = None if part.groups is None else np.pad(part.groups, ((0, 0), (0, more)))
        features = np.pad(part.features, ((0, more), (0, rows)))
        return Part(features, part.prior, groups, None, np.pad(np.ones(count), (0, more)))

    return np.pad(y, (0, rows)), list(map(of_part, parts)), np.pad(np.ones(len(y)), (0, rows))


class Relay:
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

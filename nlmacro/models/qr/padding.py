"""Zeros up to round sizes, so that fits at successive origins share their compilation."""

from typing import NamedTuple, Self

import jax
import numpy as np

from nlmacro.data.sample import ROUND_ROWS
from nlmacro.models.qr.likelihood import Laplace
from nlmacro.models.qr.regression import Part, with_kernels
from nlmacro.models.qr.variational import Params, Problem

# Padding all origins to the largest would double their cost, which is cubic in the size.
ROUND_FEATURES = 64


class Padded(NamedTuple):
    """A regression, padded only if asked."""

    y: np.ndarray
    parts: list[Part]
    used: np.ndarray
    """A one for each real row."""

    @classmethod
    def of(cls, y: np.ndarray, parts: list[Part], to_round: bool) -> Self:
        rows = -len(y) % ROUND_ROWS * to_round

        def of_part(part: Part) -> Part:
            count = len(part.features)
            more = -count % ROUND_FEATURES * (to_round and count > 1)
            groups = None if part.groups is None else np.pad(part.groups, ((0, 0), (0, more)))
            features = np.pad(part.features, ((0, more), (0, rows)))
            return Part(features, part.prior, groups, None, np.pad(np.ones(count), (0, more)))

        whole = with_kernels([of_part(part) for part in parts])
        return cls(np.pad(y, (0, rows)), whole, np.pad(np.ones(len(y)), (0, rows)))

    @property
    def is_real(self) -> np.ndarray:
        """For each coefficient."""
        return np.concatenate([part.used for part in self.parts]) > 0

    def on_device(self) -> Self:
        """So that all quantiles share one copy of the features."""
        with jax.enable_x64(True):
            return self._replace(parts=jax.device_put(self.parts))

    def problem(self, level: float) -> Problem:
        return Problem(self.y, self.parts, Laplace(level, used=self.used))

    def start(self, level: float) -> Params:
        y = self.y[self.used > 0]
        latent = Laplace(level).start(y)
        rows = np.resize(latent.rows, len(self.y)) * self.used
        return Params(latent._replace(rows=rows), [part.start(len(y)) for part in self.parts])

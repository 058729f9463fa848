"""Structural shocks, as users name them."""

import dataclasses

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.simulation.identification import Recursive


@dataclasses.dataclass(frozen=True)
class Cholesky:
    """The shock to `variable` that the columns before it in the data do not feel on impact."""

    variable: str

    def __str__(self) -> str:
        return f"{self.variable} shock"

    def _identify(self, sample: Sample) -> Recursive:
        return Recursive(np.array(sample.position(self.variable)))

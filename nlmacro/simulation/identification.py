"""From an error covariance to the impact of one structural shock."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Float, Int

from nlmacro.sampling.linalg import cholesky


class Recursive(NamedTuple):
    """The shock to the variable at `position`, which earlier variables do not feel on impact."""

    position: Int[ArrayLike, ""]

    def impact(self, covariance: Float[Array, "n n"]) -> Float[Array, " n"]:
        return cholesky(covariance)[:, self.position]

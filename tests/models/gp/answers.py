"""The paper's kernels, written densely."""

import numpy as np


def kernels(left, right, data, own_columns, kappa, xi):
    """Of own and of other inputs, each scaled by its variance in `data`."""
    squares = (left[:, None] - right) ** 2 / data.var(axis=0)
    own = np.isin(range(data.shape[1]), own_columns)
    parts = zip(kappa, xi, (own, ~own), strict=True)
    return [x * np.exp(-k / 2 * squares[..., columns].sum(axis=-1)) for k, x, columns in parts]

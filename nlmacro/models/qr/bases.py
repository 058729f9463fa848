"""Nonlinear functions of the standardised predictors, each set up on the training rows alone."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

KNOTS = (0, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 1)
JITTER = 1e-8


class Basis(Protocol):
    names: list[str]

    def __call__(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A column per function, for predictors at these rows of the fitted data's timeline."""


class Polynomial:
    """Squares and cubes, standardised in their turn."""

    def __init__(self, x: np.ndarray, rows: np.ndarray, names: list[str]) -> None:
        self.names = [f"{name}^{power}" for power in (2, 3) for name in names]
        powers = np.hstack([x**2, x**3])
        self.centre, sd = powers.mean(axis=0), powers.std(axis=0)
        self.scale = np.where(sd > 1e-8, sd, np.inf)  # the square of a balanced dummy is constant

    def __call__(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (np.hstack([x**2, x**3]) - self.centre) / self.scale


class Spline:
    """Centred cubic B-splines. The two outermost at each end are one, so that all end flat."""

    def __init__(self, x: np.ndarray, rows: np.ndarray, names: list[str]) -> None:
        self.names = [f"{name}.spline{at + 1}" for name in names for at in range(len(KNOTS))]
        self.knots = [np.unique(column.round(9)) for column in np.quantile(x, KNOTS, axis=0).T]
        self.centre = 0.0
        self.centre = self(x, rows).mean(axis=0)

    def __call__(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        values = np.zeros((*x.shape, len(KNOTS)))  # tied knots leave columns of zeros
        for at, knots in enumerate(self.knots):
            merged = np.pad(np.eye(len(knots)), ((1, 1), (0, 0)), "edge")
            spline = BSpline(np.pad(knots, 3, "edge"), merged, 3)
            values[:, at, : len(knots)] = spline(x[:, at].clip(knots[0], knots[-1]))
        return values.reshape(len(x), -1) - self.centre


class _KernelBasis:
    """The Cholesky factor of a kernel on the training rows, extended to others by regression."""

    prefix: str

    def __init__(self, x: np.ndarray, rows: np.ndarray, names: list[str]) -> None:
        self.names = [f"{self.prefix}{at + 1}" for at in range(len(x))]
        self.x, self.rows = x, rows
        self.root = np.linalg.cholesky(self.kernel(x, rows) + JITTER * np.eye(len(x)))

    def kernel(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Between the training rows and these."""
        raise NotImplementedError

    def __call__(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return solve_triangular(self.root, self.kernel(x, rows), lower=True).T


class GaussianProcess(_KernelBasis):
    """A Gaussian kernel. Its bandwidth is the median distance between distinct training rows."""

    prefix = "gp"

    def kernel(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist, pdist

        among = pdist(self.x, "sqeuclidean")
        return np.exp(-cdist(self.x, x, "sqeuclidean") / np.median(among[among > 0]) / 2)


class Drift(_KernelBasis):
    """Random walks in the coefficients and the constant, with a variance of one on average."""

    prefix = "drift"

    def kernel(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own, other = (np.maximum(at - self.rows[0] + 1, 0) for at in (self.rows, rows))
        usual = np.mean(own * (1 + np.sum(self.x**2, axis=1)))
        return np.minimum.outer(own, other) * (1 + self.x @ x.T) / usual

    def drift(self, row: int) -> np.ndarray:
        """Each function's share in the constant and then in each slope, at this row."""
        points = np.eye(self.x.shape[1] + 1)[:, 1:]
        values = self(points, np.full(len(points), row))
        return np.vstack([values[0], values[1:] - values[0]])


BASES: dict[str, Callable[..., Basis]] = {
    "polynomial": Polynomial,
    "spline": Spline,
    "gp": GaussianProcess,
}

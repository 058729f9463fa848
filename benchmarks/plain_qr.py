"""Section 2.5 of Prüser and Huber as printed, in plain NumPy, with a K by K inverse.

It is the benchmark's peer and the tests' independent answer. Data are standardised, and the first
column of `F` is the constant.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exp1, kve

C0 = D0 = 0.01


class Moments(NamedTuple):
    inverse_v: np.ndarray
    inverse_sigma: float
    variances: np.ndarray
    """Of the prior: one for all coefficients but the constant, or one for each."""
    overall: float


class Iteration(NamedTuple):
    moments: Moments
    mean: np.ndarray
    covariance: np.ndarray


def iterate(old: Moments, F: np.ndarray, y: np.ndarray, q: float, prior: str) -> Iteration:
    theta, tau2, (T, K) = (1 - 2 * q) / (q * (1 - q)), 2 / (q * (1 - q)), F.shape
    inverse_B0 = np.diag(1 / np.append(100, old.variances * np.ones(K - 1)))
    Sigma = np.linalg.inv((F.T * old.inverse_v) @ F * old.inverse_sigma / tau2 + inverse_B0)
    score = F.T @ (old.inverse_v * (y - theta / old.inverse_v)) * old.inverse_sigma / tau2
    beta = Sigma @ score

    errors, spread = y - F @ beta, np.sum(F @ Sigma * F, axis=1)
    A = 2 * old.inverse_sigma + theta**2 / tau2 * old.inverse_sigma
    B = old.inverse_sigma / tau2 * (errors**2 + spread)
    v, inverse_v = (gig_moment(0.5, A, B, j) for j in (1, -1))
    terms = inverse_v * errors**2 - 2 * theta * errors + v * theta**2 + inverse_v * spread
    inverse_sigma = (C0 + 1.5 * T) / (D0 + v.sum() + terms.sum() / (2 * tau2))

    variances, overall = shrink((beta**2 + np.diag(Sigma))[1:], old.overall, prior)
    return Iteration(Moments(inverse_v, inverse_sigma, variances, overall), beta, Sigma)


def shrink(squares: np.ndarray, overall: float, prior: str) -> tuple[np.ndarray, float]:
    K = len(squares)
    if prior == "ridge":
        return np.array([(D0 + squares.sum() / 2) / (C0 + K / 2)]), overall
    if prior == "dirichlet-laplace":
        return squares**0.5 / gig_moment(1 / K - 1, 1, 2 * squares**0.5, -1), overall
    if prior == "horseshoe":
        G = squares / overall / 2
        inverse_local = 1 / (G * np.exp(G) * exp1(G)) - 1
        # The global precision is a gamma variable, reweighed by the half-Cauchy's 1 / (1 + u).
        u = np.exp(np.linspace(-12, 4, 4000)) * (K + 1) / (squares @ inverse_local)
        logs = (K + 1) / 2 * np.log(u) - u * (squares @ inverse_local) / 2 - np.log1p(u)
        overall = 1 / np.average(u, weights=np.exp(logs - logs.max()))
        return overall / inverse_local, overall
    shape = {"lasso": 1.0, "normal-gamma": 0.1}[prior]
    psi, inverse_psi = (gig_moment(shape - 0.5, shape * overall, squares, j) for j in (1, -1))
    return 1 / inverse_psi, (C0 + shape * K) / (D0 + shape / 2 * psi.sum())


def gig_moment(order: float, A: float, B: np.ndarray, j: int) -> np.ndarray:
    return np.sqrt(B / A) ** j * kve(order + j, np.sqrt(A * B)) / kve(order, np.sqrt(A * B))


def first_moments(y: np.ndarray, F: np.ndarray, q: float, prior: str) -> Moments:
    """Where nlmacro starts."""
    errors, variance = y - np.quantile(y, q), 0.3 / max(np.sum(F[:, 1:] ** 2) / len(y), 1)
    inverse_sigma = 1 / (np.mean(errors * (q - (errors < 0))) + 1e-3)
    overall = variance if prior == "horseshoe" else 2 / variance
    return Moments(
        1 / q / (1 - q) / np.hypot(errors, 0.3), inverse_sigma, np.array([variance]), overall
    )


def converge(
    F: np.ndarray, y: np.ndarray, q: float, prior: str, tolerance: float, most: int
) -> tuple[Iteration, int]:
    old = first_moments(y, F, q, prior)
    for count in range(1, most + 1):
        new = iterate(old, F, y, q, prior)
        change = max(np.abs(np.log(a / b)).max() for a, b in zip(new.moments, old, strict=True))
        if change <= tolerance or count == most:
            break
        old = new.moments
    return new, count

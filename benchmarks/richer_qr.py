"""Variational Bayes in a richer family than the paper's, to show where its gap to MCMC arises.

The coefficients are one Gaussian. The errors' latent variables and the local scales are integrated
out, so they are not taken as independent of it. The global scale is a point estimate. Damped
natural-gradient steps find a local optimum.
"""

import numpy as np
from scipy import linalg, stats

STEP, MOST, TOLERANCE = 0.15, 5000, 2e-5
NODES = np.linspace(-6, 6, 481)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()
LOG_SIZES, LOG_VARIANCES = np.linspace(-9, 9, 1000), np.linspace(-40, 25, 651)
# The log-density of a local log-variance, up to a constant.
LOCAL = {
    "horseshoe": LOG_VARIANCES / 2 - np.logaddexp(0, LOG_VARIANCES),
    "normal-gamma": 0.1 * (LOG_VARIANCES - np.exp(LOG_VARIANCES)),
}


def posterior_mean(F: np.ndarray, y: np.ndarray, q: float, prior: str) -> tuple[np.ndarray, bool]:
    """Also whether it came to rest. The first column of `F` is the constant."""
    (rows, count), scale = F.shape, 0.03
    weights, pulls = np.ones(rows), y.copy()
    precisions, shifts = np.append(0.01, np.full(count - 1, scale**-2)), np.zeros(count)
    marginal = None if prior == "ridge" else _marginal(prior)
    errors = y
    for _ in range(MOST):
        root = linalg.cho_factor(F.T * weights @ F + np.diag(precisions))
        covariance, before = linalg.cho_solve(root, np.eye(count)), errors
        mean, sd = covariance @ (F.T @ pulls + shifts), np.sum(F @ covariance * F, axis=1) ** 0.5
        errors, slopes, spread = y - F @ mean, mean[1:], np.diag(covariance)[1:] ** 0.5
        if np.mean(((errors - before) / sd) ** 2) < TOLERANCE**2:
            return mean, True
        slope, density = q - stats.norm.cdf(-errors / sd), stats.norm.pdf(errors / sd)
        precision = (rows + 0.01) / (0.01 + errors @ slope + sd @ density)
        weights += STEP * (precision * density / sd - weights)
        pulls += STEP * (precision * (density / sd * (y - errors) + slope) - pulls)
        if marginal is None:
            learnt = np.sum(1 - spread**2 * precisions[1:])
            precisions[1:] = (0.02 + learnt) / (0.02 + slopes @ slopes)
            continue
        sizes = np.abs(slopes[:, None] + spread[:, None] * NODES) / scale
        log_prior = np.interp(np.log(sizes + 1e-30), LOG_SIZES, marginal)
        gradient = log_prior @ (WEIGHTS * NODES) / spread
        curvature = log_prior @ (WEIGHTS * (1 - NODES**2)) / spread**2
        precisions[1:] += STEP * (curvature - precisions[1:])
        shifts[1:] += STEP * (gradient + curvature * slopes - shifts[1:])
        # The global scale is at the mode of its log.
        tilt = {"horseshoe": 2 / (1 + scale**2) - 1, "normal-gamma": 0.04 / scale**2 - 0.02}[prior]
        elasticity = np.interp(np.log(sizes + 1e-30), LOG_SIZES, np.gradient(marginal, LOG_SIZES))
        scale *= ((tilt - np.sum(elasticity @ WEIGHTS)) / (count - 1)) ** 0.5
    return mean, False


def _marginal(prior: str) -> np.ndarray:
    """The log-density of a coefficient at each of `LOG_SIZES`, for a global scale of one."""
    normal = -(LOG_VARIANCES + np.exp(2 * LOG_SIZES[:, None] - LOG_VARIANCES)) / 2
    return np.logaddexp.reduce(normal + LOCAL[prior], axis=1)

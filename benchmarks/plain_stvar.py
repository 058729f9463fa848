"""The smooth-transition VAR in plain NumPy, from the appendix's formulas and the manual's priors.

It is the benchmark's peer and the tests' independent answer. Matrices are laid out as in the paper.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit, multigammaln


class Posterior(NamedTuple):
    """Equations (A.46) to (A.50), for standardised data."""

    mean: np.ndarray
    precision: np.ndarray
    scatter: np.ndarray
    degrees: int
    log_evidence: float


class PlainSTVAR:
    def __init__(
        self, y: pd.DataFrame, lags: int, transition: pd.Series, exog: pd.DataFrame | None = None
    ) -> None:
        """`transition` is the transition variable as each period knows it, so already lagged."""
        lagged = [y.shift(lag) for lag in range(1, lags + 1)]
        x = pd.concat([*lagged, exog, transition], axis=1).reindex(y.index).dropna()
        x, z, y = x.iloc[:, :-1], x.iloc[:, -1], y.loc[x.index]
        self.y_sd, self.x_sd, k = y.std(ddof=0).to_numpy(), x.std(ddof=0).to_numpy(), y.shape[1]
        self.Y = ((y - y.mean()) / self.y_sd).to_numpy().T
        self.X = np.vstack([((x - x.mean()) / self.x_sd).to_numpy().T, np.ones(len(x))])
        self.z = ((z - z.mean()) / z.std()).to_numpy()
        self.log_units = -len(y) * np.log(self.y_sd).sum()

        own = [self.X[i : k * lags : k].T for i in range(k)]
        errors = [s - x @ np.linalg.lstsq(x, s)[0] for x, s in zip(own, self.Y, strict=True)]
        sigma, others = np.std(errors, axis=1), np.ones(len(self.X) - k * lags)
        minnesota = np.concatenate([0.2 / lag / sigma for lag in range(1, lags + 1)])
        self.average_sd, self.gap_sd = np.r_[minnesota, 10 * others], np.r_[minnesota, others]
        persistent = np.mean(self.Y * self.X[:k], axis=1) > 0.8
        walk = np.eye(k, len(self.X)) * (persistent * self.x_sd[:k] / self.y_sd)[:, None]
        self.N, self.S, self.d = np.hstack([walk, walk]), np.diag(sigma**2), k + 2

    def V(self, gamma: float) -> np.ndarray:
        average, half_gap = self.average_sd**2, (gamma / (1 + gamma) * self.gap_sd / 2) ** 2
        own, shared = np.diag(average + half_gap), np.diag(average - half_gap)
        return np.block([[own, shared], [shared, own]])

    def W_and_h(self, gamma: float, c: float, psi: float) -> tuple[np.ndarray, np.ndarray]:
        """With h relative to a typical period's, whose Sigma the prior is on."""
        g = expit(gamma * (self.z - c))
        h = g + np.exp(psi) * (1 - g)
        return np.vstack([g * self.X, (1 - g) * self.X]), h / np.exp(np.log(h).mean())

    def posterior(self, gamma: float, c: float, psi: float) -> Posterior:
        (W, h), (k, T), N = self.W_and_h(gamma, c, psi), self.Y.shape, self.N
        W, Y, prior = W / np.sqrt(h), self.Y / np.sqrt(h), cho_factor(self.V(gamma))
        inverse = cho_solve(prior, np.eye(len(W)))
        precision, score = inverse + W @ W.T, inverse @ N.T + W @ Y.T
        mean = cho_solve(root := cho_factor(precision), score).T
        scatter = self.S + Y @ Y.T + N @ inverse @ N.T - mean @ score
        log_evidence = (
            multigammaln((self.d + T) / 2, k)
            - multigammaln(self.d / 2, k)
            + self.d / 2 * np.linalg.slogdet(self.S)[1]
            - (self.d + T) / 2 * np.linalg.slogdet(scatter)[1]
            - k * np.log(np.diag(root[0]) * np.diag(prior[0])).sum()
            - k / 2 * np.log(np.pi * h).sum()
        )
        return Posterior(mean, precision, scatter, self.d + T, log_evidence)


def random_walk_metropolis(
    log_density: Callable[[np.ndarray], float], start: np.ndarray, step: np.ndarray, draws: int
) -> np.ndarray:
    """`step` is a root of the proposal's covariance."""
    rng, chain, height = np.random.default_rng(0), [start], log_density(start)
    for _ in range(draws):
        proposed = chain[-1] + step @ rng.standard_normal(len(start))
        if accepted := np.log(rng.random()) < (new := log_density(proposed)) - height:
            height = new
        chain.append(proposed if accepted else chain[-1])
    return np.array(chain[1:])

"""A smooth-transition process in NumPy, and small problems with known answers."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import nlmacro as nm
from benchmarks.plain_stvar import PlainSTVAR
from tests.processes import quarterly

# High regime, then low: on output, rate and an observed shock.
SLOPES = np.array([[[0.3, -0.1, -0.2], [0.1, 0.8, 0.5]], [[0.7, -0.6, -0.9], [0.0, 0.9, 0.1]]])
INTERCEPT = np.array([[0.6, 0.0], [-0.2, -0.1]])
ROOT = np.array([[0.5, 0.0], [0.1, 0.3]])
TRANSITION = nm.Transition("output", average=2)


def st_data(periods=80, seed=0, gamma=4.0, psi=1.0):
    rng = np.random.default_rng(seed)
    y, shock = np.zeros((periods + 20, 2)), rng.normal(0, 0.5, periods + 20)
    for t in range(2, len(y)):
        g = expit(gamma * (y[t - 2 : t, 0].mean() - 0.3))
        mean = [g, 1 - g] @ (INTERCEPT + SLOPES @ [*y[t - 1], shock[t]])
        y[t] = mean + np.sqrt(g + np.exp(psi) * (1 - g)) * ROOT @ rng.standard_normal(2)
    return quarterly(y[20:], ["output", "rate"]), quarterly(shock[20:], ["shock"])


def transition_of(y):
    return y["output"].rolling(2).mean().shift()


def plain(y, exog):
    return PlainSTVAR(y, 1, transition_of(y), exog)


def standardised(posterior, y, exog):
    """Each draw's Theta and Sigma, as `PlainSTVAR` has them."""
    typical, x, y = typical_variance(posterior, y), pd.concat([y.shift(), exog], axis=1)[2:], y[2:]
    slopes, sd = posterior["coefficients"].to_numpy(), y.std(ddof=0).to_numpy()
    constant = posterior["intercept"].to_numpy() + slopes @ x.mean().to_numpy() - y.mean().values
    both = np.concatenate([slopes * x.std(ddof=0).to_numpy(), constant[..., None]], axis=-1)
    theta = np.concatenate([both[..., 0, :, :], both[..., 1, :, :]], axis=-1) / sd[:, None]
    return theta, posterior["covariance"].to_numpy() / np.outer(sd, sd) * typical[..., None, None]


def typical_variance(posterior, y):
    gamma, c, psi = (posterior[name].to_numpy()[..., None] for name in ("gamma", "c", "psi"))
    g = expit(gamma * (stats.zscore(transition_of(y)[2:].to_numpy(), ddof=1) - c))
    return np.asarray(stats.gmean(g + np.exp(psi) * (1 - g), axis=-1))


def one_draw(fit, **values):
    """A fit whose only draw is the true process, with these changes."""
    values = {"intercept": INTERCEPT, "coefficients": SLOPES, "covariance": ROOT @ ROOT.T} | values
    posterior = fit.posterior.isel(chain=[0], draw=[0]).copy(deep=True)
    for name, value in values.items():
        posterior[name][0, 0] = value
    return fit.model.make_fit(fit._sample, posterior)

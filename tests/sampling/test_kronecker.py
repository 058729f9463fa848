import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import nlmacro as nm
from nlmacro.data.sample import estimation_sample
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear_prior import shrinkage_prior
from nlmacro.runtime.random import seed_key
from nlmacro.sampling import kronecker
from nlmacro.sampling.equations import Information
from tests.montecarlo import assert_gaussian_moments, assert_mean


@pytest.mark.parametrize("tightness", [(3.0, 0.01), (0.1, 5.0)], ids=["loose own lags", "tight"])
def test_it_has_the_dense_posterior_with_more_regressors_than_rows(tightness, x64, monkeypatch):
    monkeypatch.setattr(kronecker, "SHORTEST_STEP", 1e-12)
    monkeypatch.setattr(kronecker, "LONGEST_STEP", 1e-12)
    y = nm.datasets.us_macro().iloc[:14]
    data, rng = (
        Standardised(estimation_sample(y.iloc[:, :3], y.iloc[:, 3], 4)),
        np.random.default_rng(0),
    )
    prior, x = shrinkage_prior("minnesota", data), np.column_stack([data.x, np.ones(10)])
    sd, old = np.asarray(prior.sd(np.array(tightness), 1)), rng.standard_normal((3, 14))
    precision = np.linalg.inv(0.3 * (0.95 + 0.05 * np.eye(3)))
    information = Information(
        precision[None], (x.T @ x)[None], precision @ (data.y - x @ old.T).T @ x
    )

    def draw(key):
        change, _ = kronecker.draw_change(key, old, sd, np.array(1.0), prior.form, information)
        return (old + change).ravel()

    draws = jax.lax.map(draw, jax.random.split(jax.random.key(0), 4000))
    covariance = np.linalg.inv(np.kron(precision, x.T @ x) + np.diag(sd.ravel() ** -2))
    assert_gaussian_moments(draws, covariance @ (precision @ data.y.T @ x).ravel(), covariance)


@pytest.mark.parametrize("smoothness", [1.0, 1e-4])
def test_the_scale_keeps_its_posterior_by_quadrature_also_beside_a_smooth_series(smoothness, x64):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.standard_normal((100, 3)), columns=list("abc"))
    y["c"] = np.sin(np.arange(100) / 9) + smoothness * y["c"]
    data = Standardised(estimation_sample(y, None, 2))
    prior, x = shrinkage_prior("minnesota", data), np.column_stack([data.x, np.ones(98)])
    precision, logs = np.diag(data.surprise_sd**-2), np.linspace(-11, 3, 281)
    information = Information(
        precision[None], (x.T @ x)[None], precision @ (data.y - x @ prior.mean.T).T @ x
    )

    def log_density(scale):
        sd = np.asarray(prior.sd(np.array([10.0, scale]), 1)).ravel()
        root = np.linalg.cholesky(np.kron(precision, x.T @ x) * np.outer(sd, sd) + np.eye(len(sd)))
        half = np.linalg.solve(root, sd * information.score.ravel())
        return half @ half / 2 - np.log(np.diag(root)).sum() + np.log(scale / (1 + scale**2))

    def step(start):
        sd = prior.sd(jax.numpy.array([10.0, start[1]]), 1)
        return kronecker.draw_change(start[0], 0 * sd, sd, start[1], prior.form, information)[1]

    mass = special.softmax([log_density(scale) for scale in np.exp(logs)])
    before = np.exp(rng.choice(logs, 8000, p=mass) + rng.uniform(-0.025, 0.025, 8000))
    after = jax.lax.map(step, (jax.random.split(seed_key(0), 8000), before))
    assert np.mean(after != before) > 0.3
    old, new = np.log([before, after]) - mass @ logs
    assert_mean(np.column_stack([new - old, new**2 - old**2]), 0)

import jax
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.data.sample import estimation_sample
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear import shrinkage_prior
from nlmacro.sampling import kronecker
from nlmacro.sampling.equations import Information
from tests.montecarlo import assert_gaussian_moments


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

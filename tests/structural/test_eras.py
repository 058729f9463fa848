"""Variance shares in an era with its own volatility, against their closed form."""

import numpy as np
import pytest

import nlmacro as nm
from tests.processes import quarterly
from tests.simulation.answers import known_volatile_bvar

Y = quarterly(np.random.default_rng(0).normal(size=(41, 2)), ["a", "b"])


def test_shares_use_the_variances_of_their_histories():
    fit = known_volatile_bvar(Y, np.zeros((2, 2)), 1.0, 0.9, 0.01)
    fit.posterior["log_variance"] = fit.posterior["log_variance"].copy()
    fit.posterior["log_variance"][..., 0] = np.log(np.repeat([1.9, 0.1], 20))

    def share(histories, **options):
        shares = fit.variance_decomposition(None, 0, histories, draws=1, **options)
        return shares.draws.sel(shock="a", variable="b").item()

    calm = slice(Y.index[21], None)
    assert share(calm, volatility="histories") == pytest.approx(0.1 / 1.1)
    assert share(calm, volatility="sample") == share(None) == pytest.approx(0.5)
    with pytest.warns(nm.ModelWarning, match="'a' shock has 0.1 times its usual variance"):
        assert share(calm) == pytest.approx(0.1 / 1.1)
    assert share(Y.index[19:23]) == pytest.approx(0.5)

"""Shocks, decompositions and counterfactuals, against the textbook and brute force."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import nlmacro as nm
from nlmacro.data.sample import observed_sample
from tests import processes
from tests.montecarlo import assert_mean
from tests.processes import NAMES, linear_data, quarterly
from tests.simulation.answers import known_bvar

Y = linear_data(50)
OIL = linear_data(50, seed=1)[["rate"]].set_axis(["oil"], axis=1)
OLS = VAR(Y, OIL).fit(3)
DRAW = {
    "intercept": ("variable", OLS.params.values[0]),
    "coefficients": (("variable", "regressor"), OLS.params.values[[*range(2, 11), 1]].T),
    "covariance": (("variable", "variable_2"), OLS.sigma_u.values),
}
FIT = nm.Fit(
    nm.BVAR(3), observed_sample(Y, OIL, 3), xr.Dataset(DRAW).expand_dims(["chain", "draw"])
)
ROOT = np.linalg.cholesky(OLS.sigma_u)
SHOCKS = np.linalg.solve(ROOT, OLS.resid.values.T).T


def convolved(shocks, impacts):
    """(time, variable, shock), from the moving average."""
    responses = OLS.ma_rep(len(shocks)) @ impacts
    return np.array(
        [np.einsum("hvs,hs->vs", responses[: t + 1], shocks[t::-1]) for t in range(len(shocks))]
    )


@pytest.mark.parametrize("skipped", [0, 20])
def test_a_linear_decomposition_is_the_moving_average_of_the_shocks(skipped):
    np.testing.assert_allclose(FIT.shocks().draws[0], SHOCKS, atol=1e-10)
    first = 3 + skipped
    found = FIT.historical_decomposition(start=Y.index[first] if skipped else None).draws[0]
    assert list(found["source"]) == [*NAMES, "baseline"]
    assert found.indexes["time"].equals(Y.index[first:])
    np.testing.assert_allclose(found[..., :3], convolved(SHOCKS[skipped:], ROOT), atol=1e-10)
    baseline = OLS.forecast(Y.values[:first], len(Y) - first, OIL.values[first:])
    np.testing.assert_allclose(found[..., 3], baseline, atol=1e-10)


def test_named_shocks_leave_the_rest_as_other_and_share_their_rotations():
    shocks = [
        nm.Signs({"rate": "+", "prices": "-"}, name="policy"),
        nm.Cholesky("output", name="first"),
    ]
    impacts = FIT.girf(shocks, horizon=0, draws=5).draws.values[:, :, 0, 0]
    values, found = FIT.shocks(shocks, draws=5).draws, FIT.historical_decomposition(shocks, draws=5)
    assert list(found.draws["source"]) == ["policy", "first", "other", "baseline"]
    for own, series, parts in zip(impacts, values.values, found.draws.values, strict=True):
        np.testing.assert_allclose(
            series, OLS.resid @ np.linalg.solve(OLS.sigma_u, own.T), atol=1e-9
        )
        np.testing.assert_allclose(parts[..., :2], convolved(series, own.T), atol=1e-9)
        np.testing.assert_allclose(
            parts[..., :3].sum(-1), convolved(SHOCKS, ROOT).sum(-1), atol=1e-9
        )
    assert found.quantiles().index.names == ["variable", "source", "time"]
    assert "policy" in repr(found)
    assert len(found.plot(["rate", "prices"], start="1985").axes) == 2


def test_a_linear_counterfactual_takes_off_what_the_shock_did_in_those_periods():
    muted = SHOCKS * (Y.index[3:].year == 1985)[:, None]
    found = FIT.counterfactual(nm.Cholesky("prices"), "1985", "1985")
    np.testing.assert_allclose(found.draws[0], Y[3:] - convolved(muted, ROOT)[..., 1], atol=1e-10)
    assert "1985Q1 to 1985Q4" in repr(found)


def interacting(params, lags, xp=jnp):
    last = lags[0]
    return 0.4 * last + xp.tanh(xp.roll(last, 1) * xp.roll(last, 2)) - 0.3 * xp.maximum(lags[1], 0)


def replay(y, shocks, root):
    path = list(y[:2])
    for shock in shocks:
        path.append(interacting(None, [path[-1], path[-2]], np) + root @ shock)
    return np.array(path[2:])


def nonlinear_case(n):
    rng = np.random.default_rng(0)
    shocks, first = rng.standard_normal((12, n)), rng.standard_normal((2, n))
    root = np.linalg.cholesky(0.3 + 0.7 * np.eye(n))
    y = quarterly(np.vstack([first, replay(first, shocks, root)]), list("abcdefg")[:n])
    paths = {on: replay(first, shocks * on, root) for on in itertools.product([0, 1], repeat=n)}
    orders, values = list(itertools.permutations(range(n))), np.zeros((12, n, n))
    for ranks in map(np.array, orders):
        for shock, rank in enumerate(ranks):
            values[..., shock] += paths[tuple(ranks <= rank)] - paths[tuple(ranks < rank)]
    return (
        nm.from_draws(interacting, None, (root @ root.T)[None], y, 2),
        paths,
        values / len(orders),
    )


def test_nonlinear_contributions_are_the_mean_over_all_orders():
    fit, paths, shapley = nonlinear_case(3)
    found = fit.historical_decomposition().draws[0]
    np.testing.assert_allclose(found[..., :3], shapley, atol=1e-10)
    np.testing.assert_allclose(found[..., 3], paths[0, 0, 0], atol=1e-10)
    assert np.abs(shapley[..., 0] - (paths[1, 0, 0] - paths[0, 0, 0])).max() > 0.3
    without = fit.counterfactual(nm.Cholesky("b"), "1980Q3").draws[0]
    np.testing.assert_allclose(without, paths[1, 0, 1], atol=1e-10)
    own = fit.historical_decomposition(nm.Cholesky("b")).draws[0, ..., 0]
    alone, last = paths[0, 1, 0] - paths[0, 0, 0], paths[1, 1, 1] - paths[1, 0, 1]
    np.testing.assert_allclose(own, (alone + last) / 2, atol=1e-10)


@pytest.mark.long
def test_sampled_orders_are_unbiased_and_each_draw_sums_to_the_data():
    fit, paths, shapley = nonlinear_case(7)
    found = fit.historical_decomposition(draws=2000).draws
    assert found.std("draw").max() > 0.01
    assert_mean(found[..., :7], shapley)
    np.testing.assert_allclose(found[..., 7] - paths[(0,) * 7], 0, atol=1e-9)
    np.testing.assert_allclose(found.sum("source") - fit.data[2:].values, 0, atol=1e-9)


@pytest.mark.long
def test_a_few_explosive_draws_do_not_decide_the_means():
    y, slopes = processes.linear_data(), np.zeros((1, 3, 3))
    tame, wild = (
        known_bvar(y, np.zeros(3), slopes + root * np.eye(3), processes.COVARIANCE)
        for root in (0.5, 1.1)
    )
    both = xr.concat([tame.posterior, wild.posterior], "draw")

    def decomposition(draws):
        return nm.Fit(tame.model, tame._sample, both.isel(draw=draws)).historical_decomposition()

    found = decomposition([0] * 9 + [1])
    assert len(found.draws) == 10
    np.testing.assert_allclose(found.means(), tame.historical_decomposition().draws[0], atol=1e-9)
    with pytest.warns(nm.SimulationWarning, match="In 50% of the draws"):
        decomposition([0, 1])

"""Sign and narrative restrictions, against plain rejection of SciPy's orthogonal matrices."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import VARProcess

import nlmacro as nm
from tests import processes
from tests.montecarlo import assert_mean, assert_same_distribution, critical, with_products
from tests.processes import COVARIANCE, INTERCEPT, LAGS, NAMES, linear_data, quarterly
from tests.simulation.answers import known_bvar

Y = linear_data()
FIT = known_bvar(Y, INTERCEPT, LAGS, COVARIANCE)
MOVING_AVERAGE = VARProcess(LAGS, None, COVARIANCE).ma_rep(6)


def candidates(covariance=COVARIANCE, count=300_000):
    """(rotation, variable, shock)."""
    rotations = stats.ortho_group.rvs(len(covariance), count, random_state=0)
    return np.linalg.cholesky(covariance) @ rotations


def impacts(fit, shock, draws=4000):
    response = fit.girf(shock, horizon=0, draws=draws)
    return response.draws.values[..., 0, 0, :], response


def test_signs_over_horizons_and_on_cumulated_responses():
    impact = candidates()[..., 0]
    responses = np.einsum("hij,dj->dhi", MOVING_AVERAGE, impact)
    passes = (responses[:, :3, 2] > 0).all(axis=1)
    passes &= (responses[..., 0].cumsum(axis=1)[:, 4:6] < 0).all(axis=1)
    spans = {"rate": (0, 2), "output": (4, 5)}
    shock = nm.Signs({"rate": "+", "output": "-"}, horizons=spans, cumulative="output")
    assert_same_distribution(impacts(FIT, shock)[0], impact[passes])


def test_shocks_that_are_named_together_keep_the_distribution_of_plain_rejection():
    """The first two exclude each other, and the third could be either's column."""
    table = np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1]])
    found = candidates()
    found *= np.sign(found[:, :1])
    passes = (found.swapaxes(1, 2) * table >= 0).all(axis=(1, 2))
    shocks = [
        nm.Signs({name: sign for name, sign in zip(NAMES, row, strict=True) if sign}, name=label)
        for label, row in zip(["demand", "supply", "boom"], table.tolist(), strict=True)
    ]
    ours, report = impacts(FIT, shocks)
    assert_same_distribution(ours, found[passes].swapaxes(1, 2))
    assert report.effective_draws == 4000
    shares = FIT.variance_decomposition(shocks, horizon=0, draws=4000, paths=2).draws[:, :, 0]
    np.testing.assert_allclose(shares, ours**2 / np.diag(COVARIANCE), atol=1e-9)


@pytest.mark.long
def test_a_full_table_of_five_variables_loses_no_draw():
    rng, names = np.random.default_rng(0), list("abcde")
    table = np.where(np.tri(5), 1, -1) * [1, -1, -1, -1, -1]
    impact = table * rng.uniform(0.3, 1, (5, 5))
    y = quarterly(rng.standard_normal((30, 5)), names)
    fit = known_bvar(y, np.zeros(5), np.zeros((1, 5, 5)), impact @ impact.T)
    shocks = [
        nm.Signs(dict(zip(names, own, strict=True)), name=str(at))
        for at, own in enumerate(table.T.tolist())
    ]
    ours, report = impacts(fit, shocks, 1000)
    assert report.effective_draws == 1000
    assert report.identification["acceptance_rate"] < 1e-3
    kept, root = [], np.linalg.cholesky(impact @ impact.T)
    for _ in range(20):
        found = root @ np.linalg.qr(rng.standard_normal((200_000, 5, 5)))[0]
        found *= np.sign(found[:, :1]) * table[0]
        kept.append(found[(found * table > 0).all(axis=(1, 2))])
    kept = np.concatenate(kept)
    assert len(kept) > 200
    assert_same_distribution(ours, kept.swapaxes(1, 2))


def two_draws(covariances, copies=2000):
    parts = [known_bvar(Y, INTERCEPT, LAGS, own).posterior for own in covariances]
    posterior = xr.concat(parts, "draw").isel(
        draw=np.random.default_rng(0).permutation([0, 1] * copies)
    )
    return nm.Fit(FIT.model, FIT._sample, posterior)


OTHER = COVARIANCE * np.where(np.eye(3), 1, [[1], [1], [-1]] * np.array([1, 1, -1]))


def assert_weighted(found, report, reference, weights):
    centre, weights = np.average(reference, 0, weights), weights / weights.sum()
    ours, theirs = (with_products(own, centre) for own in (found, reference))
    expected = weights @ theirs
    variance = ours.var(axis=0) / report.effective_draws + weights**2 @ (theirs - expected) ** 2
    assert (np.abs(ours.mean(axis=0) - expected) < critical(len(expected)) * variance**0.5).all()


@pytest.mark.parametrize("joint", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_joint_method_counts_draws_by_how_often_they_pass(joint):
    both = [candidates(own, 100_000)[..., 0] for own in (COVARIANCE, OTHER)]
    kept = [own[(own[:, 2] > 0) & (own[:, 0] < 0)] for own in both]
    assert len(kept[1]) > 1.5 * len(kept[0])
    weights = np.concatenate([np.full(len(own), 1 if joint else 1 / len(own)) for own in kept])
    shock = nm.Signs({"rate": "+", "output": "-"}, joint=joint)
    assert_weighted(*impacts(two_draws([COVARIANCE, OTHER]), shock), np.vstack(kept), weights)


def test_a_narrative_holds_in_every_draw():
    shock = nm.Signs({"rate": "+"}, narrative=[nm.Narrative("2001Q1", "-", "rate")])
    parts = FIT.historical_decomposition(shock, "2001Q1", 40).draws[:, 0].sel(variable="rate")
    assert (parts[:, 0] < 0).all()
    assert (abs(parts[:, 0]) > abs(parts[:, 1])).all()


@pytest.mark.long
@pytest.mark.parametrize("over", ["all", "each"])
def test_narratives_have_the_importance_weights_of_the_paper(over):
    rng, kept, weights = np.random.default_rng(0), [], []
    errors = Y.values[3:] - processes.linear_mean(
        np.stack([Y.values[3 - lag : -lag] for lag in (1, 2, 3)], 1)
    )
    first, second = errors[:, 2].argmax(), errors[:, 0].argmax()

    def dominates(shocks, found):
        sizes = np.abs(shocks * found[..., 2, :])
        rival = sizes[..., 1:].sum(-1) if over == "all" else sizes[..., 1:].max(-1)
        return (shocks[..., 0] > 0) & (sizes[..., 0] > rival)

    for covariance in (COVARIANCE, OTHER):
        found = candidates(covariance, 60_000)
        shocks = np.linalg.solve(found, errors[[first, second]].T[None])
        passes = (found[:, 2, 0] > 0) & dominates(shocks[..., 0], found) & (shocks[:, 0, 1] < 0)
        kept += list(found[passes, :, 0])
        weights += [
            1 / dominates(rng.standard_normal((4000, 3)), own).mean() for own in found[passes]
        ]
    events = [
        nm.Narrative(Y.index[3 + first], "+", "rate", over=over),
        nm.Narrative(Y.index[3 + second], "-"),
    ]
    shock, fit = nm.Signs({"rate": "+"}, narrative=events), two_draws([COVARIANCE, OTHER])
    found, report = impacts(fit, shock, 3000)
    assert_weighted(found, report, np.array(kept), np.array(weights))
    with pytest.raises(AssertionError):
        assert_weighted(found, report, np.array(kept), np.ones(len(kept)))
    values = fit.shocks(shock, draws=100).draws.values[..., 0]
    assert (values[:, first] > 0).all()
    assert (values[:, second] < 0).all()


@pytest.mark.long
@pytest.mark.parametrize("size", [0.5, 4])
def test_in_a_nonlinear_model_signs_bind_the_average_response_at_their_size(size):
    y = processes.threshold_data(400)
    shock = nm.Signs({"stress": "+", "activity": "-"}, horizons={"activity": (1, 1)}, size=size)
    draws = processes.threshold_fit(y).girf(shock, size, 1, draws=2000).draws.values[:, 0]
    assert (draws[:, 1, 1] < 0).all()
    shock = nm.Signs({"stress": "-", "activity": "+"}, horizons={"activity": (1, 1)}, size=size)
    found = processes.threshold_fit(y).girf(shock, size, 1, draws=2000).draws.values[:, 0, 0]
    impact = size * candidates(processes.THRESHOLD_COVARIANCE, 20_000)[..., 0]
    stress = 0.5 * y["stress"].values[:-1]

    def hurt(mean):
        return np.mean(mean * stats.norm.cdf(mean) + stats.norm.pdf(mean), axis=-1)

    later = 0.4 * impact[:, 1] - 0.9 * (hurt(stress + impact[:, :1]) - hurt(stress))
    assert_same_distribution(found, impact[(impact[:, 0] < 0) & (later > 0)])


@pytest.mark.long
def test_named_shocks_drive_a_scenario_together():
    shocks = [
        nm.Signs({"output": "+", "prices": "+"}, name="demand"),
        nm.Signs({"output": "+", "prices": "-"}, name="supply"),
    ]
    scenario = nm.Scenario().fix("output", [3]).fix("prices", [1]).driven_by(*shocks)
    paths = FIT.forecast(1, scenario, draws=2000).draws.values[:, 0]
    own = impacts(FIT, shocks, 2000)[0]
    # The third shock keeps its distribution, and is what the named two cannot span.
    direction = np.cross(own[:, 0], own[:, 1])
    errors = paths - processes.linear_mean(Y.values[:-4:-1])
    third = (
        np.sum(direction * errors, axis=1) / np.sum(direction @ COVARIANCE * direction, 1) ** 0.5
    )
    np.testing.assert_allclose(paths[:, :2] - [3, 1], 0, atol=1e-8)
    assert_mean(np.column_stack([third, third**2]), [0, 1])


@pytest.mark.long
def test_a_sign_that_another_shock_forces_to_zero_is_refused():
    shocks = [nm.Cholesky("output"), nm.Signs({"output": "-", "rate": "+"}, tries=1000)]
    with pytest.raises(nm.InputError, match="conflict"):
        FIT.girf(shocks, horizon=0, draws=50)


@pytest.mark.long
def test_the_order_of_a_list_does_not_matter_under_zeros():
    one = nm.Signs({"output": 0, "rate": "+"}, name="one")
    other = nm.Signs({"prices": 0, "rate": "+"}, name="other")
    found = (impacts(FIT, shocks, 50)[0] for shocks in ([one, other], [other, one]))
    np.testing.assert_allclose(next(found), next(found)[:, ::-1])


@pytest.mark.long
def test_more_simulations_do_not_hide_that_few_posterior_draws_pass():
    draws = [known_bvar(Y, INTERCEPT, sign * LAGS, COVARIANCE).posterior for sign in (1, 0)]
    fit = nm.Fit(FIT.model, FIT._sample, xr.concat(draws, "draw").isel(draw=[0] * 3 + [1] * 97))
    shock = nm.Signs({"rate": "+"}, horizons=(0, 1), joint=True, tries=1000)
    with pytest.warns(nm.SimulationWarning, match="3 effective draws of 100"):
        fit.girf(shock, horizon=0, draws=4000)

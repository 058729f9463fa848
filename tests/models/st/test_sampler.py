import contextlib
import copy
import dataclasses
import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import nlmacro as nm
from nlmacro.data.sample import estimation_sample
from nlmacro.models.st import chains, sampler
from nlmacro.runtime.runner import Schedule
from tests.models.st.answers import TRANSITION, plain, st_data, standardised
from tests.montecarlo import FALSE_ALARM, assert_gaussian_moments, assert_mean, critical, z_scores
from tests.processes import quick_fit

Y, SHOCK = st_data(40)
REFERENCE = plain(Y, SHOCK)
PRIORS = {"gamma": dist.LogNormal(0.5, 1.0), "c": dist.Uniform(-1.5, 1.5), "psi": dist.Normal(0, 1)}
MODEL = nm.STVAR(1, TRANSITION, **PRIORS)
# Against the data in the low regime, so that the chance of passing depends much on the transition.
RESTRICTED = dataclasses.replace(MODEL, psi=0.5, stable=True, signs={"shock": {"rate": "+"}})


def grid(psi=None):
    """Nodes, and their prior weights, by Gauss's rules."""
    normal, weights = np.polynomial.hermite_e.hermegauss(32)
    normal, uniform = (normal, weights / weights.sum()), np.polynomial.legendre.leggauss(40)
    axes = np.exp(0.5 + normal[0]), 1.5 * uniform[0], normal[0] if psi is None else [psi]
    weights = normal[1], uniform[1] / 2, normal[1] if psi is None else [1]
    points = np.array(list(itertools.product(*axes)))
    weights = np.prod(list(itertools.product(*weights)), 1)
    return points[weights > 1e-9], weights[weights > 1e-9]


def statistics(gamma, c, psi):
    return np.stack(
        [np.log(gamma), np.log(gamma) ** 2, c, c**2, c * np.log(gamma), psi, psi**2], -1
    )


def batch_means(fit, values=None):
    """Of 100 draws each, which is long enough for them to be independent."""
    if values is None:
        values = statistics(*(fit.posterior[name].to_numpy() for name in PRIORS))
    return values.reshape(-1, 100, values.shape[-1]).mean(axis=1)


@pytest.mark.optimised
@pytest.mark.long
def test_the_sampler_and_the_evidence_agree_with_quadrature():
    points, prior = grid()
    log_weights = np.log(prior) + [REFERENCE.posterior(*point).log_evidence for point in points]
    fit = MODEL.fit(Y, SHOCK, draws=10_000, progress=False)
    assert_mean(batch_means(fit), softmax(log_weights) @ statistics(*points.T))

    table = fit.marginal_likelihood()
    found, se = table.loc["smooth transition", ["log_marginal_likelihood", "se"]]
    assert abs(found - logsumexp(log_weights) - REFERENCE.log_units) < critical(1) * se < 0.1
    alike = copy.copy(REFERENCE)
    alike.gap_sd = 1e-4 * alike.gap_sd
    expected = logsumexp(np.log(prior) + [alike.posterior(*point).log_evidence for point in points])
    other, se = table.loc["variance only", ["log_marginal_likelihood", "se"]]
    assert abs(other - expected - REFERENCE.log_units) < critical(1) * se < 0.1
    linear = REFERENCE.posterior(1e-4, 0, 0).log_evidence + REFERENCE.log_units
    assert table.loc["linear", "log_marginal_likelihood"] == pytest.approx(linear, abs=1e-3)
    assert table.loc["smooth transition", "log_bayes_factor"] == pytest.approx(
        found - linear, abs=1e-3
    )


def passes(theta):
    """For two series and one lag, stability is a condition on the trace and the determinant."""
    regimes = np.stack(np.split(theta, 2, axis=-1))
    lags = regimes[..., :2] * REFERENCE.y_sd[:, None] / REFERENCE.x_sd[:2]
    trace, determinant = np.trace(lags, axis1=-2, axis2=-1), np.linalg.det(lags)
    return ((determinant < 1) & (np.abs(trace) < 1 + determinant) & (regimes[..., 1, 2] > 0)).all(0)


@pytest.fixture(scope="module")
def restricted_answer():
    """The expected statistics, the mean of Theta, and the share that passes; and their errors."""
    rng, (points, prior), rows = np.random.default_rng(0), grid(0.5), []
    for point in points:
        given = REFERENCE.posterior(*point)
        sigma = stats.invwishart.rvs(given.degrees, given.scatter, 1000, rng)
        noise = np.linalg.cholesky(sigma) @ rng.standard_normal((1000, *given.mean.shape))
        theta = given.mean + noise @ np.linalg.cholesky(np.linalg.inv(given.precision)).T
        values = np.hstack(
            [np.tile(statistics(*point), (1000, 1)), theta.reshape(1000, -1), np.ones((1000, 1))]
        )
        rows.append((given.log_evidence, passes(theta)[:, None] * values))
    weights = softmax(np.log(prior) + [row[0] for row in rows])
    sums = sum(weight * row[1] for weight, row in zip(weights, rows, strict=True))
    answers = sums.reshape(50, 20, -1).mean(axis=1)
    answers[:, :-1] /= answers[:, -1:]
    return answers.mean(axis=0), answers.std(axis=0) / np.sqrt(50)


def restricted_z_scores(answer):
    fit = RESTRICTED.fit(Y, SHOCK, draws=10_000, progress=False)
    theta = standardised(fit.posterior, Y, SHOCK)[0]
    point = [fit.posterior[n].values for n in PRIORS]
    assert passes(theta).all()
    values = np.concatenate([statistics(*point), theta.reshape(2, 10_000, -1)], axis=-1)
    return fit, np.abs(z_scores(batch_means(fit, values), answer[0][:-1], answer[1][:-1]))


@pytest.mark.optimised
def test_the_restricted_sampler_agrees_with_quadrature(restricted_answer):
    fit, z = restricted_z_scores(restricted_answer)
    assert z.max() < critical(len(z))
    # The survey has 1,000 points, and its error is at most that of one try at every third.
    share = restricted_answer[0][-1]
    assert abs(fit.share_passing - share) < critical(1) * np.sqrt(share * (1 - share) / 333)
    assert "meet the restrictions" in repr(fit)


@pytest.mark.optimised
def test_redrawing_the_coefficients_alone_would_be_caught(restricted_answer, monkeypatch):
    monkeypatch.setattr(sampler, "one_hit", lambda key, old, new, data: new)
    monkeypatch.setattr(
        sampler, "SAMPLER", sampler.SAMPLER._replace(sweep=lambda *a: sampler.sweep(*a))
    )
    _, z = restricted_z_scores(restricted_answer)
    assert z.max() > critical(len(z))


@pytest.mark.parametrize("own", [False, True], ids=["default V", "the same V as a function"])
def test_a_fixed_transition_gives_the_conjugate_posterior(own):
    V = REFERENCE.V(2.5)
    model = nm.STVAR(
        1, TRANSITION, gamma=2.5, c=0.2, psi=0, prior_covariance=(lambda *_: V) if own else None
    )
    fit, given = model.fit(Y, SHOCK, draws=10_000, progress=False), REFERENCE.posterior(2.5, 0.2, 0)
    theta, sigma = (a.reshape(20_000, -1) for a in standardised(fit.posterior, Y, SHOCK))
    mean_sigma = given.scatter / (given.degrees - 3)
    assert_mean(sigma, mean_sigma.ravel())
    assert_gaussian_moments(
        theta, given.mean.ravel(), np.kron(mean_sigma, np.linalg.inv(given.precision))
    )
    assert (fit.posterior["gamma"] == 2.5).all()


@pytest.mark.long
@pytest.mark.parametrize("runs", [150, 1500])
def test_simulation_based_calibration(runs):
    """The prior scales with the data, so it and the regressors stay those of one sample."""
    rng, ranks = np.random.default_rng(0), []
    data = MODEL._problem(estimation_sample(Y, SHOCK, 2)).data()
    for run in range(runs):
        point = rng.lognormal(0.5, 1), rng.uniform(-1.5, 1.5), rng.normal()
        sigma = stats.invwishart.rvs(REFERENCE.d, REFERENCE.S, random_state=rng)
        theta = stats.matrix_normal.rvs(REFERENCE.N, sigma, REFERENCE.V(point[0]), random_state=rng)
        W, h = REFERENCE.W_and_h(*point)
        y = stats.matrix_normal.rvs(theta @ W, sigma, np.diag(h), random_state=rng)
        table = np.vstack([REFERENCE.X, y - REFERENCE.N @ W]).T
        design = dataclasses.replace(data.design, table=table, products=table.T @ table)
        schedule = Schedule(49, 320, 5, 1, run)
        draws, _ = next(chains.sample(data._replace(design=design), schedule, False))

        def summary(gamma, c, psi, theta, sigma, y=y):
            W, h = REFERENCE.W_and_h(gamma, c, psi)
            squares = np.sum((y - theta @ W) * np.linalg.solve(sigma, y - theta @ W) / h)
            fit = squares + 2 * np.log(h).sum() + len(h) * np.linalg.slogdet(sigma)[1]
            return [gamma, c, psi, theta[0, 0], theta[1, 6], sigma[0, 0], sigma[0, 1], fit]

        columns = [draws[name][0] for name in PRIORS]
        columns += [
            np.concatenate(draws["coefficients"][0].swapaxes(0, 1), -1),
            draws["covariance"][0],
        ]
        found = np.array([summary(*draw) for draw in zip(*columns, strict=True)])
        ranks.append(np.sum(found < summary(*point, theta, sigma), axis=0))
    uniform = (np.array(ranks) + rng.random(np.shape(ranks))) / 50
    assert stats.kstest(uniform, "uniform").pvalue.min() > FALSE_ALARM / 16
    assert_mean((uniform - 0.5) ** 2, 1 / 12)


@pytest.mark.parametrize("gamma", [1e-6, 1e3])
@pytest.mark.parametrize("c", [0.0, 25.0])
@pytest.mark.long
def test_extreme_transitions_give_sensible_fits(gamma, c):
    y = 900 + (st_data(120)[0] + 2).cumsum() / 4
    with pytest.warns(nm.ModelWarning, match="never reached") if c else contextlib.nullcontext():
        fit = quick_fit(nm.STVAR(2, nm.Transition("output", 1), gamma=gamma, c=c), y)
    errors = y[2:] - fit.fitted().mean(["chain", "draw"]).to_numpy()
    assert (errors.std() < y.diff().std()).all()
    step = fit.forecast(1).draws[:, 0].std("draw").to_numpy()
    assert (step / errors.std()).between(0.5, 2).all()
    weight = fit.regime_weight().draws[0, 0, :, 0]
    np.testing.assert_allclose(
        weight, expit(gamma * (stats.zscore(y["output"].diff()[1:-1], ddof=1) - c))
    )

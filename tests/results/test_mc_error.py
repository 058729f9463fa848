"""Monte Carlo errors, against the spread of quantiles over independent repetitions."""

import copy
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import nlmacro as nm
from nlmacro.results.monte_carlo import quantile_errors
from nlmacro.simulation.conditional.candidates import choose_paths
from nlmacro.simulation.draws import Sources
from tests import processes
from tests.montecarlo import assert_mean
from tests.processes import linear_data, quarterly, quick_fit
from tests.simulation.answers import only_by

# The promise: an error is within this factor of the spread that it describes.
FACTOR = 1.5
REPETITIONS = 600
MEDIAN = np.array([0.5])


def ratios(errors, spread):
    """To both averages over axis 0, since with few chains the errors themselves vary much."""
    averages = np.median(errors, axis=0), np.sqrt(np.mean(np.square(errors), axis=0))
    return [np.median(spread / typical) for typical in averages]


def assert_calibrated(errors, spread):
    for ratio in ratios(errors, spread):
        assert 1 / FACTOR < ratio < FACTOR


def repeated(chains, draws, paths=1, rho=0.0, sd=1.0, offset=0.0, noise=0.0):
    """A repetition in each column: AR(1) chains with offsets, and paths that add noise to them."""
    rng = np.random.default_rng(0)
    news = sd * rng.standard_normal((chains, draws, REPETITIONS))
    news[:, 1:] *= np.sqrt(1 - rho**2)
    values = signal.lfilter([1], [1, -rho], news, axis=1)
    values += offset * rng.standard_normal((chains, 1, REPETITIONS))
    values = np.tile(values.reshape(-1, REPETITIONS), (paths, 1))
    draw = np.tile(np.arange(chains * draws), paths)
    sources = Sources(draw // draws, draw, np.arange(len(draw)))
    return values + noise * rng.standard_normal(values.shape), sources


DESIGNS = {
    "independent": {"chains": 2, "draws": 200},
    "one chain": {"chains": 1, "draws": 500, "rho": 0.8},
    "autocorrelated": {"chains": 2, "draws": 500, "rho": 0.9},
    "slow under noise": {"chains": 2, "draws": 500, "rho": 0.99, "sd": 0.25, "noise": 1},
    "chains differ": {"chains": 2, "draws": 100, "offset": 0.5},
    "chains apart": {"chains": 2, "draws": 100, "offset": 3},
    "four chains apart": {"chains": 4, "draws": 100, "offset": 3},
    "few draws": {"chains": 2, "draws": 10, "paths": 50, "noise": 2},
    "two draws": {"chains": 1, "draws": 2, "paths": 300, "noise": 1},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_median_varies_as_much_as_its_error_says(design):
    values, sources = repeated(**DESIGNS[design])
    assert_calibrated(quantile_errors(values, MEDIAN, sources)[0], np.median(values, axis=0).std())


@pytest.mark.parametrize("level", [0.05, 0.84])
@pytest.mark.parametrize("design", ["autocorrelated", "chains differ", "few draws"])
def test_so_does_an_outer_quantile(design, level):
    values, sources = repeated(**DESIGNS[design])
    errors = quantile_errors(values, np.array([level]), sources)[0]
    assert_calibrated(errors, np.quantile(values, level, axis=0).std())


@pytest.mark.parametrize(
    ("rho", "level", "draws"), [(0, 0.5, 200), (0.99, 0.5, 200), (0, 0.002, 1000)]
)
def test_so_does_a_quantile_of_balanced_paths(rho, level, draws):
    values, sources = repeated(2, draws, rho=rho, sd=0.3)
    rng, chosen, removed = np.random.default_rng(1), [], []
    candidates = (values + rng.standard_normal((4, *values.shape)))[:, :, None]
    for seed, own in enumerate(np.split(candidates, 60, axis=3)):
        paths, share = choose_paths(own, np.ones((1, 10), bool), sources.chain, seed)
        chosen.append(paths[:, 0])
        removed.append(share)
    values, sources = np.hstack(chosen), sources._replace(variance_removed=np.mean(removed))
    errors = quantile_errors(values, np.array([level]), sources)[0]
    assert_calibrated(errors, np.quantile(values, level, axis=0).std())


def test_paths_of_one_draw_have_the_textbook_error():
    values, sources = repeated(1, 1, paths=2000, sd=0, noise=1)
    levels = np.array([0.16, 0.5, 0.9])
    exact = np.sqrt(levels * (1 - levels) / len(values)) / stats.norm.pdf(stats.norm.ppf(levels))
    # The formula is asymptotic, and so is allowed an error of the order of one over root n.
    assert_mean(quantile_errors(values, levels, sources).T, exact, exact / len(values) ** 0.5)


def test_copies_within_a_run_and_lost_draws_add_nothing():
    values, sources = repeated(1, 1, paths=100, sd=0, noise=1)
    copies = np.random.default_rng(1).permutation(np.repeat(np.arange(100), 12))[:900]
    errors = quantile_errors(values[copies], MEDIAN, sources.of(copies))[0]
    assert_calibrated(errors, np.median(values[copies], axis=0).std())


def test_an_explosive_path_does_not_reach_the_error_of_a_median():
    values, sources = repeated(1, 1, paths=50, sd=0, noise=1)
    exploded = np.where(values == values.max(axis=0), 1e200, values)
    errors = (quantile_errors(sample, MEDIAN, sources) for sample in (values, exploded))
    np.testing.assert_array_equal(*errors)


def level(params, lags):
    return params


ZEROS = quarterly(np.zeros((3, 2)), ["a", "b"])


def level_fit(levels):
    """Each draw is white noise around its level."""
    return nm.from_draws(level, levels, np.tile(np.eye(2), (len(levels), 1, 1)), ZEROS, 1)


@pytest.mark.parametrize("count", [32, 1024], ids=["fewer", "more"])
def test_a_forecast_knows_its_chains_also_when_loaded(count, tmp_path):
    """Four chains that are stuck apart. Another seed would give them other levels."""
    fit = level_fit(np.zeros((16, 2)))
    stuck = fit.posterior.isel(chain=[0] * 4)
    stuck["params"] += np.array([-9.0, -3, 3, 9])[:, None, None]
    nm.Fit(fit.model, fit._sample, stuck).save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc", mean=level)
    forecast = fit.forecast(2, draws=count)
    chain = np.digitize(forecast.draws.mean(["time", "variable"]), [-6, 0, 6])
    np.testing.assert_array_equal(forecast._sources.chain, chain)
    # Independent draws would give 1.25 sd / sqrt(count), which is 1.5 at most.
    assert_calibrated(forecast.mc_error(0.5).T, 1.25 * np.std([-9, -3, 3, 9], ddof=1) / 2)


def test_lost_paths_do_not_shift_the_others_into_other_draws():
    levels = np.array([[0.0, 0], [1e308, 0], [50, 50], [100, 100]])
    fit = nm.from_draws(tenfold, levels, np.tile(np.eye(2), (4, 1, 1)), ZEROS, 1)
    with pytest.warns(nm.SimulationWarning, match="left out"):
        forecast = fit.forecast(1, draws=400)
    # The median of three independent normals has 0.67 of their standard deviation.
    assert_calibrated(forecast.mc_error(0.5).T, 0.67 * np.std([0, 500, 1000], ddof=1))


def tenfold(params, lags):
    return 10 * params


def wave(params, lags):
    return jnp.array([0.0, lags[0, 0] + 0.3 * jnp.sin(3 * lags[0, 0])])


@pytest.fixture(scope="module")
def filtered():
    """Forecasts of one draw whose paths share particle runs, under many seeds."""
    fit = nm.from_draws(wave, None, np.diag([1.0, 0.05])[None], ZEROS, 1)
    scenario = nm.Scenario().fix("b", [None, 1.0, 1.0, 1.0])
    return [fit.forecast(4, scenario, draws=120, seed=seed) for seed in range(40)]


@pytest.mark.long
def test_paths_that_share_particles_vary_as_their_error_says(filtered):
    medians = [forecast.quantiles(0.5).loc["a", 0.5] for forecast in filtered]
    errors = [forecast.mc_error(0.5).loc["a", 0.5] for forecast in filtered]
    assert_calibrated(errors, np.std(medians, axis=0, ddof=1))


def test_ancestors_give_the_chance_that_two_paths_of_a_run_start_alike(filtered):
    gaps = []
    for forecast in filtered:
        first = forecast.draws.to_numpy()[:, 0, 0].reshape(-1, 12)
        alike = ((first[:, :, None] == first[:, None]).sum(axis=(1, 2)) - 12) / (12 * 11)
        gaps += list(alike - 1 / forecast.effective_ancestors.to_numpy()[::12])
        _, start = np.unique(first, return_inverse=True)
        assert len(set(zip(start.ravel(), forecast._sources.run, strict=True))) == start.max() + 1
    assert_mean(gaps, 0)
    median = float(forecast.effective_ancestors.median())
    assert f"effective ancestors in the first period: median {median:.0f}" in repr(forecast)


@pytest.mark.long
@pytest.mark.parametrize("sd", [None, 0.5], ids=["balanced", "uncertain"])
def test_paths_chosen_among_particles_vary_as_their_error_says(sd, monkeypatch):
    fit = quick_fit(nm.BVAR(1), linear_data(), draws=500)
    scenario, levels = nm.Scenario().fix("rate", [1.0, 2.0, 2.0], sd=sd), [0.05, 0.1, 0.5, 0.6]
    with only_by("importance", monkeypatch):
        forecasts = [fit.forecast(6, scenario, seed=seed) for seed in range(100)]
    for results in forecasts, [own.levels(codes={"prices": "diff"}) for own in forecasts]:
        spread = np.std([own.quantiles(levels).loc["prices"] for own in results], axis=0, ddof=1)
        errors = np.array([own.mc_error(levels).loc["prices"] for own in results])
        for level in range(len(levels)):
            assert_calibrated(errors[..., level], spread[:, level])
    medians = np.array([own.quantiles(0.5).loc["prices", 0.5] for own in forecasts])
    independent = np.sqrt(np.pi / 2 / 1000) * forecasts[0].draws.sel(variable="prices").std("draw")
    assert (np.mean(medians.std(axis=0) / independent.values) < 0.75) == (sd is None)


@pytest.mark.long
def test_so_do_the_changes_of_balanced_levels():
    y = nm.transform(np.exp(linear_data().cumsum() / 100), "log100")
    fit, scenario = (
        quick_fit(nm.BVAR(2), y, draws=500),
        nm.Scenario().fix("rate", y["rate"].iloc[-1]),
    )
    forecasts = [fit.forecast(10, scenario, seed=seed) for seed in range(100)]
    for convert in lambda own: own.in_units({"prices": "annualized"}), nm.Forecast.by_year:
        results = list(map(convert, forecasts))
        spread = np.std([own.quantiles(0.5).loc["prices", 0.5] for own in results], axis=0, ddof=1)
        assert_calibrated([own.mc_error(0.5).loc["prices", 0.5] for own in results], spread)


def test_a_fixed_value_has_no_error_and_a_single_path_an_unknown_one():
    fit, scenario = level_fit(np.zeros((1, 2))), nm.Scenario().fix("b", [1.23456, None])
    one, many = (fit.forecast(2, scenario, "recursive", count) for count in (None, 64))
    assert one.mc_error()[0.5].fillna(-1).tolist() == [-1, -1, 0, -1]
    assert (many.mc_error([0, 0.5, 1]) > 0).sum(axis=1).tolist() == [3, 3, 0, 3]
    assert np.isinf(many.effective_ancestors).all()
    with pytest.raises(nm.InputError, match="from 0 to 1"):
        many.mc_error(50)


def test_the_response_of_a_single_draw_has_the_error_of_its_futures():
    fit, shock = processes.threshold_fit(processes.threshold_data()), nm.Cholesky("stress")
    found = [fit.girf(shock, 1, 4, paths=4, seed=seed) for seed in range(60)]
    medians, errors = (
        np.array([table(irf, 0.5).xs("activity", level=1)[0.5][2:] for irf in found])
        for table in (nm.Response.quantiles, nm.Response.mc_error)
    )
    assert 1 / FACTOR < np.median(medians.std(axis=0) / np.mean(errors**2, axis=0) ** 0.5) < FACTOR


def test_every_derived_result_has_errors_laid_out_as_its_quantiles():
    fit, shock = quick_fit(nm.BVAR(1, volatility="constant"), linear_data()), nm.Cholesky("output")
    scenario = nm.Scenario().fix("rate", [1.23, 2.34])
    forecast, effect = fit.forecast(3, scenario), fit.effect(scenario, 3, method="recursive")
    irf = fit.girf(shock, [-2, 1], 3, by={"b": slice("1990Q1", None), "a": slice(None, "1989Q4")})
    levels = forecast.levels(codes={"rate": "diff", "output": "diff"})
    early, rate = irf.select("a"), {"rate": "diff"}
    derived = [forecast, levels, effect, effect.cumulate(rate), irf, irf.cumulate(rate), early]
    for result in [*derived, irf.asymmetry(-2, 1), fit.variance_decomposition(horizon=2)]:
        errors, quantiles = result.mc_error([0.9, 0.5]), result.quantiles([0.9, 0.5])
        assert errors.index.equals(quantiles.index)
        assert errors.columns.equals(quantiles.columns)
        assert (errors >= 0).all(axis=None)
    assert levels.mc_error(0.5).loc["rate", 0.5].gt(0).tolist() == [False, False, True]
    np.testing.assert_allclose(early.mc_error(), irf.mc_error().loc["a"])
    np.testing.assert_allclose(early.normalise().mc_error(0.5).loc[1], early.mc_error(0.5).loc[1])
    np.testing.assert_allclose(
        2 * early.normalise().mc_error(0.5).loc[-2], early.mc_error(0.5).loc[-2]
    )
    assert not early.difference(early).mc_error().any(axis=None)


PERSISTENT = ["UNRATE", "FEDFUNDS", "GS10"]
RISE = nm.Scenario().fix("UNRATE", [5.0, 5.5, 6.0, 6.5])
LINEAR = nm.BVAR(2, volatility="constant")
# The model, its chains and draws, and the repetitions. The spread of 20 is itself uncertain by a
# sixth, which would use up half of the factor.
FITS = {
    "linear": (LINEAR, 2, 200, 80),
    "few draws": (LINEAR, 2, 5, 80),
    "outliers": (nm.BVAR(2), 2, 200, 80),
    "short forests": (nm.BARTVAR(2), 2, 100, 60),
}
QUESTIONS = {
    "forecast": lambda fit, seed: fit.forecast(8, seed=seed),
    "many paths": lambda fit, seed: fit.forecast(8, draws=2000, seed=seed),
    "scenario": lambda fit, seed: fit.forecast(8, RISE, draws=400, seed=seed),
    "effect": lambda fit, seed: fit.effect(RISE, 8, draws=40, seed=seed),
    "response": lambda fit, seed: fit.girf(nm.Cholesky("FEDFUNDS"), 1, 8, draws=100, seed=seed),
}


def independent_fits(model, chains, draws, count):
    """Dealt from the chains of one fit: forests of separate fits would each compile anew."""
    y = nm.datasets.us_macro()[PERSISTENT].loc[:"2019Q4"]
    whole = quick_fit(model, y, draws=draws, warmup=100, chains=chains * count)
    for number in range(count):
        own = {k: np.split(v, count)[number] for k, v in whole._simulator.draws.items()}
        fit = copy.copy(whole)
        fit._simulator = whole._simulator._replace(draws=own, chains=chains)
        yield fit


def over_seeds(name):
    """For each question, the errors of its free medians by seed, and those medians' spread."""
    fits = list(independent_fits(*FITS[name]))
    for question, ask in QUESTIONS.items():
        with warnings.catch_warnings(action="ignore", category=nm.SimulationWarning):
            results = [ask(fit, seed) for seed, fit in enumerate(fits)]
        spread = np.std([result.quantiles(0.5)[0.5] for result in results], axis=0, ddof=1)
        errors = np.array([result.mc_error(0.5)[0.5] for result in results])
        yield question, errors[:, spread > 1e-9], spread[spread > 1e-9]


@pytest.mark.long
@pytest.mark.parametrize("name", FITS)
def test_medians_of_real_fits_vary_over_seeds_as_their_errors_say(name):
    found = list(over_seeds(name))
    for question, errors, spread in found:
        print(name, question, np.round(ratios(errors, spread), 2))  # for the manual's table
    for _, errors, spread in found:
        assert_calibrated(errors, spread)

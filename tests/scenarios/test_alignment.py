"""Dates at another frequency, ragged edges, and exogenous paths."""

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.data.sample import observed_sample
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Options
from nlmacro.structural.histories import group_histories
from tests import processes
from tests.montecarlo import assert_gaussian_moments, assert_same_mean
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data
from tests.simulation.answers import dense_law, given_values, known_bvar

Y = linear_data()
SAMPLE = observed_sample(Y, None, 1)
YEARS = pd.Series([1.0, 2.0], pd.to_datetime(["2010-12-31", "2011-12-31"]))


def rows(scenario, sample=SAMPLE):
    found = Constraints.of(scenario, sample, Options(8, 1)).rows
    return [(row.weights[:, 2].tolist(), row.lower) for row in found]


@pytest.mark.parametrize("path", [YEARS, {"2010-10-01": 1, "2011-10-01": 2}])
def test_dates_a_year_apart_are_quarters_with_a_warning_or_years_with_an_aggregate(path):
    with pytest.warns(nm.DataWarning, match=r"annual dates.*2010Q4, 2011Q4.*`aggregate=`"):
        found = rows(nm.Scenario().fix("rate", path))
    assert found == rows(nm.Scenario().fix("rate", {"2010Q4": 1, "2011Q4": 2}))
    means = [([0.25] * 4 + [0] * 4, 1), ([0] * 4 + [0.25] * 4, 2)]
    assert rows(nm.Scenario().fix("rate", path, aggregate="mean")) == means
    assert rows(nm.Scenario.from_table(YEARS.to_frame("rate"), aggregate="mean")) == means


def test_finer_dates_need_an_aggregate():
    months = pd.Series(np.arange(6.0), pd.date_range("2010-01-01", periods=6, freq="MS"))
    for path in (months, months.to_period()):
        with pytest.raises(
            nm.InputError, match=r"is monthly, but the data are quarterly.*aggregate"
        ):
            rows(nm.Scenario().fix("rate", path))
        found = rows(nm.Scenario().fix("rate", path, aggregate="mean"))
        assert found == rows(nm.Scenario().fix("rate", [1, 4]))
    with pytest.warns(nm.DataWarning, match="monthly dates"):
        rows(nm.Scenario().fix("rate", months[2:4]))
    with pytest.raises(nm.InputError, match="which periods they stand for"):
        rows(nm.Scenario().fix("rate", {"2010-06-30": 1, "2011-06-30": 1}, aggregate="mean"))
    assert len(rows(nm.Scenario().fix("rate", months[::3]))) == 2


def test_masks_at_another_frequency():
    def chosen(histories):
        return list(Y.index[group_histories(SAMPLE, histories, None).rows[0]].astype(str))

    months = pd.Series(0.0, pd.period_range("1980-01", "2009-12", freq="M"))
    months["2001-03":"2001-11"] = 1
    quarters = nm.convert_frequency(months, "Q")
    assert chosen(quarters >= 0.5) == chosen((quarters >= 0.5).to_numpy(int)[:, 0])
    assert (
        chosen(quarters >= 0.5) == chosen(slice("2001Q2", "2001")) == ["2001Q2", "2001Q3", "2001Q4"]
    )
    with pytest.raises(nm.InputError, match=r"shares such as 0.33.*mask >= 0.5"):
        chosen(quarters)
    with pytest.raises(nm.InputError, match=r"is monthly.*convert_frequency"):
        chosen(months)
    with pytest.warns(nm.DataWarning, match="annual dates"):
        chosen(pd.Series([0, 1], pd.to_datetime(["2000-01-01", "2001-01-01"])))
    with pytest.raises(nm.InputError, match=r"monthly.*convert_frequency"):
        nm.Instrument(months, "rate").pattern(SAMPLE)


def test_a_row_that_was_added_without_a_date():
    added = pd.concat([Y, Y[-1:].reset_index(drop=True)])
    with pytest.raises(nm.InputError, match=r"Row 121 is labelled 0.*y.index\[-1\] \+ 1"):
        observed_sample(added, None, 1)
    written = pd.concat([Y, Y[-1:].set_axis(["2010Q1"])])
    assert observed_sample(written, None, 1).data.index[-1] == pd.Period("2010Q1")


def test_one_number_leaves_observed_values_alone():
    ragged = observed_sample(Y.assign(output=Y["output"][:-1]), None, 1)
    found = Constraints.of(nm.Scenario().fix("rate", 3.0).fix("output", 1.0), ragged, Options(3, 1))
    np.testing.assert_array_equal(found.lower[:, 2], [Y["rate"].iloc[-1], 3, 3])
    np.testing.assert_array_equal(found.lower[:, 0], 1)


@pytest.mark.parametrize("missing", ["rate", "prices"])
def test_a_structural_scenario_goes_on_from_the_nowcast(missing):
    """Shocks are drawn given the edge, and then one policy shock is solved for."""
    ragged = Y.assign(**{missing: Y[missing][:-1]})
    scenario = nm.Scenario().fix("rate", {"2010Q1": 2.0}).driven_by(nm.Cholesky("rate"))
    fit = known_bvar(ragged, INTERCEPT, LAGS, COVARIANCE)
    found = fit.forecast(3, scenario, "recursive", draws=4000).draws.values.reshape(-1, 9)
    values = np.append(ragged.iloc[-1], np.full(6, np.nan))
    mean, covariance = given_values(*dense_law(Y[:-1], INTERCEPT, LAGS, COVARIANCE, 3), values)
    response = np.r_[0, 0, 0, 0, 0, 1, LAGS[0][:, 2]]
    solved = np.eye(9) - np.outer(response, np.eye(9)[5])
    assert_gaussian_moments(found, solved @ mean + 2 * response, solved @ covariance @ solved.T)


@pytest.mark.long
def test_a_large_surprise_at_the_edge_is_put_down_to_an_outlier_in_a_structural_scenario_too():
    ragged = Y.assign(prices=Y["prices"][:-2])
    ragged.iloc[-2:, 0] += 4
    fit = known_bvar(ragged, INTERCEPT, LAGS, COVARIANCE, outlier_probability=0.2)
    scenario = nm.Scenario().fix("rate", {"2010Q1": 2.0}).driven_by(nm.Cholesky("rate"))
    found = fit.forecast(3, scenario, draws=1000, particles=400).draws.values[:, :2]
    rng, (mean, _) = np.random.default_rng(0), dense_law(Y[:-2], INTERCEPT, LAGS, COVARIANCE, 2)
    # Exactly: a mixture over the two periods' scales, each Gaussian given the edge.
    values, scales = ragged[-2:].to_numpy().ravel(), np.arange(1, 7)
    seen, inverse, parts = np.isfinite(values), np.eye(6) + np.kron(np.eye(2, k=-1), LAGS[0]), []
    for pair in np.stack(np.meshgrid(scales, scales), -1).reshape(-1, 2):
        joint = inverse @ np.kron(np.diag(pair**2), COVARIANCE) @ inverse.T
        own, gap = joint[seen][:, seen], (values - mean)[seen]
        density = np.exp(-gap @ np.linalg.solve(own, gap) / 2) / np.linalg.det(own) ** 0.5
        parts.append(
            (density * np.where(pair == 1, 0.8, 0.04).prod(), given_values(mean, joint, values))
        )
    weights = np.array([weight for weight, _ in parts])
    counts = rng.multinomial(100_000, weights / weights.sum())
    exact = np.vstack(
        [
            rng.multivariate_normal(*law, n, "ignore")
            for (_, law), n in zip(parts, counts, strict=True)
        ]
    )
    ours, theirs = (
        (paths.reshape(-1, 6) - exact.mean(axis=0))[:, ~seen] for paths in (found, exact)
    )
    assert_same_mean(np.hstack([ours, abs(ours)]), np.hstack([theirs, abs(theirs)]))


@pytest.mark.long
def test_a_recursive_effect_is_zero_in_what_is_already_settled():
    fit = known_bvar(Y.assign(prices=Y["prices"][:-2]), INTERCEPT, LAGS, COVARIANCE)
    scenario = nm.Scenario().fix("rate", {"2010Q1": 2.0}).driven_by(nm.Cholesky("rate"))
    effect = fit.effect(scenario, 3, method="recursive", draws=2).draws
    np.testing.assert_allclose(effect[:, :2], 0, atol=1e-12)


def test_a_named_shock_cannot_move_what_is_observed():
    fit = known_bvar(Y.assign(output=Y["output"][:-1]), INTERCEPT, LAGS, COVARIANCE)
    with pytest.raises(nm.InputError, match=r"ragged through 2009Q4.*origin='2009Q3'"):
        fit.forecast(3, nm.Scenario().fix("output", [1.0]).driven_by(nm.Cholesky("output")))


OIL = linear_data(seed=1)["rate"].rename("oil")


def with_oil(params, lags, exog):
    """Output is its own last value over two, plus oil now and twice oil two periods ago."""
    return lags[0] / 2 + np.eye(3)[0] * (exog[0] + 2 * exog[2])


def oil_fit(y=Y, exog=OIL):
    return nm.from_draws(with_oil, None, 1e-12 * np.eye(3)[None], y, 1, exog=exog, exog_lags=2)


def test_exogenous_lags_follow_a_future_path_and_a_shock(tmp_path):
    oil_fit().save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc", mean=with_oil)
    assert fit.data.index[0] == Y.index[1]
    oil, output = np.append(OIL[-2:], [1, 2, 3, 4]), [Y["output"].iloc[-1]]
    for step in range(4):
        output.append(output[-1] / 2 + oil[step + 2] + 2 * oil[step])
    dated = pd.Series([1.0, 2, 3, 4], pd.date_range("2010-01-01", periods=4, freq="QS"))
    for path in ([1, 2, 3, 4], [[1], [2], [3], [4]], {"oil": (1, 2, 3, 4)}, dated):
        np.testing.assert_allclose(fit.forecast(4, exog=path).draws[0, :, 0], output[1:], atol=1e-4)
    expected = [1, 0.5, 2.25, 1.125]
    found = fit.girf(nm.Exogenous("oil"), horizon=3, unit="oil").draws[0, 0, :, 0]
    np.testing.assert_allclose(found, expected)
    effect = fit.effect(horizon=4, exog=[1, 0, 0, 0], baseline_exog={"oil": 0}, draws=1, paths=2)
    np.testing.assert_allclose(effect.draws[0, :, 0], expected)
    with pytest.raises(nm.InputError, match="`baseline_exog`: Missing future"):
        fit.effect(nm.Scenario(), 4, exog=[1, 0, 0, 0])
    ahead = oil_fit(exog=pd.concat([OIL, 0 * dated.to_period().rename("oil")]))
    effect = ahead.effect(horizon=4, exog=[1, 0, 0, 0], draws=1, paths=2)
    np.testing.assert_allclose(effect.draws[0, :, 0], expected)


def test_an_array_that_replaces_observed_inputs_warns():
    sample = observed_sample(Y.assign(output=Y["output"][:-1]), OIL, 1)

    def inputs(exog):
        return Constraints.of(None, sample, Options(2, 1, exog=exog)).window.observed.exog[-2:, 0]

    with pytest.warns(nm.DataWarning, match="replaces the observed 'oil' in 2009Q4"):
        np.testing.assert_array_equal(inputs(np.array([3.0, 4.0])), [3, 4])
    for silent in ([np.nan, 4], [OIL.iloc[-1], 4], {"oil": 4}, {"oil": {"2010Q1": 4}}):
        np.testing.assert_array_equal(inputs(silent), [OIL.iloc[-1], 4])


def test_lags_that_were_made_by_hand_warn():
    copies = pd.DataFrame({"oil": OIL, "a": 2 * OIL.shift(3).fillna(0), "b": OIL**2})
    fit = nm.from_draws(with_oil, None, np.eye(3)[None], Y, 1, exog=copies)
    with pytest.warns(nm.ModelWarning, match=r"'a' is 'oil' at a lag of 3.*exog_lags=3"):
        fit.girf(nm.Exogenous("oil"), horizon=1)
    fit.girf(nm.Exogenous("b"), horizon=1)
    with pytest.warns(nm.DataWarning, match="but with this `exog` it is not"):
        Constraints.of(None, fit._sample, Options(1, 1, exog=[[5, 5, 5]]))
    Constraints.of(None, fit._sample, Options(1, 1, exog=[[5, 2 * OIL.iloc[-3], 5]]))


def test_an_event_of_one_number_that_looks_back_warns():
    y = Y.copy()
    y.iloc[-1, 0] = -50.0
    forecast = processes.linear_fit(y).forecast(2, draws=64)
    events = [
        lambda y: (y["output"] - y["output"].shift(time=1) > 12).isel(time=-2),
        lambda y: (np.exp(y.output / 50).diff("time") > 0.1).any("time"),
        lambda y: (y.rolling(time=2).min()["output"] < -45).any("time"),
    ]
    for event in events:
        with pytest.warns(nm.DataWarning, match="history=1"):
            assert forecast.probability(event) < 1
        assert forecast.probability(event, history=1) == 1
    assert forecast.probability(lambda y: y["output"].mean("time") < 0) == 1
    assert forecast.probability(lambda y: (y["output"].shift(time=-1) < 0).any("time")) == 1


def test_a_run_of_changes_sees_all_the_history_that_it_needs():
    y = Y.copy()
    y.iloc[-4:, 0] = [0, 0, -40, -50.0]
    forecast = processes.linear_fit(y).forecast(2, draws=64)

    def fall(y):
        return y["output"] - y["output"].shift(time=3) < -10

    assert forecast.probability(fall, periods=2, history=3)["then"].iloc[0] == 1
    with pytest.warns(nm.DataWarning, match=r"looks back 3 periods, but sees 1.+history=3"):
        forecast.probability(fall, history=1)


def test_whole_numbers_can_name_columns():
    fit = processes.linear_fit(Y.set_axis([0, 1, 2], axis=1))
    forecast = fit.forecast(2, nm.Scenario().fix(0, [1.0]).floor(2, -9), "recursive", draws=64)
    assert (forecast.draws[:, 0, 0] == 1).all()
    assert forecast.density(1).shape[1] == 2
    response = fit.girf(nm.Cholesky(0), horizon=1, hold=1, unit=0).cumulate({0: "diff"})
    assert response.draws[0, 0, 1, 0] > response.draws[0, 0, 0, 0] == 1
    assert nm.QuantileRegression(0).target == nm.Transition(0).variable == "0"

import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlmacro as nm
from tests.processes import linear_data, linear_fit

Y = nm.transform(linear_data().set_axis(["output", r"$\price$", "rate"], axis=1), "diff")
FIT = linear_fit(Y)


@pytest.fixture(autouse=True)
def rendered_without_side_effects():
    mpl.use("agg")
    settings = dict(mpl.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO())  # names that look like TeX would fail here
    plt.close("all")
    assert dict(mpl.rcParams) == settings


def lines(axis):
    return {line.get_label(): line for line in axis.lines}


def test_a_fan_chart_shows_history_baseline_scenario_and_conditions():
    scenario = nm.Scenario().fix("rate", [1.0, 2.0]).between("rate", {"2010Q4": 0.5})
    baseline, stressed = FIT.forecast(4, draws=64), FIT.forecast(4, scenario, "recursive", 64)
    axis = stressed.plot(baseline=baseline, history=5, bands=[0.8]).axes[2]
    drawn = lines(axis)

    assert (axis.get_title("left"), axis.get_title("right")) == ("rate", "change")
    np.testing.assert_array_equal(drawn["Data"].get_ydata(), Y["rate"].iloc[-5:])
    for label, forecast in {"Baseline": baseline, "Scenario": stressed}.items():
        np.testing.assert_allclose(
            drawn[label].get_ydata()[1:], forecast.quantiles().loc["rate"][0.5]
        )
    band = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert (
        np.isclose(band[:, None], baseline.quantiles([0.1, 0.9]).loc["rate"].values.ravel())
        .any(0)
        .all()
    )
    assert list(drawn["Fixed value"].get_ydata()) == [1, 2]
    at = drawn["Lower bound"].get_xdata()[0]
    assert at == drawn["Data"].get_xdata()[-1] + 4
    assert axis.xaxis.get_major_formatter()(at, 0) == "2010Q4"


@pytest.mark.parametrize("sizes", [[2], [-1, 2]])
def test_a_response_grid_has_a_panel_per_variable_and_size(sizes):
    response = FIT.girf(nm.Cholesky(r"$\price$"), sizes, horizon=4)
    axes = response.plot().axes
    assert len(axes) == 3 * len(sizes)
    np.testing.assert_allclose(lines(axes[-1])["Response"].get_ydata(), response.draws[0, -1, :, 2])


def test_a_fit_is_drawn_beside_undated_data():
    fit = linear_fit(Y.to_numpy())
    (axis,) = fit.plot("y2").axes
    np.testing.assert_allclose(lines(axis)["Fitted"].get_ydata(), fit.fitted()[0, 0, :, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"variables": ["rat"]}, "Did you mean 'rate'"), ({"bands": [68]}, "`bands`")],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(nm.InputError, match=message):
        FIT.forecast(4, draws=64).plot(**options)


def test_groups_sizes_and_cases_share_a_panel():
    shock, halves = nm.Cholesky("output"), {"$early": slice(None, "1989Q4"), r"$\late$": "1999Q1"}
    grouped = FIT.girf(shock, [-1, 2], 4, paths=20, by=halves)
    drawn = lines(grouped.plot().axes[-1])
    np.testing.assert_allclose(drawn[r"$\late$"].get_ydata(), grouped.draws[0, 1, -1, :, 2])

    plain = grouped.select("$early")
    axes = plain.normalise().plot().axes
    assert len(axes) == 3
    np.testing.assert_allclose(lines(axes[2])["+2 s.d."].get_ydata(), plain.draws[0, 1, :, 2] / 2)

    held = FIT.girf(shock, [-1, 2], 4, hold="rate")
    drawn = lines(held.plot(baseline=FIT.girf(shock, [-1, 2], 4)).axes[-1])
    assert not drawn["Holding rate"].get_ydata().any()
    np.testing.assert_allclose(drawn["Unrestricted"].get_ydata(), plain.draws[0, 1, :, 2])


def test_many_groups_get_a_colour_bar_and_asymmetry_a_time_axis():
    by_year = FIT.girf(nm.Cholesky("output"), [-1, 2], 4, paths=20, by="year")
    *panels, bar = by_year.plot("rate").axes
    assert len(panels[0].lines) == 1 + by_year.draws.sizes["year"]
    assert bar.get_yticklabels()[-1].get_text() == "2009"
    asymmetry = by_year.asymmetry(2, -1)
    line = lines(asymmetry.plot("rate").axes[1])["Asymmetry"]
    assert list(line.get_xdata()) == list(range(1981, 2010))
    np.testing.assert_array_equal(line.get_ydata(), asymmetry.draws[0, :, 1, 2])


def test_shares_are_stacked():
    shares = FIT.variance_decomposition(horizon=4, histories="2000Q1", draws=1, paths=20)
    *_, top = shares.plot("rate").axes[0].containers
    np.testing.assert_allclose([bar.get_height() for bar in top], shares.draws[0, 2, :, 2])
    np.testing.assert_allclose([bar.get_y() + bar.get_height() for bar in top], 1)


def test_densities_and_effects():
    scenario = nm.Scenario().fix("rate", [1.0])
    stressed, baseline = (FIT.forecast(4, given, draws=256) for given in (scenario, None))
    first, last = stressed.plot_densities("rate", ["2010Q1", "2010Q4"], baseline=baseline).axes
    assert list(lines(first)["Scenario"].get_xdata()) == [1, 1]
    x, density = lines(last)["Baseline"].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
    shaded = last.collections[0].get_paths()[0].vertices[:, 0].max()
    assert shaded == pytest.approx(stressed.at_risk().loc[("rate", "2010Q4"), "at_risk"], abs=0.05)

    effect = FIT.effect(scenario, 4, draws=1)
    np.testing.assert_array_equal(
        lines(effect.plot().axes[0])["Effect"].get_ydata(), effect.draws[0, :, 0]
    )

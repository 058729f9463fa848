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

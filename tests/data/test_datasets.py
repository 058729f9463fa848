import numpy as np
import pandas as pd

from nlmacro.data.reading import read_data
from nlmacro.datasets import us_macro


def test_us_macro_is_ready_to_fit():
    y = us_macro()
    assert y.index.equals(pd.period_range("1959Q2", "2026Q2", freq="Q"))
    assert " ".join(y) == "GDPC1 PCECC96 FPIx INDPRO PAYEMS UNRATE CPIAUCSL HOUST FEDFUNDS GS10"
    assert np.isfinite(y).all(axis=None)


def test_us_macro_shows_known_history():
    y = us_macro()
    assert y["GDPC1"].idxmin() == y["UNRATE"].idxmax() == pd.Period("2020Q2")
    assert y["UNRATE"].max() == 13
    assert 2.5 < y["GDPC1"].mean() < 3.5


def test_levels_agree_with_another_vintage(real_data):
    levels = us_macro(transformed=False)
    other = read_data(real_data / "fred/2026-02-QD.csv")[levels.columns]
    pd.testing.assert_frame_equal(levels[:"2025Q4"], other, rtol=0.01)

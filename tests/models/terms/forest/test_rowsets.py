import numpy as np
import pytest

from nlmacro.models.terms.forest import rowsets


@pytest.mark.parametrize("rows", [1, 64, 130])
def test_bits_behave_like_the_booleans_that_they_hold(rows):
    sets = np.random.default_rng(0).random((5, rows)) < 0.5
    unpacked = rowsets.indicators(rowsets.pack_rows(sets), np.float32)
    np.testing.assert_array_equal(unpacked, np.pad(sets, ((0, 0), (0, -rows % 32))))

import jax
import numpy as np
import pytest

from nlmacro.runtime.padding import padded_size, scan_first


def test_sizes_are_few_and_waste_less_than_half_again():
    sizes = {count: padded_size(count, 24) for count in range(200)}
    assert sorted(set(sizes.values())) == [24, 36, 48, 72, 96, 144, 192, 288]
    assert all(count <= size <= max(24, 1.5 * count) for count, size in sizes.items())


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_that_stops_early_equals_one_over_fewer_items(reverse):
    def step(total, item):
        return 2 * total + item, total - item

    items = np.arange(1.0, 8)
    early = jax.jit(lambda count: scan_first(count, step, 0.0, items, reverse))
    for count in (0, 3, 7):
        total, outputs = jax.lax.scan(step, 0.0, items[:count], reverse=reverse)
        np.testing.assert_equal(
            jax.device_get(early(count)), (total, np.pad(outputs, (0, 7 - count)))
        )

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlmacro.sampling.reservoir import Totals, choose
from tests.montecarlo import assert_mean

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

BATCH = 16


def chosen(key, log_weight, wanted):
    """The number of one of the first `wanted` particles, and their effective number."""
    log_weight = jnp.where(jnp.arange(len(log_weight)) < wanted, log_weight, -jnp.inf)
    totals, number = Totals.empty(), -1
    for first in range(0, len(log_weight), BATCH):
        batch, seen = log_weight[first : first + BATCH], min(first + BATCH, wanted)
        (pick,), _, totals = choose(jax.random.fold_in(key, first), totals, batch, seen, wanted, 1)
        number = jnp.where(pick < BATCH, first + pick, number)
    return number, totals.effective


@pytest.mark.parametrize("wanted", [16, 40])
def test_heavy_particles_are_chosen_as_often_as_the_target_holds_them(wanted):
    runs, share, weight = 200_000, 0.25, 4.0
    is_heavy = np.random.default_rng(0).random((runs, -(-wanted // BATCH) * BATCH)) < share
    weights = np.where(is_heavy, weight, 1.0)
    keys = jax.random.split(jax.random.key(0), runs)
    numbers, effective = jax.jit(jax.vmap(lambda *given: chosen(*given, wanted)))(
        keys, np.log(weights) - 900
    )
    target = share * weight / (share * weight + 1 - share)
    assert_mean(1.0 * is_heavy[np.arange(runs), numbers], target)

    weights, is_heavy = weights[:, :wanted], is_heavy[:, :wanted]
    np.testing.assert_allclose(effective, weights.sum(1) ** 2 / (weights**2).sum(1))
    with pytest.raises(AssertionError):  # a choice in proportion to the weights
        assert_mean((weights * is_heavy).sum(1) / weights.sum(1), target)


def test_batches_without_weight_are_passed_over():
    log_weight = np.full(3 * BATCH, -np.inf)
    run = jax.jit(lambda values: chosen(jax.random.key(0), values, 3 * BATCH))
    np.testing.assert_array_equal(run(log_weight), [-1, np.nan])
    log_weight[BATCH + 3] = -5000
    np.testing.assert_array_equal(run(log_weight), [BATCH + 3, 1])

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nlmacro.runtime.random import SPLITMIX, seed_key, simulation_keys
from tests.montecarlo import critical

pytestmark = pytest.mark.usefixtures("x64")


def test_the_stream_is_the_published_one():
    key = jax.random.wrap_key_data(np.array([0, 1234567], np.uint32), impl=SPLITMIX)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert jax.random.bits(key, (4,), jnp.uint64).tolist() == expected


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_simulations_keys_are_those_that_jax_would_derive(seed):
    numbers = np.array([0, 1, 1999, 2**31 + 3])
    theirs = [jax.random.split(jax.random.fold_in(jax.random.key(seed), at)) for at in numbers]
    ours = simulation_keys(seed, numbers)
    np.testing.assert_array_equal(
        ours, np.array(list(map(jax.random.key_data, theirs))), strict=True
    )


def test_seeds_children_and_places_are_independent():
    @jax.jit
    @jax.vmap
    def of_seed(seed):
        keys = [root := seed_key(seed), *jax.random.split(root, 3)]
        keys += [jax.random.fold_in(key, 1) for key in keys[1:]]
        return jnp.hstack([jax.random.uniform(key, (3,), jnp.float32) for key in keys])

    draws = np.asarray(of_seed(jnp.arange(100_000)), float)
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    # Neighbouring seeds, and the squares too.
    both = np.hstack([draws[::2], draws[1::2]]) - 0.5
    correlations = np.corrcoef(np.hstack([both, both**2]).T)
    z = correlations[np.triu_indices_from(correlations, 1)] * np.sqrt(len(both))
    assert np.abs(z).max() < critical(z.size)

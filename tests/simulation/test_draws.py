"""Working through posterior draws in chunks."""

import jax
import jax.numpy as jnp
import numpy as np

import nlmacro as nm
from nlmacro.simulation.draws import map_draws
from tests import processes


def what_it_is_given(law, params, key, task, own):
    return jnp.stack([jax.tree.leaves(params)[0][0], jax.random.uniform(key), own])


def test_a_trial_on_some_draws_gives_each_what_the_whole_run_gives_it():
    y, levels = processes.quarterly(np.zeros((2, 1)), ["a"]), np.arange(10.0)[:, None]
    fit = nm.from_draws(lambda level, lags: level, levels, np.ones((10, 1, 1)), y, 1)
    given, own = (what_it_is_given, fit._simulator, None), 100.0 + np.arange(25)
    whole = map_draws(*given, each=own, count=25, in_turn=True)
    trial = map_draws(*given, each=own, count=25, every=4, in_turn=True)
    np.testing.assert_array_equal(trial[:, 0], [0, 4, 8, 2, 6, 0, 8])
    np.testing.assert_array_equal(trial, whole[::4])

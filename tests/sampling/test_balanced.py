import numpy as np
import pytest
from scipy import stats

from nlmacro.sampling import balanced
from tests.montecarlo import assert_mean

GROUPS, REPETITIONS = 400, 150


def repeated(between):
    """The chosen paths and the stated gain. Paths are standard normal, given their group's mean."""
    rng = np.random.default_rng(0)
    centres = between * rng.standard_normal((GROUPS, 1))
    chosen, removed = [], []
    for _ in range(REPETITIONS):
        walks = rng.standard_normal((4, GROUPS, 5)).cumsum(axis=2) / np.sqrt(np.arange(1, 6))
        picks, share = balanced.choose(rng, centres + walks)
        chosen.append((centres + walks)[picks, np.arange(GROUPS)])
        removed.append(share)
    return np.array(chosen), centres, np.array(removed)


def test_each_candidate_has_the_same_chance_however_they_differ():
    rng = np.random.default_rng(0)
    candidates = rng.exponential(size=(4, 9, 2)) * np.array([1, 2, 5, 50])[:, None, None]
    picks = np.array([balanced.choose(rng, candidates).picks for _ in range(2000)])
    assert_mean(picks[..., None] == np.arange(4), 1 / 4)


@pytest.mark.parametrize("between", [0, 1])
def test_the_stated_share_of_the_variance_is_removed(between):
    chosen, centres, removed = repeated(between)
    limits = np.hypot(1, between) * stats.norm.ppf(balanced.OTHER_LEVELS)
    chances = stats.norm.cdf(limits - centres)
    errors = (chosen[..., None] < limits).sum(axis=1) - chances.sum(axis=0)
    assert_mean(errors, 0)
    at_random, mixed = np.sum(chances * (1 - chances)), chances.mean(axis=0)
    stated = at_random - removed * GROUPS * np.sum(mixed * (1 - mixed))
    assert_mean((errors**2).sum(axis=2).mean(axis=1) - stated, 0)
    assert stated.mean() < 0.6 * at_random


def test_what_is_not_balanced_has_the_error_of_independent_draws():
    chosen, *_ = repeated(0)
    later_steps = np.diff(chosen * np.sqrt(np.arange(1, 6)), axis=2)
    agree = np.sign(later_steps[..., :2] * later_steps[..., 2:]).sum(axis=1)
    assert_mean(agree**2 / GROUPS, 1)


@pytest.mark.parametrize("shape", [(4, 1, 3), (4, 5, 0), (2, 7, 3)])
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_candidates_that_do_not_differ_gain_nothing(shape, value):
    picks, removed = balanced.choose(np.random.default_rng(0), np.full(shape, value))
    assert np.isin(picks, range(shape[0])).sum() == shape[1]
    assert removed == 0

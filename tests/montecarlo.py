"""Comparisons whose tolerances come from Monte Carlo error."""

import numpy as np
import pytest
from scipy import stats

# The chance that one correct comparison, over all its entries, fails.
FALSE_ALARM = 1e-4


def critical(count):
    """The two-sided normal bound for `count` simultaneous z-scores."""
    return stats.norm.isf(FALSE_ALARM / (2 * count))


def z_scores(sample, expected, expected_se=0.0):
    """Of the mean of independent draws along axis 0. Exact agreement scores zero."""
    sample = np.asarray(sample, float)
    se = np.sqrt(sample.var(axis=0, ddof=1) / len(sample) + np.square(expected_se))
    return (sample.mean(axis=0) - expected) / (se + 1e-9 * (1 + np.abs(expected)))


def assert_mean(sample, expected, expected_se=0.0):
    z = z_scores(sample, expected, expected_se)
    assert np.abs(z).max() < critical(z.size), f"z-scores {np.round(z, 1)}"


def assert_same_mean(sample, reference):
    reference = np.asarray(reference, float)
    assert_mean(sample, reference.mean(axis=0), reference.std(axis=0) / np.sqrt(len(reference)))


def with_products(sample, centre):
    """Deviations from `centre` and all their pairwise products: first and second moments."""
    deviation = (np.asarray(sample) - centre).reshape(len(sample), -1)
    i, j = np.triu_indices(deviation.shape[1])
    return np.hstack([deviation, deviation[:, i] * deviation[:, j]])


def assert_same_distribution(sample, reference):
    """The same means, variances and covariances."""
    centre = np.mean(reference, axis=0)
    assert_same_mean(with_products(sample, centre), with_products(reference, centre))


def assert_gaussian_moments(sample, mean, covariance):
    expected = np.append(np.zeros(np.size(mean)), covariance[np.triu_indices(len(covariance))])
    assert_mean(with_products(sample, mean), expected)


def cases(names, quick):
    """Parameters for a slow test: all but the `quick` ones wait for `make test-long`."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.long) for name in names]

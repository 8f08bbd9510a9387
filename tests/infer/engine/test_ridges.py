"""Draws are moved back along a ridge, and nothing else about them changes."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from megpode_ppl.infer.engine.problem import Gaussian
from megpode_ppl.infer.engine.ridges import shortened


def given_first(law, count):
    """The rest's intercept, slope and covariance, given the first entries."""
    covariance = law.root @ law.root.T
    slope = np.linalg.solve(covariance[:count, :count], covariance[:count, count:]).T
    left = covariance[count:, count:] - slope @ covariance[:count, count:]
    return law.mean[count:] - slope @ law.mean[:count], slope, left


def owed_to_the_rest(law, count):
    covariance = law.root @ law.root.T
    return covariance[:count, :count] - np.linalg.inv(np.linalg.inv(covariance)[:count, :count])


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_the_weights_keep_their_law_given_the_parameters(seed, count):
    rng = np.random.default_rng(seed)
    law = Gaussian(rng.standard_normal(7), rng.standard_normal((7, 7)))
    reach = rng.uniform(0.1, 2, count)
    short = shortened(law, reach)
    for new, old in zip(given_first(short, count), given_first(law, count), strict=True):
        assert_allclose(new, old, atol=1e-6)
    whole, cut = ((each.root @ each.root.T)[:count, :count] for each in (law, short))
    owed = np.linalg.eigvalsh(owed_to_the_rest(law, count) / np.outer(reach, reach))
    removed = np.linalg.eigvalsh((whole - cut) / np.outer(reach, reach))
    assert_allclose(removed, (owed - 1).clip(0), atol=1e-6)


def test_a_sum_that_the_data_fix_keeps_its_spread():
    precision = np.eye(2) + np.ones((2, 2)) / 0.01**2
    law = Gaussian(np.zeros(2), np.linalg.cholesky(np.linalg.inv(precision)))
    short = shortened(law, np.array([0.25]))
    assert_allclose(np.linalg.norm(short.root[0]), 0.25, rtol=0.01)
    assert_allclose(np.linalg.norm(short.root.sum(0)), 0.01, rtol=0.01)


def test_a_parameter_that_is_vague_by_itself_stays_so():
    law = Gaussian(np.array([1.0, 0.0]), np.diag([3.0, 1.0]))
    assert_allclose(np.c_[*shortened(law, np.array([0.25]))], np.c_[*law])

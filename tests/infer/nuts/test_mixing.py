import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from megpode_ppl.infer.nuts.mixing import chain_doubt, depth_doubt, mixing
from megpode_ppl.infer.nuts.sampler import inverse_mass


def test_chains_that_differ_only_in_spread_do_not_pass():
    draws = np.random.default_rng(0).standard_normal((2, 1000, 2))
    draws[1, :, 1] *= 0.1
    rhat, ess = mixing(draws.reshape(-1, 2), 2)
    assert rhat[0] < 1.01 and rhat[1] > 1.4 and ess[0] == pytest.approx(2000, rel=0.2)
    assert mixing(draws.reshape(-1, 2)[1:], 1)[0][1] > 1.2


def test_advice_suits_the_model_and_deep_trees_are_reported():
    plain, flexible = (chain_doubt(2, 5, np.zeros(8), flexible=each) for each in (False, True))
    assert "field" in flexible and "field" not in plain
    assert depth_doubt(np.array([7, 63]), 7) is None
    assert "1 of 2 draws" in depth_doubt(np.array([7, 127]), 7)


@given(st.integers(0, 1000), st.integers(3, 30))
def test_the_mass_of_independent_normals_is_exact_from_few_sticky_draws(seed, count):
    rng = np.random.default_rng(seed)
    sd = rng.lognormal(0, 3, 40)
    walk = 0.01 * sd * rng.standard_normal((count, 40)).cumsum(0)
    np.testing.assert_allclose(inverse_mass(walk, (walk - 5) / sd**2), sd**2, rtol=1e-4)


def test_a_chain_that_never_moved_keeps_a_unit_mass():
    np.testing.assert_array_equal(inverse_mass(np.ones((9, 2)), np.ones((9, 2))), 1)

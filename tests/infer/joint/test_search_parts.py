"""The parts of the search that need no model, each against a closed form."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from megpode_ppl.infer.engine.mixing import Anderson
from megpode_ppl.infer.joint.uncertainty import elliptical_slice


@given(st.integers(0, 1000))
def test_mixing_solves_linear_iterations_that_alone_would_diverge(seed):
    rng, mixer, here = np.random.default_rng(seed), Anderson(4), np.zeros((3, 2))
    maps = rng.uniform(-3, -1.5, (3, 2, 1)) * np.eye(2) + rng.uniform(-0.3, 0.3, (3, 2, 2))
    shift = rng.normal(size=(3, 2, 1))
    for _ in range(8):
        image = (maps @ here[..., None] + shift)[..., 0]
        here = mixer.mix(image, image - here)
    assert_allclose(here, np.linalg.solve(np.eye(2) - maps, shift)[..., 0], atol=1e-5)


def test_a_row_that_is_not_valid_leaves_no_trace():
    mixer, first, second = Anderson(4), np.ones((2, 1)), np.full((2, 1), 1.5)
    mixer.mix(first, first, np.array([True, False]))
    assert_allclose(mixer.mix(second, second - first), [[2.0], [1.5]], rtol=1e-5)


def test_slice_sampling_finds_a_wall_that_the_gaussian_lacks():
    def excess(unit):
        return stats.norm.logcdf(-4 * unit[0])

    draws = elliptical_slice(excess, 2, 3000, np.random.default_rng(0))
    assert stats.kstest(draws[:, 0], stats.skewnorm(-4).cdf).statistic < 0.035
    assert stats.kstest(draws[:, 1], stats.norm.cdf).statistic < 0.035

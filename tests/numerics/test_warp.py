"""The scale with a knee is positive, invertible, and the logarithm or asinh at its limits."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from megpode_ppl.numerics.warp import Warp

KNEES = st.sampled_from([0.0, 0.3, 5.0, 1e4])


@given(KNEES, st.floats(-20, 20))
def test_every_point_of_the_scale_is_a_positive_value(knee, u):
    with jax.enable_x64(True):
        warp = Warp(knee, 0.1)
        x = warp.back(u)
        assert x > 0
        assert_allclose(warp.forward(x), u, atol=1e-9)
        assert_allclose(warp.stretch(x), jax.grad(warp.back)(u), rtol=1e-9)


def test_its_limits(x64):
    x = np.array([0.5, 3.0, 80.0])
    assert_allclose(Warp(0.0, 0.1).forward(x), np.log(x / 0.1))
    assert_allclose(Warp(2.0, 1e-6).forward(x), np.arcsinh(x / 2), rtol=1e-5)

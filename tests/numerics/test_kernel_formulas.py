"""Kernels and monomials equal their textbook formulas."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from megpode_ppl.numerics.gp import kernels

points = st.lists(st.floats(-3, 3), min_size=2, max_size=2).map(np.array)
matern = jax.jit(kernels.matern, static_argnums=2)


@given(x=points, y=points)
def test_stationary_kernels(x, y):
    distance, scale = np.linalg.norm(x - y), np.array([0.7, 1.9])
    with jax.enable_x64(True):
        assert_allclose(jax.jit(kernels.rbf)(x, y), np.exp(-(distance**2) / 2), rtol=1e-12)
        on_circle = np.abs(np.exp(2j * np.pi * x) - np.exp(2j * np.pi * y)) / scale
        expected = np.exp(-(on_circle**2).sum() / 2)
        assert_allclose(jax.jit(kernels.periodic)(x - y, scale), expected, rtol=1e-12)
        for nu in kernels.MATERN_ORDERS:
            r = max(np.sqrt(2 * nu) * distance, 1e-9)
            bessel = 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
            assert_allclose(matern(x, y, nu), bessel, rtol=1e-10)


@pytest.mark.parametrize("nu", kernels.MATERN_ORDERS)
def test_matern_is_flat_where_its_inputs_meet(nu):
    slope = jax.jit(jax.grad(kernels.matern), static_argnums=2)(np.ones(2), np.ones(2), nu)
    assert_allclose(slope, 0, atol=1e-7)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_only_products_use_the_bounded_inputs(degree):
    expected = [1, 2, 3, 25, 35, 49, 125, 175, 245, 343][: (degree + 1) * (degree + 2) // 2]
    made = jax.jit(kernels.monomials, static_argnums=2)(np.r_[2.0, 3.0], np.r_[5.0, 7.0], degree)
    assert_allclose(made, expected)


def test_levelling_off_is_smooth_and_bounded():
    x = np.array([-1e6, -1.001, -1, 0.3, 3, 3.001, 1e6])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda x: kernels.level_off(x, -1, 3))))(x)
    assert_allclose(value, [-3, *x[1:-1], 5], rtol=1e-5)
    assert_allclose(slope, [0, 1, 1, 1, 1, 1, 0], atol=1e-5)

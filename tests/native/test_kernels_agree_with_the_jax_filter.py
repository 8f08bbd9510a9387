"""The compiled filter and smoother, and their adjoints, against JAX's and its derivatives."""

import jax
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numerics.test_kalman_is_dense_gaussian import CASES, NODES, dense, random_chain
from numpy.testing import assert_allclose

from megpode_ppl.native import kalman as native
from megpode_ppl.native.kernel import kernel
from megpode_ppl.numerics import kalman

SIZES = st.sampled_from([(1, 1), (2, 3), (5, 2)])
ORDINARY = st.sampled_from([case for case in CASES if case != "tiny noise"])


def stacked(chain):
    """As the second of two subjects, with a slot of rubbish after its last node."""
    parts = (np.concatenate([part, np.full_like(part[:1], np.nan)]) for part in chain)
    chains = native.Chains(*(np.stack([part, part]) for part in parts))
    return chains, native.gains(chains, np.array([2, NODES]))


def own(values):
    return values[1, :NODES]


@given(st.integers(0, 999), st.sampled_from(CASES), SIZES)
def test_means_and_likelihood_are_those_of_the_dense_gaussian(seed, case, sizes):
    chain = random_chain(seed, case, *sizes)
    (chains, gains), (mean, _, log_likelihood) = stacked(chain), dense(chain)
    squares = (own(native.kalman_filter(chains, gains).innovation) ** 2).sum((0, 1))
    assert_allclose(-(gains.log_determinant[1] + squares) / 2, log_likelihood, rtol=1e-7)
    assert_allclose(own(native.smoothed(chains, gains).mean), mean, rtol=1e-7, atol=1e-7)


@jax.jit
@jax.grad
def through_filter(chain, weights):
    known = kalman.gains(chain)
    innovation = kalman.kalman_filter(chain, known).innovation
    return (weights * innovation).sum() - known.log_determinant.sum() / 2


@jax.jit
@jax.grad
def through_smoother(chain, weights):
    known = kalman.gains(chain)
    return (weights * kalman.smooth(chain, known, kalman.kalman_filter(chain, known))).sum()


@given(st.integers(0, 999), ORDINARY, SIZES)
def test_both_adjoints_are_jaxs_derivatives(seed, case, sizes):
    chain, normal = random_chain(seed, case, *sizes), np.random.default_rng(seed).standard_normal
    chain = chain._replace(transition=chain.transition * (np.arange(NODES) > 0)[:, None, None])
    chains, gains = stacked(chain)
    weights, pull = normal(chains.target.shape), normal((*chains.offset.shape[:-1], 1))
    filtered = native.filter_slopes(chains, gains, native.kalman_filter(chains, gains), weights)
    one = chains._replace(offset=chains.offset[..., :1], target=chains.target[..., :1])
    smoothed = native.smoother_slopes(one, gains, native.smoothed(one, gains), pull)
    with jax.enable_x64(True):
        expected = (
            *through_filter(chain, own(weights)),
            *through_smoother(kalman.Chain(*map(own, one)), own(pull)),
        )
    for got, wanted in zip((*filtered, *smoothed), expected, strict=True):
        assert_allclose(own(got), wanted, rtol=1e-7, atol=1e-8)


def test_a_kernel_runs_where_it_cannot_be_kept():
    homeless = eval("lambda x: 2 * x")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(homeless, cache=True)
    assert kernel(homeless)(2.0) == 4.0


@pytest.mark.parametrize("size", [0, 1, 7])
def test_a_root_that_fails_spoils_no_other(size):
    half = np.random.default_rng(0).standard_normal((size, size))
    precision = np.eye(size) + half @ half.T
    failed, root = native.inverse_root(np.stack([-precision, precision]))
    assert_allclose(root @ root.T @ precision, np.eye(size), atol=1e-12)
    assert (root == np.triu(root)).all() and np.isnan(np.diag(failed)).all()

"""The recursions agree with conditioning the joint Gaussian of all states and targets."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from megpode_ppl.numerics import kalman

NODES, COLUMNS = 6, 2
CASES = ["plain", "tiny noise", "no process noise", "missing rows", "no rows", "tied times"]


def random_chain(seed, case="plain", states=2, rows=2):
    normal = np.random.default_rng(seed).standard_normal
    transition = 0.7 * np.eye(states) + 0.3 * normal((NODES, states, states))
    offset, root = normal((NODES, states, COLUMNS)), normal((NODES, states, states))
    design, target = normal((NODES, rows, states)), normal((NODES, rows, COLUMNS))
    if case == "tiny noise":
        design[:, 0], target[:, 0] = 1e7 * design[:, 0], 1e7 * target[:, 0]
    if case == "no process noise":
        root[1:] = 0
    if case == "missing rows":
        design[[0, 3, 5]] = target[[0, 3, 5]] = design[1, 0] = target[1, 0] = 0
    if case == "no rows":
        design[:] = target[:] = 0
    if case == "tied times":
        transition[[2, 3]], offset[[2, 3]], root[[2, 3]] = np.eye(states), 0, 0
    return kalman.Chain(transition, offset, root, design, target)


def dense(chain, seen=NODES):
    """Posterior mean, covariance and log likelihood, given the targets of the first nodes."""
    states = chain.transition.shape[-1]
    lagged = np.roll(block_diag(0 * chain.transition[0], *chain.transition[1:]), -states, axis=1)
    spread = np.linalg.inv(np.eye(NODES * states) - lagged)
    mean, root = spread @ np.vstack(chain.offset), spread @ block_diag(*chain.noise_root)
    rows = seen * chain.design.shape[1]
    design, target = block_diag(*chain.design)[:rows], np.vstack(chain.target)[:rows]
    # Rows of like size keep this reference accurate when a noise is tiny.
    sd = 1 / np.maximum(np.abs(design).max(1), 1.0)
    design, target = sd[:, None] * design, sd[:, None] * target
    prior = root @ root.T
    total, gap = design @ prior @ design.T + np.diag(sd**2), target - design @ mean
    gain = np.linalg.solve(total, design @ prior).T
    squares = (gap * np.linalg.solve(total, gap)).sum(0)
    return (
        (mean + gain @ gap).reshape(NODES, states, -1),
        (prior - gain @ design @ prior).reshape(NODES, states, NODES, states),
        np.log(sd).sum() - (np.linalg.slogdet(total)[1] + squares) / 2,
    )


@jax.jit
def recursions(chain):
    known = kalman.gains(chain)
    filtered = kalman.kalman_filter(chain, known)
    return (
        (filtered.mean, known.covariance),
        (kalman.smooth(chain, known, filtered), *kalman.smooth_covariances(chain, known)),
        kalman.log_likelihood(known, filtered),
    )


def check(chain):
    with jax.enable_x64(True):
        filtered, smoothed, log_likelihood = jax.device_get(recursions(chain))
    close, k = {"rtol": 1e-8, "atol": 1e-8}, np.arange(NODES)
    for node in k:
        mean, covariance, _ = dense(chain, node + 1)
        assert_allclose(filtered[0][node], mean[node], **close)
        assert_allclose(filtered[1][node], covariance[node, :, node], **close)
    mean, covariance, expected = dense(chain)
    assert_allclose(smoothed[0], mean, **close)
    assert_allclose(smoothed[1], covariance[k, :, k], **close)
    assert_allclose(smoothed[2][:-1], covariance[k[:-1], :, k[1:]], **close)
    assert not smoothed[2][-1].any()
    assert_allclose(log_likelihood, expected, **close)


@pytest.mark.parametrize("case", CASES)
@given(seed=st.integers(0, 10_000))
def test_filter_smoother_and_likelihood(case, seed):
    check(random_chain(seed, case))


def test_states_and_rows_too_many_to_unroll():
    check(random_chain(0, "missing rows", states=5, rows=3))


@jax.jit
def sample(chain, state_noise, row_noise):
    return kalman.sample_smoothed(chain, kalman.gains(chain), state_noise, row_noise)


@pytest.mark.parametrize("case", CASES)
def test_draws_are_a_linear_map_with_the_posterior_moments(x64, case):
    chain = random_chain(1, case)
    chain = chain.at(np.eye(COLUMNS, 1))
    units = np.eye(4 * NODES, 4 * NODES + 1, k=1).reshape(2, NODES, 2, -1)
    draws = np.asarray(sample(chain, *units))
    root = draws[..., 1:] - draws[..., :1]
    mean, covariance, _ = dense(chain)
    assert_allclose(draws[..., :1], mean, atol=1e-8)
    assert_allclose(np.einsum("kin,ljn->kilj", root, root), covariance, atol=1e-8)


@pytest.mark.parametrize("case", ["plain", "missing rows", "no process noise"])
def test_feedback_is_how_a_steps_noise_answers_a_shift_before_it(x64, case):
    chain = random_chain(3, case)
    # With no doubt about the state before node 3, its offset is the prediction of that node.
    chain.noise_root[:3] = 0
    shift = np.zeros_like(chain.offset)
    shift[3] = np.eye(2)
    moved = dense(chain._replace(offset=chain.offset + shift))[0] - dense(chain)[0]
    assert_allclose(kalman.feedback(chain).gain[3], np.eye(2) - moved[3], atol=1e-10)

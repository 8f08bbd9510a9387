"""Eliminating one subject at a time equals the dense solve over all weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from megpode_ppl.numerics import blocks

SUBJECTS, ROWS, SHARED = 3, 4, 2


def random_rows(local):
    normal = np.random.default_rng(local).standard_normal
    return blocks.Rows(*(normal((SUBJECTS, ROWS, *tail)) for tail in ((SHARED,), (local,), ())))


def dense(rows):
    design = np.hstack([np.vstack(rows.shared), block_diag(*rows.local)])
    residual = rows.residual.ravel()
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design)
    total = np.eye(len(design)) + design @ design.T
    evidence = -(np.linalg.slogdet(total)[1] + residual @ np.linalg.solve(total, residual)) / 2
    return -covariance @ design.T @ residual, covariance, evidence


def by_blocks(rows, mean, covariance):
    eliminated = blocks.eliminate(rows)
    return (
        blocks.schur(rows, eliminated),
        eliminated.log_determinant,
        blocks.local_mean(rows, eliminated, mean[:, None]),
        blocks.row_gradient(rows, eliminated, mean, covariance),
    )


def solved(rows):
    mean, covariance, _ = dense(rows)
    shared = (mean[:SHARED], covariance[:SHARED, :SHARED])
    return by_blocks(rows, *shared)


@pytest.mark.parametrize("local", [0, 6])
def test_posterior_and_evidence(x64, local):
    rows = random_rows(local)
    mean, covariance, evidence = dense(rows)
    schur, log_determinant, local_mean, _ = solved(rows)
    precision, information_vector = np.eye(SHARED) + schur[:-1, :-1], -schur[:-1, -1]
    assert_allclose(np.linalg.inv(precision), covariance[:SHARED, :SHARED], atol=1e-10)
    assert_allclose(np.linalg.solve(precision, information_vector), mean[:SHARED], atol=1e-10)
    assert_allclose(local_mean.ravel(), mean[SHARED:], atol=1e-10)
    volume = log_determinant.sum() + np.linalg.slogdet(precision)[1]
    assert_allclose(
        (information_vector @ mean[:SHARED] - schur[-1, -1] - volume) / 2, evidence, atol=1e-10
    )


@pytest.mark.parametrize("local", [0, 6])
def test_row_gradient_equals_finite_differences(x64, local):
    rows = random_rows(local)
    for name, slope in solved(rows)[3]._asdict().items():
        for index in np.ndindex(slope.shape):
            step = np.zeros(slope.shape)
            step[index] = 1e-6
            up, down = (
                dense(rows._replace(**{name: getattr(rows, name) + s}))[2] for s in (step, -step)
            )
            assert slope[index] == pytest.approx((up - down) / 2e-6, abs=1e-7)

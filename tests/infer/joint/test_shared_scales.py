"""The search over the shared scales, and their average, against dense formulas and quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from megpode_ppl.infer.engine.problem import Gaussian
from megpode_ppl.infer.joint import scales
from megpode_ppl.model.discovery import PriorSummary
from megpode_ppl.model.program import Site

CENTRE, SPREAD = np.log(0.02), 3.0


class Regression:
    """y = X w + unit noise. Each run of `widths` columns has one scale; the last column is free."""

    def __init__(self, design, y, widths, origin):
        self.design, self.y, self.widths, self.origin = design, y, widths, origin
        runs = tuple((f"s{n}", width) for n, width in enumerate(widths))
        layout = SimpleNamespace(
            hypers=tuple(Site(name, (1,), "field") for name, _ in runs),
            parameters=(),
            shared=(Site("w", (sum(widths),), "field", scaled_by=runs), Site("b", (1,), "start")),
        )
        ones = np.ones(len(widths))
        guide = PriorSummary(0 * ones, CENTRE * ones, SPREAD * ones, ones)
        self.problem = SimpleNamespace(program=SimpleNamespace(layout=layout), hypers=guide)
        scaled = design * self.sd(origin)
        covariance = np.linalg.inv(np.eye(design.shape[1]) + scaled.T @ scaled)
        self.shared = Gaussian(covariance @ scaled.T @ y, np.linalg.cholesky(covariance))

    def sd(self, hypers):
        return np.append(np.repeat(np.exp(hypers), self.widths), 1.0)

    def dense(self, hypers):
        """Log evidence plus log prior, and the posterior mean and variance of w."""
        prior = self.sd(hypers) ** 2
        total = np.eye(len(self.y)) + (self.design * prior) @ self.design.T
        gain = np.linalg.solve(total, self.design * prior).T
        score = stats.multivariate_normal(cov=total).logpdf(self.y)
        score += stats.norm(CENTRE, SPREAD).logpdf(hypers).sum()
        return score, gain @ self.y, prior * (1 - np.diag(gain @ self.design))


@given(st.integers(0, 10_000))
def test_the_reported_gain_is_the_dense_one_and_never_a_loss(seed):
    rng = np.random.default_rng(seed)
    design = 10 * rng.standard_normal((30, 8))
    y = design @ (rng.standard_normal(8) * (rng.random(8) < 0.4)) + rng.standard_normal(30)
    case = Regression(design, y, (1, 1, 1, 4), rng.normal(-2, 1.5, 4))
    found, gain = scales.better_scales(case.problem, case.origin, case.shared)
    assert gain >= 0
    assert_allclose(gain, case.dense(found)[0] - case.dense(case.origin)[0], atol=1e-6)


def test_one_true_feature_replaces_the_three_that_imitate_it():
    rng = np.random.default_rng(0)
    design = 50 * rng.standard_normal((40, 5))
    design[:, 3] = design[:, :3].sum(1) + 0.1 * rng.standard_normal(40)
    y = design[:, 3] + rng.standard_normal(40)
    case = Regression(design, y, (1, 1, 1, 1), np.array([0.0, 0.0, 0.0, -7.0]))
    found, gain = scales.better_scales(case.problem, case.origin, case.shared)
    assert gain > 5 and (found[:3] < -3).all() and abs(found[3]) < 0.5


def test_the_average_matches_quadrature_where_the_best_scale_does_not():
    rng = np.random.default_rng(1)
    design = rng.standard_normal((20, 2))
    case = Regression(design, 0.45 * design[:, 0] + rng.standard_normal(20), (1,), np.array([-4.0]))
    score, mean, variance = map(
        np.array, zip(*map(case.dense, np.linspace(-9, 3, 200)[:, None]), strict=True)
    )
    weight = np.exp(score - score.max()) / np.exp(score - score.max()).sum()
    true_mean = weight @ mean
    true_sd = np.sqrt(weight @ (variance + mean**2) - true_mean**2)
    mixed, unit = scales.averaged(case.problem, case.origin, case.shared), case.sd(case.origin)
    assert_allclose(unit * mixed.mean, true_mean, atol=0.3 * true_sd.min())
    assert_allclose(unit * np.linalg.norm(mixed.root, axis=1), true_sd, rtol=0.2)
    assert unit[0] * np.linalg.norm(case.shared.root[0]) < 0.3 * true_sd[0]


@pytest.mark.parametrize("weight", [1e3, 1e5])
def test_a_weight_that_needs_a_scale_above_those_on_offer_is_kept(weight):
    rng = np.random.default_rng(2)
    design = rng.standard_normal((200, 2)) / [weight, 1]
    y = weight * design[:, 0] + rng.standard_normal(200)
    case = Regression(design, y, (1,), np.log([weight]))
    mixed = scales.averaged(case.problem, case.origin, case.shared)
    assert_allclose(mixed.mean[0], np.linalg.lstsq(design, y)[0][0] / weight, rtol=0.1)

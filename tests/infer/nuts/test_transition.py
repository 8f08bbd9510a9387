"""The sampler leaves known laws as they are."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from megpode_ppl.infer.nuts.transition import DEPTH, Visit, transition


def chain(visit, size, step_size, draws, variance=1.0):
    rng, at, kept = np.random.default_rng(0), visit(np.zeros(size)), []
    for _ in range(draws):
        at, statistics = transition(visit, at, variance * np.ones(size), step_size, rng)
        kept.append((at.position, statistics))
    positions, statistics = zip(*kept, strict=True)
    return np.array(positions), pd.DataFrame(statistics)


def test_a_correlated_normal_is_sampled_even_with_a_coarse_step():
    covariance = np.array([[4.0, 1.6], [1.6, 1.0]])
    precision = np.linalg.inv(covariance)

    def visit(x):
        return Visit(x, -x @ precision @ x / 2, -precision @ x)

    draws, statistics = chain(visit, 2, 0.7, 6000, np.diag(covariance))
    assert 0.5 < statistics["acceptance_rate"].mean() < 0.9
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=0.08)


def test_a_skewed_law_has_scipys_quantiles():
    draws, _ = chain(lambda x: Visit(x, 2 * x[0] - np.exp(x[0]), 2 - np.exp(x)), 1, 0.6, 6000)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    found = stats.loggamma(2).cdf(np.quantile(draws, levels))
    np.testing.assert_allclose(found, levels, atol=0.02)


@pytest.mark.parametrize("beyond", [-np.inf, np.nan])
def test_a_wall_is_a_divergence_and_is_never_crossed(beyond):
    draws, statistics = chain(lambda x: Visit(x, -x @ x / 2 if x < 1 else beyond, -x), 1, 0.3, 300)
    assert draws.max() < 1 and statistics["diverging"].any()


def test_a_trajectory_that_does_not_turn_ends_at_the_greatest_depth():
    _, statistics = chain(lambda x: Visit(x, 0.0, 0 * x), 3, 0.1, 2)
    assert set(statistics["n_steps"]) == {2**DEPTH - 1}

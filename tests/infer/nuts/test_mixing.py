import numpy as np
import pytest

from megpode_ppl.infer.nuts.mixing import chain_doubt, depth_doubt, mixing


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

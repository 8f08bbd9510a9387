import numpy as np
import pytest

from megpode_ppl.auto.candidates import signs_of_misfit
from megpode_ppl.auto.settings import SETTINGS

SUSPICIOUS = SETTINGS.suspicious


def signs(size, growth=0.0, df=1e6):
    rng = np.random.default_rng(0)
    level = rng.uniform(0, 1, size)
    return signs_of_misfit(level, (1 + growth * level) * rng.standard_t(df, size))


@pytest.mark.parametrize("size", [1000, 200_000])
def test_growing_noise_and_heavy_tails_are_seen(size):
    assert signs(size, growth=1.0)[0] > SUSPICIOUS
    assert signs(size, df=4)[1] > 2 * SUSPICIOUS


def test_a_trifling_misfit_is_no_sign_in_a_large_study():
    assert max(signs(200_000, growth=0.08, df=40)) < SUSPICIOUS


def test_few_or_equal_values_give_no_sign():
    assert signs(8, growth=9.0) == (0, 0)
    assert signs_of_misfit(np.ones(50), np.arange(50.0)) == (0, 0)
    assert signs_of_misfit(np.zeros(0), np.zeros(0)) == (0, 0)

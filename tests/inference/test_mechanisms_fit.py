"""Stiff, oscillating and regrowing models fit from rough guesses, with SciPy as the truth."""

import numpy as np
import pytest
from truths import fit

import megpode_ppl as mp
from inference.mechanisms import MECHANISMS, model_of, scored, simulated, solved

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MECHANISMS)
def test_the_likelihood_and_the_forecast_are_scipys(name):
    mechanism = MECHANISMS[name]
    fitted, scores = scored(mechanism, seed=1)
    assert fitted.converged and not fitted.warnings
    assert abs(scores["gap"]) < 0.3 and scores["lead"] > -0.5
    times = 1.3 * np.asarray(mechanism.times)
    new = fitted.simulate(times, 3)
    for subject in range(3):
        own = new.isel(subject=subject)
        drawn = own["parameters"].to_series()
        truth = solved(mechanism, {key: drawn[key] for key in mechanism.values}, times)
        np.testing.assert_allclose(own["path"].squeeze(), truth, rtol=2e-3)


def test_a_gp_beside_stiff_equations_leaves_them_their_fit():
    mechanism = MECHANISMS["enzyme"]
    data = mp.read_data(simulated(mechanism)[0])
    plain, flexible = (fit(data, model_of(mechanism, gp=gp)) for gp in (None, mp.Linear()))
    assert flexible.converged and flexible.log_likelihood > plain.log_likelihood - 3
    ours, theirs = (each.predict([0.3, 2, 6]) for each in (flexible, plain))
    assert not ours["diverged"].any()
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=0.15)

"""Occasions, sites, a plate of NumPyro's own and an endpoint, in one model."""

from functools import partial

import numpy as np
import outcomes
import pytest
import xarray as xr
from end_to_end.test_outcomes import assert_recovers
from truths import fit

import megpode_ppl as mp

pytestmark = pytest.mark.slow
TABLE = outcomes.levels_table()


@pytest.fixture(scope="module")
def fitted():
    return fit(TABLE, outcomes.levels)


def test_the_truth_is_recovered(fitted):
    assert_recovers(fitted, outcomes.LEVELS_TRUTH)
    assert "sd of CL by occasion" in fitted.summary() and "sd of CL by SITE" in fitted.summary()


def test_each_occasion_has_its_own_clearance(fitted):
    for occasion in (1, 3):
        seen = TABLE[(TABLE["OCC"] == occasion) & (TABLE["TIME"] == 4)]["DV"].to_numpy()
        found = fitted.predict([4.0], occasion=occasion)["mean"].to_numpy().ravel()
        assert np.std(np.log(found / seen)) < 0.05


def test_a_unit_normal_times_its_sd_is_the_same_model(fitted):
    other = fit(TABLE, partial(outcomes.levels, centred=False))
    assert other.log_marginal == pytest.approx(fitted.log_marginal, abs=0.1)
    ours, theirs = (each.parameters().loc["omega", :"upper"] for each in (other, fitted))
    assert ours["estimate"] == pytest.approx(theirs["estimate"], rel=0.005)
    np.testing.assert_allclose(ours, theirs, rtol=0.03)
    ours, theirs = (each.parameters().loc["score_sd", :"upper"] for each in (other, fitted))
    np.testing.assert_allclose(ours, theirs, rtol=0.02)


def test_a_new_site_is_less_certain_than_a_fitted_one(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    again = mp.load(tmp_path / "fit.nc", outcomes.levels)
    xr.testing.assert_allclose(again.predict([1.0]), fitted.predict([1.0]))
    unseen = TABLE[TABLE["TIME"] == 0].assign(SITE=TABLE["SITE"].mask(TABLE["ID"] >= 24, 30))
    found = again.adapt(unseen).predict([1.0], states=True)["sd"].to_numpy().ravel()
    assert found[24:].mean() > 1.15 * found[:24].mean()


def test_it_agrees_with_nuts():
    """With only two subjects in a site, the sd of the sites has a tail that a Gaussian lacks."""
    result = mp.validate(
        fit(outcomes.levels_table(32, seed=1), outcomes.levels), progress_bar=False
    )
    assert result.agrees, result

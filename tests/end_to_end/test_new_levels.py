"""Sites and occasions that were not fitted have effects of their own, shared within them."""

import numpy as np
import pandas as pd
import pytest
from boluses import AMOUNT, HOURS, VOLUME, level, table_of, with_effect
from truths import fit

import megpode_ppl as mp

pytestmark = pytest.mark.slow
BY_SITE, BY_OCCASION = with_effect(groups=["SITE"]), with_effect(occasions=True)


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(0)
    own = 4 * np.tile(np.exp(np.linspace(-0.7, 0.7, 10)), 3) * rng.lognormal(0, 0.08, 30)
    return fit(table_of(own, SITE=[f"s{i % 10}" for i in range(30)]), BY_SITE)


def log_clearances(found):
    return np.log(found["parameters"].sel(parameter="CL").to_series())


def test_simulated_subjects_of_a_new_site_share_its_effect(sites):
    labels, estimate = np.repeat([f"n{k}" for k in range(60)], 6), sites.parameters()["estimate"]
    drawn = log_clearances(sites.simulate([1], covariates=pd.DataFrame({"SITE": labels})))
    assert drawn.groupby(labels).std().mean() == pytest.approx(estimate["CL.sd"], rel=0.25)
    assert drawn.groupby(labels).mean().std() == pytest.approx(estimate["CL.SITE_sd"], rel=0.3)
    one = log_clearances(sites.simulate([1], 40, covariates={"SITE": "n"}))
    assert one.std() == pytest.approx(estimate["CL.sd"], rel=0.4)


def test_the_typical_subject_of_a_new_site_is_as_uncertain_as_sites_differ(sites):
    known, new = (sites.predict_population([6], covariates={"SITE": s})["sd"] for s in ("s5", "n"))
    assert new.item() > 4 * known.item()
    with pytest.raises(mp.DataError, match="look alike"):
        sites.predict_population([6], covariates={"SITE": "S5"})


def test_patients_of_a_new_site_tell_of_one_who_has_no_samples(sites, tmp_path):
    table = table_of([7.5] * 5, prefix="new", SITE=["far"] * 5)
    adapted = sites.adapt(table[(table["ID"] != "new4") | (table["TIME"] == 0)])
    adapted.save(tmp_path / "site.nc")
    sd = sites.parameters()["estimate"]["CL.sd"] * (1 + 1 / 4) ** 0.5
    for each in (adapted, mp.load(tmp_path / "site.nc", BY_SITE)):
        own = each.subject_parameters().set_index(["subject", "parameter"]).loc["new4", "CL"]
        assert each.converged and own["estimate"] == pytest.approx(7.5, rel=0.05)
        assert np.log(own["upper"] / own["lower"]) / 3.92 == pytest.approx(sd, rel=0.25)


def occasions(gap):
    """Everyone's last occasion has twice the clearance, or half. Doses are `gap` apart."""
    rng, parts = np.random.default_rng(0), []
    for number, factor in enumerate([*rng.lognormal(0, 0.5, (2, 12)), [2, 0.5] * 6]):
        part = table_of(6 * np.array(factor)).assign(OCC=number + 1)
        parts.append(part.assign(TIME=part["TIME"] + gap * number))
    return pd.concat(parts).sort_values(["ID", "OCC", "TIME"], kind="stable")


def implied(found):
    """By subject, the clearance that the median level implies, 4 hours after a dose."""
    return -np.log(found["trough"].median("draw").to_numpy().ravel() / level(0, 0)) * VOLUME / 4


@pytest.mark.parametrize("gap", [0, 200])
def test_a_future_occasion_has_an_effect_of_its_own(gap):
    data = mp.read_data(occasions(gap), inputs="OCC" if gap else None)
    assert not data.warnings
    fitted, asked = fit(data, BY_OCCASION), {"doses": {"time": 700, "amt": AMOUNT}}
    same, new = (implied(fitted.exposure(700, 704, occasion=k, **asked)) for k in ("last", "new"))
    assert np.std(np.log(same)) == pytest.approx(np.log(2), rel=0.1)
    assert np.std(np.log(new)) < 0.2 and np.median(new) == pytest.approx(6, rel=0.25)
    if gap:
        np.testing.assert_allclose(implied(fitted.exposure(700, 704, **asked)), new)
        past = 2 * gap + HOURS
        before, after = (fitted.predict(past, **each)["mean"] for each in ({}, asked))
        np.testing.assert_allclose(after, before, rtol=0.01)
    else:
        with pytest.raises(mp.DataError, match='occasion="new"'):
            fitted.predict([704], **asked)

"""One study of every kind of dose, fitted and as it was saved, against its closed forms."""

import hashlib
import json
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from release.format2.make_dosing import COURSES, MATRIX, NOISE, SAVED, K, model, study
from superposition import FED_FRACTION, FED_LAG, VOLUME, dose, seen, solved
from truths import fit

import megpode_ppl as mp

pytestmark = pytest.mark.slow
TRUTH = {"k": K, "V": VOLUME, "fed": FED_FRACTION[1], "lag": FED_LAG[1]}
TIMES = [0.0, 2.7, 9.1, 17.0, 30.0]
DRAWS = 32
DIGEST = "abad7c943438b1739754c7bcee81795d2f1555c9286d67503aa63bf693013b37"


@pytest.fixture(scope="module")
def saved():
    return mp.load(SAVED, model)


def exact(course, times=TIMES):
    """At a dose's own time, this is the trough."""
    doses = [row for row in course if row["EVID"]]
    doses = doses[max((n for n, row in enumerate(doses) if row["EVID"] == 4), default=0) :]
    rows = sorted(doses + seen(*times), key=lambda row: row["TIME"])
    rows = [row if row["EVID"] else row | {"TIME": row["TIME"] - 1e-9} for row in rows]
    return [row["DV"] for row in solved(MATRIX, rows) if not row["EVID"]]


def assert_close(predicted, truth):
    assert_allclose(np.squeeze(predicted), truth, rtol=0.025, atol=2e-3)


def test_the_saved_fit_holds_what_it_did(saved):
    assert hashlib.sha256(SAVED.read_bytes()).hexdigest() == DIGEST
    then = pd.Series(json.loads(SAVED.with_suffix(".json").read_text()))
    assert_allclose(saved.parameters()["estimate"][then.index], then, rtol=1e-6)


def test_a_food_effect_and_a_lag_past_the_interval_are_estimated():
    fitted = fit(study(), model)
    estimates = fitted.parameters()["estimate"]
    assert fitted.converged and not fitted.warnings
    assert_allclose(estimates[list(TRUTH)], list(TRUTH.values()), rtol=0.02)
    assert estimates["y.sd"] == pytest.approx(NOISE, rel=0.3)


def test_nuts_agrees(saved):
    sampled = saved.mcmc(warmup=19, draws=12, chains=1, progress_bar=False).parameters()
    assert_allclose(sampled["estimate"][list(TRUTH)], list(TRUTH.values()), rtol=0.02)
    assert (sampled["upper"] > sampled["lower"]).all()


def test_every_course_is_predicted_within_and_beyond_its_data(saved):
    predicted = saved.predict(TIMES, draws=DRAWS)
    for name, course in COURSES.items():
        assert_close(predicted["mean"].sel(subject=name), exact(course))


def test_samples_at_the_time_of_a_dose_are_predicted_in_their_order(saved):
    table = mp.diagnostics.predictions(saved)
    for column in ("population", "individual"):
        assert_allclose(table[column], table["observed"], atol=4 * NOISE)


def test_a_state_that_accumulates_starts_from_its_declared_value(saved):
    area = saved.predict(TIMES, states=True, draws=DRAWS)["mean"].sel(state="auc")
    for name in ("trough", "endless"):
        level = exact(COURSES[name], [1e-6])[0]
        assert_close(area.sel(subject=name), level / K * -np.expm1(-K * np.array(TIMES)))


def test_a_schedule_of_no_drug_stops_the_recorded_doses(saved):
    schedule = {"id": ["light", "meals"], "time": [12, 0], "amt": 0}
    predicted = saved.predict(TIMES, doses=schedule, draws=DRAWS)["mean"]
    assert_close(predicted.sel(subject="light"), exact(dose(0, ADDL=2, II=4)))
    assert (predicted.sel(subject="meals") == 0).all()
    assert_close(predicted.sel(subject="added"), exact(COURSES["added"]))


def test_new_subjects_follow_a_schedule_of_steady_states(saved):
    course = dose(0, SS=1, II=2, RATE=30) + dose(1, SS=2, II=3, RATE=50)
    schedule = pd.DataFrame(course).drop(columns="EVID")
    assert_close(
        saved.predict_population(TIMES, doses=schedule, draws=DRAWS)["mean"], exact(course)
    )
    for path in saved.simulate(TIMES, 2, doses=schedule)["path"]:
        assert_close(path, exact(course))


def test_an_occasion_that_a_subject_lacks_is_not_replaced_by_another(saved):
    with pytest.warns(mp.FitWarning, match="'trough', .* has no occasion 2"):
        predicted = saved.predict(TIMES, occasion=2, draws=DRAWS)["mean"]
    assert_close(predicted.sel(subject="twice"), exact(COURSES["twice"]))
    assert predicted.drop_sel(subject="twice").isnull().all()
    with pytest.raises(mp.DataError, match="'light' has no occasion 2"):
        mp.diagnostics.plots.subjects(saved, ["light"], occasion=2)
    for occasion in (0, 1.5, 3):
        with pytest.raises(mp.DataError, match=f"no occasion {occasion}"):
            saved.predict(TIMES, occasion=occasion)


def test_a_column_that_the_field_does_not_see_is_refused(saved):
    with pytest.raises(mp.DataError, match="does not see the column 'WT'"):
        saved.field({"central": [1.0], "depot": [1.0], "auc": [0.0], "WT": [50.0]})


@pytest.mark.parametrize(
    ("edit", "message"), [({"light": 0.9}, "subject 'light'"), ({"scales": "rate"}, "equations")]
)
def test_an_edited_model_is_refused(edit, message):
    with pytest.raises(mp.ModelError, match=f"not the model that was fitted.*{message}"):
        mp.load(SAVED, partial(model, **edit))


def test_a_declared_start_is_not_moved_to_a_late_first_sample():
    def growth(data, start_time=None):
        states = [mp.State("y", initial=numpyro.sample("x0", dist.LogNormal(2, 2)))]
        field = mp.hierarchical_field(
            "f", data, states=states, mean=lambda x, p: 0.3 * x, shared=None, local=None
        )
        path = mp.iwp_trajectory("x", data, states=states, start_time=start_time)
        mp.observe("y", mp.collocation("ode", path, field), data, error=mp.Additive(0.1))

    time = np.tile([6.0, 7.0, 9.0], 2)
    table = pd.DataFrame({"id": np.repeat([1, 2], 3), "time": time, "y": 2 * np.exp(0.3 * time)})
    with pytest.raises(mp.ModelError, match="start_time=0 or start_time=6"):
        fit(mp.read_data(table), growth)
    told = fit(mp.read_data(table), partial(growth, start_time=0))
    assert not told.warnings
    assert told.parameters()["estimate"]["x0"] == pytest.approx(2, rel=0.01)

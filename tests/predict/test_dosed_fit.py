"""A classical oral model, whose forecasts under any schedule are known in closed form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from truths import decay_model, fit, model_file, oral

import megpode_ppl as mp

MODEL = model_file("theophylline")["model"]


@pytest.fixture(scope="module")
def fitted():
    return fit(mp.theophylline(), MODEL)


def test_it_agrees_with_the_published_estimates(fitted):
    table = fitted.parameters().loc[["ka", "CL", "V"]]
    # nlmixr2's SAEM fit of the same study and model.
    np.testing.assert_allclose(table["estimate"], [1.57, 2.76, 31.5], rtol=0.05)
    np.testing.assert_allclose(table["between_sd"], [0.64, 0.27, 0.13], rtol=0.2)
    assert fitted.parameters().loc["y.sd", "estimate"] == pytest.approx(0.693, rel=0.05)
    assert table["shrinkage"].between(0, 0.3).all() and "shrinkage" in fitted.summary()


def exact(fitted, times, dose_times, amounts):
    """The closed form, averaged over the very draws that the prediction uses."""
    from megpode_ppl.predict.estimates import posterior_draws

    draws = posterior_draws(fitted, 256, subjects=True, paired=True)
    own = [draws[f"{name}.subject"][..., None, None] for name in ("ka", "CL", "V")]
    return oral(times, dose_times, amounts[:, None], *own).mean(0)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_regimen_from_the_start_matches_the_closed_form(fitted, factor):
    times, schedule = (
        [1.0, 12.0, 13.0, 40.0],
        {"time": [0], "amt": [300 * factor], "addl": [2], "ii": [12]},
    )
    predicted = fitted.predict(times, doses=schedule)["mean"][..., 0]
    truth = exact(fitted, times, [0, 12, 24], np.full((12, 1), 300.0 * factor))
    np.testing.assert_allclose(predicted, truth, rtol=1e-3)


def test_future_doses_add_to_the_recorded_ones(fitted):
    times = [10.0, 30.0, 31.0, 50.0]
    before, after = (
        fitted.predict(times, doses=d)["mean"][..., 0] for d in (None, {"time": [30], "amt": [500]})
    )
    np.testing.assert_allclose(
        after - before, exact(fitted, times, [30], np.full((12, 1), 500.0)), rtol=1e-3, atol=1e-4
    )
    # The last fitted state is drawn from the linearised model, so this agrees to first order only.
    np.testing.assert_allclose(
        before, exact(fitted, times, [0], fitted.data.doses.amount[:, None]), rtol=0.06
    )


def test_a_steady_state_is_the_limit_of_repeated_doses(fitted):
    steady = fitted.predict_population(
        [0.0, 2.0, 11.0], doses={"time": [0], "amt": [300], "ss": [1], "ii": [12]}
    )
    many = fitted.predict_population(
        [240.0, 242.0, 251.0], doses={"time": [0], "amt": [300], "addl": [20], "ii": [12]}
    )
    np.testing.assert_allclose(steady["mean"], many["mean"], rtol=1e-3)


def test_a_schedule_of_no_drug_ends_the_recorded_doses(fitted):
    placebo = fitted.predict([2.0], doses={"id": "1", "time": 0, "amt": 0})["mean"][:, 0, 0]
    assert placebo[0] == pytest.approx(0, abs=1e-6) and (placebo[1:] > 1).all()


def test_a_schedule_by_subject_is_refused_for_subjects_that_are_made_up(fitted):
    schedule = {"id": ["1", "2", "3"], "time": 0, "amt": 300}
    with pytest.raises(mp.DataError, match="gives doses by 'id'"):
        fitted.predict_population([2.0], doses=schedule)
    with pytest.raises(mp.DataError, match="gives doses by 'id'"):
        fitted.simulate([2.0], 2, doses=schedule)


def test_a_simulated_population_scales_with_its_dose(fitted):
    single, double = (
        fitted.simulate([2.0, 8.0], 24, doses={"time": [0], "amt": [a]}) for a in (300, 600)
    )
    np.testing.assert_allclose(double["path"], 2 * single["path"], rtol=1e-3)


def test_positive_states_are_never_negative(fitted):
    times = [0.0, 0.1, 20.0, 200.0]
    assert (fitted.predict(times)["lower"] >= 0).all() and (
        fitted.predict(times)["lower"][:, -1] == 0
    ).all()
    states = fitted.predict(times, states=True)
    assert list(states.state) == ["depot", "central"] and (states["lower"] >= 0).all()


def test_a_new_patient_is_learned_from_two_samples(fitted):
    level = oral([1.0, 8.0, 20.0], [0], 320, 1.5, 1.9, 30)
    table = pd.DataFrame(
        {"id": "new", "time": [0, 1, 8], "amt": [320, None, None], "conc": [None, *level[:2]]}
    )
    own = fitted.adapt(mp.read_data(table)).predict([20.0])["mean"].item()
    typical = fitted.predict_population([20.0], doses={"time": [0], "amt": [320]})["mean"].item()
    assert abs(own - level[2]) < 0.7 * abs(typical - level[2])


def test_loading_needs_the_model_that_was_fitted(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.nc")
    xr.testing.assert_identical(mp.load(path, model=MODEL).predict([3.0]), fitted.predict([3.0]))
    with pytest.raises(mp.ModelError, match="--model"):
        mp.load(path)
    with pytest.raises(mp.ModelError, match="not the model that was fitted"):
        mp.load(path, model=decay_model)


def test_zeros_are_refused_under_relative_error():
    for error in ("proportional", "lognormal"):
        with pytest.raises(mp.DataError, match=r"conc = 0.*censored.*combined"):
            fit(mp.theophylline(), error=error)


def test_more_outputs_than_the_model_has_are_listed():
    table = pd.DataFrame(
        {"id": 1, "time": [0, 1, 2], "amt": [1, None, None], "a": [None, 1, 2], "b": [None, 2, 1]}
    )
    with pytest.raises(mp.DataError, match="outputs a, b, but the model gives"):
        fit(mp.read_data(table), MODEL)

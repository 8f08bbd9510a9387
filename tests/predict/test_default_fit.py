"""The default model on a small study with a known answer, in many disguises."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from truths import PLAIN, Decay, fit, rmse

import megpode_ppl as mp

STUDY, TIMES = Decay(), np.array([-0.2, 0.0, 1.3, 4.0, 6.0])
FIELDS = ["mean", "sd", "pred_sd", "lower", "upper"]


@pytest.fixture(scope="module")
def fitted():
    return fit(mp.read_data(STUDY.table), **PLAIN)


@pytest.fixture(scope="module")
def predicted(fitted):
    return fitted.predict(TIMES)


def test_it_predicts_before_between_and_beyond_the_samples(fitted, predicted):
    truth = STUDY.at(TIMES)[..., None]
    assert fitted.converged and predicted["mean"].dims == ("subject", "time", "output")
    assert rmse(predicted, truth) < 0.06
    assert (abs(predicted["mean"] - truth) < 2.5 * predicted["sd"]).mean() > 0.85
    np.testing.assert_allclose(
        np.sqrt(predicted["pred_sd"] ** 2 - predicted["sd"] ** 2), 0.05, 0.25
    )
    width = (predicted["upper"] - predicted["lower"]) / predicted["pred_sd"]
    np.testing.assert_allclose(width, 3.92, rtol=0.08)


def test_float32_stays_the_global_setting(predicted):
    assert not jax.config.jax_enable_x64
    assert jax.numpy.zeros(1).dtype == np.float32 and predicted["mean"].dtype == np.float64


def test_the_population_curve_is_the_typical_subjects(fitted):
    typical = STUDY.start.mean() * np.exp(-STUDY.rate.mean() * TIMES)
    narrow, wide = (fitted.predict_population(TIMES, between_subjects=b) for b in (False, True))
    assert rmse(narrow, typical[:, None]) < 0.06
    assert (wide["sd"] > 1.5 * narrow["sd"])[:4].all()


def test_the_field_is_found_for_the_population_and_a_subject(fitted):
    x, fastest = np.array([1.0, 2.0]), int(STUDY.rate.argmax())
    np.testing.assert_allclose(fitted.field(x)["mean"][:, 0], -STUDY.rate.mean() * x, rtol=0.1)
    own = fitted.field({"y": x}, f"s{fastest}")
    np.testing.assert_allclose(own["mean"][:, 0], -STUDY.rate[fastest] * x, rtol=0.1)
    assert (fitted.field([9.0])["sd"] > fitted.field([2.0])["sd"]).all()


@pytest.mark.parametrize(
    ("unit", "clock", "origin"), [(1e-7, 1, 0), (1e6, 3600, 0), (1, 3600, 1.7e9)]
)
def test_units_change_no_forecast(predicted, unit, clock, origin):
    table = STUDY.table.assign(y=STUDY.table.y * unit, time=STUDY.table.time * clock + origin)
    again = fit(mp.read_data(table), **PLAIN).predict(TIMES * clock + origin)
    for name in FIELDS:
        np.testing.assert_allclose(again[name] / unit, predicted[name], rtol=1e-5, atol=1e-7)


def test_shuffled_rows_change_no_forecast(predicted):
    again = fit(mp.read_data(STUDY.table.sample(frac=1, random_state=1)), **PLAIN).predict(TIMES)
    xr.testing.assert_allclose(again.sel(subject=predicted.subject), predicted, rtol=1e-6)


def test_a_change_in_the_tenth_digit_changes_no_forecast(predicted):
    nudged = STUDY.table.y * np.random.default_rng(0).normal(1, 1e-10, len(STUDY.table))
    again = fit(mp.read_data(STUDY.table.assign(y=nudged)), **PLAIN).predict(TIMES)
    assert (abs(again["mean"] - predicted["mean"]) < 1e-3 * predicted["sd"]).all()


def test_times_that_differ_by_rounding_are_one_time():
    def forecast(second):
        extra = pd.DataFrame({"id": "s0", "time": [1 / 24, second], "y": [2.9, 3.0]})
        return fit(mp.read_data(pd.concat([STUDY.table, extra])), **PLAIN).predict(TIMES)

    rounded, exact = forecast(0.041667), forecast(1 / 24)
    np.testing.assert_allclose((rounded["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.15)


def test_two_samples_at_one_time_both_count(predicted):
    centre = float(predicted["mean"].sel(subject="s0", time=1.3)[0])

    def with_samples(*values):
        extra = pd.DataFrame({"id": "s0", "time": 1.3, "y": centre + np.array(values)})
        again = fit(mp.read_data(pd.concat([STUDY.table, extra])), **PLAIN).predict(TIMES)
        return float(again["mean"].sel(subject="s0", time=1.3)[0]) - centre

    assert with_samples(0.1, 0.1) > 0.015
    assert abs(with_samples(0.1, -0.1)) < 0.005


def test_labels_stay_as_written_and_late_starters_are_finite():
    labels = dict(zip(["s0", "s1", "s2", "s3", "s4"], ["a", "007", "7", "10", "2"], strict=True))
    table = STUDY.table[(STUDY.table.time > 1) | (STUDY.table.id != "s1")].replace({"id": labels})
    again = fit(mp.read_data(table), **PLAIN).predict(TIMES)
    assert list(again.subject[:5]) == list(labels.values())
    assert rmse(again, STUDY.at(TIMES)[..., None]) < 0.08


def test_a_subject_without_values_gets_the_population_and_moves_nobody(fitted, predicted):
    empty = pd.DataFrame({"id": ["none"], "time": [1.0], "y": [np.nan]})
    with pytest.warns(mp.FitWarning, match="none"):
        again = fit(mp.read_data(pd.concat([STUDY.table, empty])), **PLAIN).predict(TIMES)
    np.testing.assert_allclose(again["mean"][:-1], predicted["mean"], atol=1e-6)
    np.testing.assert_allclose(
        again["mean"][-1], fitted.predict_population(TIMES)["mean"], atol=0.05
    )


def test_the_seed_alone_decides_the_draws(predicted):
    same, other = (fit(mp.read_data(STUDY.table), seed=s, **PLAIN).predict(TIMES) for s in (0, 1))
    xr.testing.assert_identical(same, predicted)
    assert (other["sd"] != predicted["sd"]).all()


def test_a_fit_cut_short_says_so():
    with pytest.warns(mp.FitWarning, match="did not converge.*max_steps"):
        short = fit(mp.read_data(STUDY.table), max_steps=2, **PLAIN)
    assert not short.converged and len(short.losses) == 2 and "DID NOT CONVERGE" in short.summary()


def test_update_by_hand_is_run(fitted):
    data, ascent = mp.read_data(STUDY.table), mp.CoordinateAscent(fitted.model)
    state, losses = ascent.init(jax.random.key(0), data), []
    while not state.converged:
        state, loss = ascent.update(state, data)
        losses.append(loss)
    np.testing.assert_allclose(losses, fitted.losses)
    assert losses[-1] < losses[0] and ascent.get_params(state)["y.sd"] == pytest.approx(
        0.05, rel=0.25
    )


def test_a_checkpoint_resumes_to_the_same_answer(fitted, predicted, tmp_path):
    data, path = mp.read_data(STUDY.table), tmp_path / "progress"
    with pytest.warns(mp.FitWarning):
        fit(data, max_steps=3, checkpoint=path, **PLAIN)
        assert len(fit(data, max_steps=1, checkpoint=path, **PLAIN).losses) == 3
    xr.testing.assert_identical(fit(data, checkpoint=path, **PLAIN).predict(TIMES), predicted)
    with pytest.raises(mp.DataError, match="other data"):
        fit(mp.read_data(Decay(1).table), checkpoint=path, **PLAIN)


def test_new_subjects_sharpen_with_their_samples(fitted):
    new = Decay(seed=5)
    tables = [
        new.table.assign(y=np.nan),
        new.table.groupby("id").head(1),
        new.table.groupby("id").head(5),
    ]
    forecasts = [fitted.adapt(table).predict(TIMES[1:]) for table in tables]
    errors = [rmse(each, new.at(TIMES[1:])[..., None]) for each in forecasts]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.4 * errors[0]
    assert forecasts[0]["sd"].mean() > forecasts[1]["sd"].mean() > forecasts[2]["sd"].mean()
    adapted = fitted.adapt(tables[2])
    xr.testing.assert_allclose(adapted.field([1.0]), fitted.field([1.0]))
    with pytest.raises(mp.DataError, match=r"z.*\by\b"):
        fitted.adapt(mp.read_data(new.table.rename(columns={"y": "z"})))


def test_an_adapted_fit_reports_no_score_of_the_study_that_it_came_from(fitted):
    scored = replace(fitted, tested=fitted.backtest)
    adapted = scored.adapt(Decay(seed=5).table.groupby("id").head(4))
    assert np.isnan([adapted.log_likelihood, adapted.log_marginal]).all()
    assert adapted.backtest["values"].item() == 2 * adapted.data.num_subjects
    assert scored.backtest["values"].item() > adapted.backtest["values"].item()


def test_simulated_subjects_each_have_their_own_start_field_and_noise(fitted):
    simulated = fitted.simulate([0.0, 2.0], 600)
    path, noise = simulated["path"][..., 0], (simulated["measured"] - simulated["path"])[..., 0]
    assert float(path[:, 0].std()) == pytest.approx(STUDY.start.std(), rel=0.3)
    assert float(np.log(path[:, 0] / path[:, 1]).std()) == pytest.approx(
        2 * STUDY.rate.std(), rel=0.3
    )
    sd = fitted.parameters().loc["y.sd", "estimate"]
    np.testing.assert_allclose(noise.std("subject"), sd, rtol=0.12)
    assert len(np.unique(noise)) == noise.size and abs(np.corrcoef(noise.T)[0, 1]) < 0.15


@pytest.mark.parametrize("times", [[], [np.nan], ["soon"], [[1, 2]], [1e12]])
def test_impossible_times_are_refused(fitted, times):
    with pytest.raises(mp.DataError, match=r"[Tt]imes"):
        fitted.predict(times)


def test_a_saved_fit_predicts_the_same(fitted, predicted, tmp_path):
    fitted.save(path := tmp_path / "fit.nc")
    loaded = mp.load(path)
    xr.testing.assert_identical(loaded.predict(TIMES), predicted)
    assert loaded.summary() == fitted.summary() and loaded.model == fitted.model
    whole = path.read_bytes()
    for content, message in [
        (whole[: len(whole) // 2], "damaged"),
        (b"id,time\n", "not a saved fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(mp.DataError, match=message):
            mp.load(path)


def test_a_newer_or_foreign_file_is_named_as_such(tmp_path):
    xr.Dataset(attrs={"format": 99}).to_netcdf(
        tmp_path / "new.nc", group="megpode", engine="h5netcdf"
    )
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(mp.DataError, match=r"format 99.*Upgrade"):
        mp.load(tmp_path / "new.nc")
    with pytest.raises(mp.DataError, match="not a fit saved by megpode"):
        mp.load(tmp_path / "other.nc")

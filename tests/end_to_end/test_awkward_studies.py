"""Errors, censoring, events and designs that the paper never meets."""

import warnings
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from truths import PLAIN, Decay, decay_model, fit, ragged, rmse

import megpode_ppl as mp


def test_censored_values_remove_the_bias_of_dropping_them():
    kept, dropped = [], []
    for seed in range(4):
        study = Decay(seed, subjects=48, noise=0.3)
        limit, truth = study.table.y.quantile(0.3), np.exp(np.log(study.rate).mean())
        for estimates, data in (
            (kept, mp.read_data(study.table, lloq=float(limit))),
            (dropped, mp.read_data(study.table[study.table.y >= limit])),
        ):
            estimates.append(fit(data, decay_model).parameters().loc["k", "estimate"] / truth)
    assert abs(np.mean(kept) - 1) < 0.03 and np.mean(dropped) < 0.92


def test_one_subject_is_fitted_with_a_warning():
    study = Decay(subjects=1, samples=20)
    with pytest.warns(mp.FitWarning, match="cannot be told apart"):
        fitted = fit(mp.read_data(study.table), **PLAIN)
    assert rmse(fitted.predict([2.0, 4.5]), study.at([2.0, 4.5])[..., None]) < 0.08


@pytest.mark.slow
def test_subjects_of_1_3_and_400_samples_fit_together():
    study, table = ragged(20)
    assert sorted(set(table.groupby("id").size())) == [1, 3, 400]
    errors = fit(mp.read_data(table), decay_model).predict([2.0])["mean"][..., 0] - study.at([2.0])
    assert abs(errors[0]) < 0.01 and abs(errors[2:]).max() < 0.15


@pytest.mark.slow
def test_the_default_finds_outliers_and_growing_noise():
    study, rng = Decay(subjects=24, samples=10, noise=0.0), np.random.default_rng(0)
    noise = rng.standard_normal(240)
    wild = study.table.assign(
        y=study.table.y + 0.05 * noise + (rng.random(240) < 0.04) * rng.choice([-1, 1], 240)
    )
    relative = study.table.assign(y=study.table.y * np.exp(0.12 * noise))
    for table, words in ((wild, ["student_t"]), (relative, ["lognormal", "combined"])):
        fitted = fit(mp.read_data(table), time=False, hidden=0)
        assert any(word in fitted.notes[0] for word in words)
        assert rmse(fitted.predict([5.0]), study.at([5.0])[..., None]) < 0.08


@pytest.mark.slow
def test_the_default_finds_a_dependence_on_time():
    rng, time = np.random.default_rng(0), np.linspace(0, 10, 15)
    truth = np.linspace(-4, 4, 12)[:, None] + 0.8 * time + 0.6 * np.sin(1.2 * time)
    table = pd.DataFrame({"id": np.repeat(range(12), 15), "time": np.tile(time, 12)})
    fitted = fit(
        mp.read_data(table.assign(y=rng.normal(truth, 0.05).ravel())), error="additive", hidden=0
    )
    assert fitted.model.time and any("time" in note for note in fitted.notes)
    assert rmse(fitted.predict(time), truth[..., None]) < 0.04


def lagged_model(data):
    priors = {"k": 0.5, "V": 5.0, "lag": 0.5}
    p = {
        name: mp.random_effect(name, data, dist.LogNormal(np.log(v), 1))
        for name, v in priors.items()
    }
    states = [mp.State("depot", initial=0), mp.State("amount", initial=0)]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        mean=lambda x, p: [-2 * x[0], 2 * x[0] - p.k * p.boost * x[1]],
        params=p,
        shared=None,
        local=None,
    )
    path = mp.iwp_trajectory("x", data, states=states, doses=mp.Route("depot", lag=p["lag"]))
    mp.observe(
        "y", mp.collocation("ode", path, field), data, output=lambda x, p: x[1] / p.V, params=p
    )


@pytest.mark.slow
def test_lag_steady_state_resets_and_inputs_are_fitted_and_forecast():
    from truths import oral

    rng, times = np.random.default_rng(0), np.array([0.5, 1, 1.5, 2, 3, 5, 8])
    k, volume, lag = np.array([[0.2], [10], [0.8]]) * np.exp(0.1 * rng.standard_normal((3, 12)))

    def level(i, time, occasion):
        doses = lag[i] - 12 * np.arange(40 if occasion == 2 else 1)
        return oral(time, doses, 100, 2, k[i] * occasion * volume[i], volume[i])

    rows = []
    for i in range(12):
        for occasion in (1, 2):
            common = {"id": i, "boost": occasion}
            steady = {"evid": 4, "ss": 1, "ii": 12} if occasion == 2 else {"evid": 1}
            rows.append(common | {"time": 0, "amt": 100} | steady)
            values = rng.normal(level(i, times, occasion), 0.05)
            rows += [
                common | {"time": t, "dv": y, "evid": 0} for t, y in zip(times, values, strict=True)
            ]
    fitted = fit(mp.read_data(pd.DataFrame(rows), inputs=["boost"]), lagged_model)
    estimates = fitted.parameters()["estimate"][["k", "V", "lag"]]
    assert fitted.converged
    np.testing.assert_allclose(estimates, np.exp(np.log([k, volume, lag]).mean(1)), rtol=0.02)
    for occasion in (1, 2):
        asked = [0.0, 2.5, 11.0]
        truth = np.array([level(i, asked, occasion) for i in range(12)])
        assert rmse(fitted.predict(asked, occasion=occasion), truth[..., None]) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("error", ["lognormal", "proportional"])
def test_relative_errors_are_estimated(error):
    study = Decay(noise=0.0, samples=20)
    noise = 0.1 * np.random.default_rng(0).standard_normal(240)
    table = study.table.assign(
        y=study.table.y * (np.exp(noise) if error == "lognormal" else 1 + noise)
    )
    fitted = fit(mp.read_data(table), partial(decay_model, error=error))
    assert fitted.parameters().loc["y.cv", "estimate"] == pytest.approx(noise.std(), rel=0.08)
    band = fitted.predict([1.0])
    np.testing.assert_allclose(band["upper"] / band["lower"], 1.52, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 0.035])
def test_an_output_that_never_changes_is_forecast_as_it_is(value):
    with warnings.catch_warnings(action="error", category=mp.FitWarning):
        fitted = fit(mp.read_data(Decay(subjects=6).table.assign(y=value)))
        band = fitted.predict([2.0, 5.0])
    assert fitted.converged and any("never changes" in note for note in fitted.notes)
    assert np.abs(band[["mean", "lower", "upper"]].to_array() - value).max() < 1e-3

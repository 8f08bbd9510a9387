"""What a model or a table leaves unsaid is never filled in wrongly."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from boluses import VOLUME, declare, level, table_of, with_effect
from truths import fit

import megpode_ppl as mp
from megpode_ppl.diagnostics.predictive import _since_dose

SETTINGS = {"share": 1.0}


def with_a_global(data):
    params = {"CL": mp.random_effect("CL", data, dist.LogNormal(1, 1))}
    params["V"] = numpyro.sample("V", dist.LogNormal(3, 1))
    declare(data, params, mp.Route("drug", bioavailability=SETTINGS["share"]))


@pytest.mark.slow
def test_a_fit_belongs_to_the_model_as_it_was(monkeypatch, tmp_path):
    table = table_of(np.linspace(3, 5, 6))
    whole = fit(table, with_a_global)
    before = whole.predict([2])["mean"]
    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "share", 0.4)
        part = fit(table, with_a_global)
        assert part.parameters()["estimate"]["V"] == pytest.approx(0.4 * VOLUME, rel=0.05)
        np.testing.assert_array_equal(whole.predict([2])["mean"], before)
        assert whole.simulate([2], 100)["path"].median() == pytest.approx(level(2, 4), rel=0.05)
        np.testing.assert_allclose(whole.adapt(table).predict([2])["mean"], before, rtol=0.01)
        whole.save(tmp_path / "fit.nc")
        sampled = whole.mcmc(warmup=40, draws=40, progress_bar=False)
        np.testing.assert_allclose(sampled.predict([2])["mean"], before, rtol=0.05)
        with pytest.raises(mp.ModelError, match="has changed since it was fitted"):
            whole.refit(whole.data)
    loaded = mp.load(tmp_path / "fit.nc", with_a_global)
    np.testing.assert_allclose(loaded.predict([2])["mean"], before)


@pytest.mark.parametrize(
    ("cells", "message"),
    [([60, 70, "ND"], "'trial2': 'ND'"), ([60, None, 80], "'trial1'"), (["M", "F", "m"], "'m'")],
)
@pytest.mark.parametrize("options", [{"covariates": ["X"]}, {"groups": ["X"]}])
def test_a_faulty_column_is_refused_when_a_model_asks_for_it(cells, message, options):
    with pytest.raises(mp.DataError, match=f"needs the column 'X'.*{message}"):
        fit(table_of([3, 4, 5], X=cells), with_effect(**options))


def growth(data, **options):
    rate, states = numpyro.sample("rate", dist.Normal(0.1, 0.1)), [mp.State("y", initial=2.0)]
    field = mp.hierarchical_field(
        "f", data, states=states, mean=lambda x, p: rate * x, shared=None, local=None
    )
    path = mp.iwp_trajectory("x", data, states=states, **options)
    mp.observe("y", mp.collocation("ode", path, field), data)


@pytest.mark.slow
def test_a_declared_start_long_before_the_samples_must_be_given_its_time():
    time = np.tile([10.0, 11, 12, 13], 2)
    values = 2 * np.exp(0.15 * time) + np.random.default_rng(0).normal(0, 0.05, 8)
    table = pd.DataFrame({"id": np.repeat([1, 2], 4), "time": time, "y": values})
    with pytest.raises(mp.ModelError, match="start_time=0 or start_time=10"):
        fit(table, growth)
    with pytest.raises(mp.ModelError, match="a record at time 10"):
        fit(table, lambda data: growth(data, start_time=11))
    found = fit(table, lambda data: growth(data, start_time=0)).parameters()["estimate"]
    assert found["rate"] == pytest.approx(0.15, rel=0.01)


@pytest.mark.slow
def test_fixed_values_are_reported_but_not_counted():
    def model(data):
        priors = {"V": VOLUME, "CL": dist.LogNormal(1, 1), "F": 1.0}
        params = mp.random_effects("pk", data, priors, sd={"V": 0.0, "F": 0.1})
        declare(data, params, mp.Route("drug", bioavailability=params["F"]))

    fitted = fit(table_of(np.linspace(3, 5, 8)), model)
    table = fitted.parameters()
    assert table["between_sd"][["V", "F"]].tolist() == [0, 0.1]
    assert [name for name in table.index if "corr" in name] == ["corr(CL, F)"]
    assert mp.compare({"fit": fitted})["parameters"].item() == len(["CL", "sd", "corr", "cv"])


@pytest.mark.slow
def test_one_patient_under_a_fixed_population_draws_no_warning():
    def model(data):
        declare(data, {"CL": mp.random_effect("CL", data, 4.0, sd=0.3)})

    with warnings.catch_warnings():
        warnings.simplefilter("error", mp.FitWarning)
        fitted = fit(table_of([5.0]), model)
    assert fitted.predict([8])["mean"].item() == pytest.approx(level(8, 5), rel=0.05)


@pytest.mark.slow
def test_a_prediction_at_a_row_s_time_has_that_row_s_input():
    def model(data):
        gain, states = numpyro.sample("gain", dist.Normal(0, 5)), [mp.State("s", initial=0)]
        field = mp.hierarchical_field(
            "f", data, states=states, mean=lambda x, p: jnp.ones(1), shared=None, local=None
        )
        path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
        mp.observe("y", path, data, output=lambda x, p: gain * p.u + 0 * x, error=mp.Additive(0.01))

    time, given = np.array([0, 1, 2, 2, 3]), np.array([1, 4, 4, 9, 2])
    table = pd.DataFrame({"id": 1, "time": time, "u": given, "y": 3.0 * given})
    fitted = fit(mp.read_data(table, inputs="u"), model)
    for found in (fitted.predict, fitted.predict_population):
        means = found([0, 0.5, 1, 2, 2.5, 3])["mean"].to_numpy().ravel()
        np.testing.assert_allclose(means, 3 * np.array([1, 1, 4, 4, 9, 2]), rtol=1e-3)


@pytest.mark.parametrize(
    ("doses", "since"),
    [("0,1,12 100,1,8", [12, 8]), ("0,1,12 14,1,12", [12, 14]), ("0,0,0 100,2,24", [np.nan, 24])],
)
def test_a_trough_at_steady_state_is_one_interval_after_a_dose(doses, since):
    rows = []
    for time, steady, interval in (map(float, each.split(",")) for each in doses.split()):
        rows += [{"TIME": time, "DV": 1}, {"TIME": time, "AMT": 5, "SS": steady, "II": interval}]
        rows.append({"TIME": time + 0.1, "DV": 2})
    found = _since_dose(mp.read_data(pd.DataFrame(rows).assign(ID=1)))
    np.testing.assert_array_equal(found, [since[0], 0.1, since[1], 0.1])


@pytest.mark.slow
def test_a_score_is_forecast_within_its_levels():
    rng = np.random.default_rng(0)
    time = np.tile(np.arange(6.0), 30)
    odds = np.repeat(rng.normal(0, 0.5, 30), 6) + 0.8 * time + rng.logistic(size=180)
    table = pd.DataFrame({"id": np.repeat(range(30), 6), "time": time})
    fitted = fit(table.assign(y=np.digitize(odds, [0, 1, 2])))
    found = fitted.predict([5, 9])
    assert "score from 0 to 3" in fitted.summary()
    assert found["upper"].max() == 3 and 2.3 < found["mean"].mean() < 3

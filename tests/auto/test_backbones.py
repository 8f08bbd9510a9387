"""With no equations, clinical kinds of study get forecasts that are possible and honest."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from truths import fit, oral, rmse

import megpode_ppl as mp
from megpode_ppl.auto.backbones import PoolModel, TrendModel

pytestmark = pytest.mark.slow
HOURS, WEEKS = np.array([0.5, 1, 2, 4, 8, 24]), np.arange(0.0, 48, 6)


def wide(times, **outputs):
    count = len(next(iter(outputs.values())))
    columns = {"id": np.repeat(range(count), len(times)), "time": np.tile(times, count)}
    return pd.DataFrame(columns | {name: values.ravel() for name, values in outputs.items()})


def lesions(seed, noise=1.0, spread=0.02):
    """Diameters that shrink or grow, some to nothing, read to the nearest millimetre."""
    rng = np.random.default_rng(seed)
    truth = rng.lognormal(3, 0.7, (16, 1)) * np.exp(rng.normal(-0.03, spread, (16, 1)) * WEEKS)
    return wide(WEEKS, size=rng.normal(truth, noise).round().clip(0))


@pytest.fixture(scope="module")
def trend():
    with warnings.catch_warnings(action="ignore"):
        return fit(mp.read_data(lesions(0)), TrendModel((0.25,), (mp.Combined(),)))


@settings(max_examples=4)
@given(st.integers(0, 999), st.floats(0.3, 8), st.floats(0, 0.06), st.sampled_from([1e-4, 1, 1e5]))
def test_no_forecast_of_a_positive_study_is_negative_or_absurd_in_silence(
    seed, noise, spread, unit
):
    table = lesions(seed, noise, spread)
    table["size"] *= unit
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", mp.FitWarning)
        band = fit(mp.read_data(table), error="combined").predict(np.linspace(0, 100, 12))
    assert (band["lower"] >= 0).all() and (band["mean"] >= 0).all()
    inside = (band["lower"] <= band["mean"]) & (band["mean"] <= band["upper"])
    plausible = inside.all() and band["mean"].max() < 12 * table["size"].max()
    assert plausible or any(
        "prediction of" in str(w.message) or "its own" in str(w.message) for w in raised
    )


def test_a_trend_stays_positive_and_levels_off(trend):
    states = trend.predict([42, 400, 800], states=True)
    assert trend.converged and (states["lower"] > 0).all()
    typical = trend.predict_population([400, 800])["mean"][:, 0].to_numpy()
    assert typical[1] == pytest.approx(typical[0], rel=0.2)


def test_a_trend_is_drawn_at_a_stated_time_and_has_no_equations(trend):
    [panel] = mp.diagnostics.plots.field(trend, ax=Figure().add_subplot())
    assert "At time 21" in panel.get_title()
    found = trend.equations()
    assert found.terms.empty and "course in time" in str(found)
    with pytest.raises(mp.ModelError, match="no equations to write"):
        found.source()


def test_the_backtest_is_a_forecast_from_the_earlier_half(trend):
    table = lesions(0)
    early, late = table[table.time < 24], table[table.time >= 24]["size"].to_numpy().reshape(16, 4)
    band, row = trend.adapt(early).predict(WEEKS[4:]), trend.backtest.loc["size"]
    last = early.groupby("id")["size"].last().to_numpy()[:, None]
    assert row["values"] == 64
    assert row["last_value_rmse"] == pytest.approx(np.sqrt(np.mean((late - last) ** 2)))
    assert row["rmse"] == pytest.approx(rmse(band, late[..., None]), rel=0.1)
    assert row["rmse"] < row["last_value_rmse"] and row["coverage"] > 0.85


def test_a_model_that_loses_to_the_last_value_warns():
    def sinking(data):
        field = mp.hierarchical_field("f", data, mean=lambda x, p: -x, shared=None, local=None)
        mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)

    with pytest.warns(mp.FitWarning, match="worse than by carrying the last value"):
        fit(mp.read_data(lesions(0)), sinking)


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    own = np.array([1.2, 2, 20]) * rng.lognormal(0, 0.2, (12, 3))
    samples = wide(HOURS, c=np.array([oral(HOURS, [0], 100, *each) for each in own]))
    samples["c"] *= rng.lognormal(0, 0.05, len(samples))
    doses = pd.DataFrame({"id": range(12), "time": 0.0, "amt": 100.0})
    return mp.read_data(pd.concat([doses, samples], ignore_index=True)), own


@pytest.fixture(scope="module")
def pools(study):
    return fit(study[0])


def test_an_oral_drug_gets_one_pool_and_a_depot_and_is_forecast_under_new_doses(study, pools):
    assert isinstance(pools.model, PoolModel) and pools.states == ("central", "depot")
    times = [-1.0, 0.0, 30.0, 49.0, 200.0]
    band = pools.predict(times, doses={"time": [24, 48], "amt": [100, 100]})
    truth = np.array([oral(times, [0, 24, 48], 100, *each) for each in study[1]])
    assert not band["mean"][:, :2].any() and (band["mean"][:, 2:] > 0).all()
    np.testing.assert_allclose(band["mean"][:, 2:4, 0], truth[:, 2:4], rtol=0.12)
    summary = pools.summary()
    for words in ("d central/dt", "Typical values", "between subjects", "Noise", "last_value_rmse"):
        assert words in summary


def test_compartments_recover_the_parameters(study):
    def model(data):
        pk = mp.compartments("pk", data, absorption="first_order")
        mp.observe(
            "y", pk.path(data), data, output=pk.concentration, params=pk.params, error="lognormal"
        )

    estimates = fit(study[0], model).parameters()["estimate"][["ka", "CL", "V"]]
    np.testing.assert_allclose(estimates, np.exp(np.log(study[1]).mean(0)), rtol=0.06)


@pytest.mark.parametrize("name", ["trend", "pools"])
def test_a_backbone_saves_reports_and_splits_its_variance(name, request, tmp_path):
    fitted = request.getfixturevalue(name)
    fitted.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert loaded.model == fitted.model
    pd.testing.assert_frame_equal(loaded.backtest, fitted.backtest)
    xr.testing.assert_identical(loaded.predict([5.0]), fitted.predict([5.0]))
    split = mp.diagnostics.variance_decomposition(fitted).isel(state=0, time=-1)
    for part in ("field_population", "field_local", "trajectory_local", "local_dof"):
        assert (split[part] > 0).all(), part
    mp.diagnostics.write_report(loaded, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Backtest" in page and "subjects that were tried" in page
    assert ("The learned function pk.factor" in page) == (name == "pools")


@pytest.mark.parametrize("name", ["trend", "pools"])
def test_a_backbone_runs_under_nuts(name, request):
    fitted = request.getfixturevalue(name)
    sampled = fitted.mcmc(warmup=10, draws=20, chains=1, hyperparameters=False, progress_bar=False)
    ours, theirs = fitted.predict([12.0]), sampled.predict([12.0])
    assert np.median(abs(ours["mean"] - theirs["mean"]) / ours["sd"]) < 0.5


def test_growth_from_scattered_starts_needs_the_nonlinear_trend():
    rng, times = np.random.default_rng(0), np.linspace(0, 10, 9)
    start, rate = rng.lognormal(-2.5, 1.3, (24, 1)).clip(0, 0.8), rng.lognormal(-0.5, 0.05, (24, 1))
    logistic = 10 / (1 + (1 / start - 1) * np.exp(-rate * times))
    data = mp.read_data(wide(times, y=logistic * rng.lognormal(0, 0.05, logistic.shape)))
    linear, bent = (fit(data, TrendModel((0.25,), (mp.Combined(),), x)) for x in (False, True))
    assert bent.converged and bent.log_marginal > linear.log_marginal + 30
    assert bent.backtest["rmse"].item() < 0.5 * linear.backtest["rmse"].item()

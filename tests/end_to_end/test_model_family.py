"""Each variant earns its place on simulated populations with a known truth."""

from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from truths import PLAIN, Decay, decay_model, fit, model_file, rmse

import megpode_ppl as mp
from megpode_ppl.predict.estimates import reported_draws

pytestmark = pytest.mark.slow
LV = mp.simulate_study("lv")
SEMI = model_file("semi_mechanistic")["model"]
MECHANISTIC = partial(SEMI, gp=None)


def error(study, model=None, table=None, covariates=None, **options):
    data = mp.read_data(study.table if table is None else table, covariates=covariates)
    return rmse(fit(data, model, **options).predict(study.times), study.truth)


@pytest.fixture(scope="module")
def full():
    return fit(mp.read_data(LV.table))


def test_the_default_is_accurate_and_calibrated(full):
    predicted = full.predict(LV.times)
    assert isinstance(full.model, mp.DefaultModel) and not full.alternatives
    assert full.converged and rmse(predicted, LV.truth) < 0.03
    assert (
        0.91
        < ((predicted["lower"] < LV.measured) & (predicted["upper"] > LV.measured)).mean()
        < 0.98
    )


@pytest.fixture(scope="module")
def unablated():
    studies = [mp.simulate_study("lv", seed=seed) for seed in range(3)]
    return studies, sum(map(error, studies))


@pytest.mark.parametrize(("without", "factor"), [("shared", 1.3), ("local", 1.5)])
def test_each_ablation_is_worse(unablated, without, factor):
    """Local fields alone still share their scales, and are only 1.8 times the true equations."""
    studies, whole = unablated
    ablated = sum(error(study, **{without: None}, **PLAIN) for study in studies)
    assert ablated > factor * whole


def test_a_decay_from_a_common_start_is_not_mistaken_for_an_unstable_field():
    assert error(mp.simulate_study("pk")) < 0.025


def test_the_fourier_basis():
    assert error(LV, basis="fourier") < 0.08


def test_outputs_never_measured_together():
    table = LV.table.copy()
    table.loc[::2, "prey"] = table.loc[1::2, "predator"] = np.nan
    assert error(LV, table=table) < 0.12


def test_new_subjects_from_a_prefix(full):
    new = mp.simulate_study("lv", seed=7)
    adapted = full.adapt(new.table.groupby("id").head(8))
    assert rmse(adapted.predict(new.times), new.truth) < 0.4 * rmse(
        full.predict_population(new.times), new.truth
    )


def test_covariates_help_and_personalise_without_samples():
    def once(study, **known):
        ascent, data = (
            mp.CoordinateAscent(mp.DefaultModel(**PLAIN)),
            mp.read_data(study.table, **known),
        )
        fitted = ascent.run(0, 80, data, progress_bar=False).fit
        return fitted, rmse(fitted.predict(study.times), study.truth)

    *studies, new = (
        mp.simulate_study("lv_covariates", seed=s, subjects=60, samples=4) for s in range(4)
    )
    fits, helped = zip(*(once(each, covariates=each.covariates) for each in studies), strict=True)
    assert sum(helped) < 0.85 * sum(once(study)[1] for study in studies)
    fitted = fits[0]
    unseen = fitted.adapt(new.table.assign(prey=np.nan, predator=np.nan)).predict(new.times)
    assert rmse(unseen, new.truth) < 0.8 * rmse(fitted.predict_population(new.times), new.truth)


def test_intervals_cover_the_true_parameters():
    truth, covered = {"birth": 1, "death": 1, "predation": 1.1, "conversion": 1}, []
    for seed in range(12):
        draws = reported_draws(
            fit(mp.read_data(mp.simulate_study("lv", seed=seed).table), MECHANISTIC), 1000
        )
        covered += [0.05 < np.mean(draws[name] < value) < 0.95 for name, value in truth.items()]
    assert 0.77 <= np.mean(covered) < 1


def test_right_equations_lose_little_to_gps_which_are_not_supported():
    fitted = fit(mp.read_data(LV.table), SEMI)
    assert rmse(fitted.predict(LV.times), LV.truth) < 1.2 * error(LV, MECHANISTIC)
    assert (fitted.corrections()["log_bayes_factor"] < 3).all()


def test_wrong_equations_are_corrected_and_exposed():
    study = mp.simulate_study("lv_gp")
    fitted = fit(mp.read_data(study.table), SEMI)
    assert rmse(fitted.predict(study.times), study.truth) < 0.8 * error(study, MECHANISTIC)
    assert "miss something" in " ".join(fitted.summary().split())


@pytest.mark.parametrize("update", ["collapsed", "inflated", "plain"])
def test_the_published_algorithm(update, tmp_path):
    fitted = fit(mp.read_data(LV.table), method=mp.MeanField(update))
    predicted = fitted.predict(LV.times)
    assert fitted.converged and rmse(predicted, LV.truth) < 0.25
    if update == "collapsed":
        fitted.save(tmp_path / "fit.nc")
        xr.testing.assert_identical(mp.load(tmp_path / "fit.nc").predict(LV.times), predicted)
        new, early = mp.simulate_study("lv", seed=7), np.array([2.0])
        assert fitted.adapt(new.table).predict(early)["sd"].mean() < 0.06


def test_a_prior_moves_both_engines_alike():
    data = mp.read_data(Decay().table)
    pulled = partial(
        decay_model,
        prior=dist.LogNormal(np.log(0.8), 0.05),
        error=mp.Additive(dist.LogNormal(np.log(0.1), 0.05)),
    )
    free, fitted = fit(data, decay_model).parameters()["estimate"], fit(data, pulled)
    sampled = fitted.mcmc(warmup=150, draws=200, progress_bar=False).parameters()["estimate"]
    for name in ("k", "y.sd"):
        assert fitted.parameters()["estimate"][name] > 1.5 * free[name]
        assert fitted.parameters()["estimate"][name] == pytest.approx(sampled[name], rel=0.03)


def test_a_lengthscale_prior_takes_effect():
    data = mp.read_data(Decay().table)

    def model(data):
        scale = numpyro.sample("scale", dist.LogNormal(np.log(0.7), 0.02))
        field = mp.hierarchical_field("f", data, shared=mp.RBF(scale), local=None)
        mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)

    assert fit(data, model).parameters().loc["scale", "estimate"] == pytest.approx(0.7, rel=0.05)


@pytest.mark.parametrize(
    ("name", "system", "limit"),
    [
        ("nonparametric", "lv", 0.15),
        ("shared_only", "lv", 0.3),
        ("bases", "lv", 0.15),
        ("kernels", "lv", 0.15),
        ("matern_path", "lv", 0.15),
        ("known_structure", "pk", 0.1),
        ("covariates", "lv_covariates", 0.1),
        ("partial_observation", "vdp", 0.4),
    ],
)
def test_each_model_file_forecasts_and_reloads(name, system, limit, tmp_path):
    study, model = mp.simulate_study(system, subjects=16), model_file(name)["model"]
    outputs = study.states[:1] if name == "partial_observation" else study.states
    fitted = fit(mp.read_data(study.table, outputs=outputs, covariates=study.covariates), model)
    predicted = fitted.predict(study.times)
    assert fitted.converged and rmse(predicted, study.truth[..., : len(outputs)]) < limit
    if name == "known_structure":
        assert (fitted.predict(study.times, states=True)["lower"] >= 0).all()
        assert (predicted["lower"] < 0).any()  # as some measurements are
        np.testing.assert_allclose(fitted.predict([0.0])["mean"][:, 0], [[3, 0]] * 16, atol=1e-9)
    if name in ("kernels", "covariates"):
        fitted.save(tmp_path / "fit.nc")
        xr.testing.assert_identical(
            mp.load(tmp_path / "fit.nc", model).predict(study.times), predicted
        )

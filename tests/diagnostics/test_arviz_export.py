import subprocess
import sys

import arviz as az
import numpy as np
import pytest
import xarray as xr
from diagnostics import straight_lines as truth
from numpy.testing import assert_allclose
from scipy import stats
from truths import Decay, decay_model, fit

import megpode_ppl as mp
from megpode_ppl.diagnostics import export
from megpode_ppl.infer.joint import uncertainty

GROUPS = {
    "posterior",
    "prior",
    "prior_predictive",
    "posterior_predictive",
    "observed_data",
    "log_likelihood",
    "variance_decomposition",
}
OLD = az.__version__.startswith("0.")
DRAWS = 256


@pytest.fixture(scope="module")
def tree(lines):
    return lines.to_arviz(DRAWS)


def test_groups_carry_the_users_labels_and_units(lines, tree):
    assert tree.posterior["slope.h.subject"].dims == ("chain", "draw", "subject")
    assert tuple(tree.posterior["subject"].values) == lines.data.subjects
    assert tree.observed_data["y"].attrs["units"] == "mg/L"
    assert tree.variance_decomposition["time"].attrs["units"] == "h"
    assert tree.variance_decomposition["field_local"].dims == ("subject", "time", "state")
    assert tree.variance_decomposition["local_dof"].dims == ("subject", "state")
    assert set(tree.observed_data["output"].values) == {truth.OUTPUT}
    assert tree.importance["subject_pareto_k"].dims == ("subject",)
    assert tree.importance["population_efficiency"] == pytest.approx(1, abs=1e-3)
    assert "One measurement" in tree.log_likelihood.attrs["leaves_out"]


def test_the_log_marginal_is_that_of_the_linear_mixed_model(lines):
    design = np.tile(truth.design(truth.TIMES), (24, 1))
    within = np.kron(np.eye(24), truth.marginal_covariance(truth.TIMES))
    law = stats.multivariate_normal(
        design @ truth.CENTRE, within + truth.PRIOR_SD**2 * design @ design.T
    )
    assert lines.log_marginal == pytest.approx(law.logpdf(lines.data.observations.value), abs=0.01)


def test_the_summary_is_the_closed_form_posterior_and_offers_no_r_hat(lines, tree):
    table = az.summary(tree, var_names=["start", "slope.h"], round_to="none").astype(float)
    exact = truth.exact(lines.data)
    sd = np.sqrt(np.diag(exact.shared))
    assert_allclose((table["mean"] - exact.mean) / sd, 0, atol=0.2)
    assert_allclose(table["sd"], sd, rtol=0.15)
    assert table["r_hat"].isna().all()


def test_the_prior_is_the_declared_one(tree):
    for name, centre in zip(("start", "slope.h"), truth.CENTRE, strict=True):
        law = stats.norm(centre, truth.PRIOR_SD)
        assert stats.kstest(tree.prior[name].values.ravel(), law.cdf).pvalue > 0.01


def test_the_log_likelihood_belongs_to_the_same_draws_as_the_posterior(tree):
    seen, drawn = tree.observed_data, tree.posterior
    own = {"subject": xr.DataArray(seen["subject"].values, dims="observation")}
    line = drawn["start.subject"].sel(own) + drawn["slope.h.subject"].sel(own) * seen["time"].values
    expected = stats.norm.logpdf(seen["y"], line, truth.NOISE)
    assert_allclose(tree.log_likelihood["y"], expected, atol=1e-4)
    assert (tree.posterior_predictive["y"] - line.values).std() == pytest.approx(truth.NOISE, 0.02)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_is_the_exact_leave_one_measurement_out(lines, tree):
    x, count = truth.design(truth.TIMES), lines.data.num_subjects
    covariance = np.kron(np.eye(count), truth.marginal_covariance(truth.TIMES))
    covariance += np.tile(truth.PRIOR_SD**2 * x @ x.T, (count, count))
    precision = np.linalg.inv(covariance)
    errors = precision @ (lines.data.observations.value - np.tile(x @ truth.CENTRE, count))
    exact = stats.norm.logpdf(errors / np.diag(precision), scale=np.diag(precision) ** -0.5).sum()
    result = az.loo(tree)
    assert (result.elpd_loo if OLD else result.elpd) == pytest.approx(exact, abs=3)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_compare_prefers_the_better_predictions(tree):
    worse = tree.copy()
    worse.log_likelihood["y"] = tree.log_likelihood["y"] - 0.5
    assert az.compare({"worse": worse, "better": tree}).index[0] == "better"


def test_the_prior_predictive_has_the_priors_spread_and_belongs_to_its_draws(tree):
    drawn, x = tree.prior_predictive["y"].values[0], truth.design(tree.observed_data["time"].values)
    own = np.c_[tree.prior["start"][0], tree.prior["slope.h"][0]][: len(drawn)] @ x.T
    sd = np.sqrt(np.diag(truth.marginal_covariance(x[:, 1])))
    assert ((drawn - own) / sd).std() == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_by_subject_is_the_exact_leave_one_subject_out(lines):
    tree, x = lines.to_arviz(DRAWS, leave_out="subject"), truth.design(truth.TIMES)
    values, within = (
        lines.data.observations.value.reshape(24, -1),
        truth.marginal_covariance(x[:, 1]),
    )
    means = np.c_[tree.posterior["start"][0], tree.posterior["slope.h"][0]] @ x.T
    closed = stats.multivariate_normal(cov=within).logpdf(values - means[:, None])
    assert_allclose(tree.log_likelihood["y"][0], closed, atol=1e-4)
    exact = 0.0
    for row, label in enumerate(lines.data.subjects):
        rest = truth.exact(lines.data.select([s for s in lines.data.subjects if s != label]))
        law = stats.multivariate_normal(x @ rest.mean, within + x @ rest.shared @ x.T)
        exact += law.logpdf(values[row])
    result = az.loo(tree)
    assert (result.elpd_loo if OLD else result.elpd) == pytest.approx(exact, abs=0.6)
    with pytest.raises(ValueError, match="leave_out is"):
        lines.to_arviz(leave_out="occasion")


def test_two_sites_never_share_a_name():
    names = export._distinct(["a/b", "a.b", "a.b_", "draw", "draw_"])
    assert len(set(names.values())) == 5
    assert all(names[name] == name for name in ("a.b", "a.b_", "draw_"))


@pytest.mark.slow
@pytest.mark.parametrize("most", [500, 0], ids=["small", "large"])
def test_with_learned_scales_a_draw_is_still_one_draw_in_the_datas_units(most, monkeypatch):
    settings = uncertainty.SETTINGS._replace(most_subjects_for_components=most)
    monkeypatch.setattr(uncertainty, "SETTINGS", settings)
    fitted = fit(mp.read_data(Decay().table), decay_model)
    tree = fitted.to_arviz()
    drawn, seen = tree.posterior.squeeze(), tree.observed_data
    assert drawn["k.sd"].std() > 0.01 and drawn["y.sd"].std() > 0.001
    assert_allclose(np.log(drawn["k.subject"] / drawn["k"]), drawn["k.effect"] * drawn["k.sd"])
    own = drawn.sel(subject=xr.DataArray(seen["subject"].values, dims="observation"))
    curve = own["x.start.subject"] * np.exp(-own["k.subject"] * seen["time"].values)
    closed = stats.norm.logpdf(seen["y"], curve, drawn["y.sd"].values[:, None])
    assert_allclose(tree.log_likelihood["y"][0], closed, atol=0.01)
    starts = (drawn["x.start"].mean(), fitted.parameters().loc["x.start[y]", "estimate"])
    assert_allclose(starts, Decay().start.mean(), atol=0.05)
    assert "y at the start" in fitted.summary() and abs(tree.prior["x.start"].mean() - 2) < 1


def test_the_posterior_predictive_plot_draws(tree):
    from matplotlib import pyplot

    pyplot.close("all")
    az.plot_ppc(tree, num_pp_samples=20) if OLD else az.plot_ppc_dist(tree, num_samples=20)
    assert len(pyplot.gcf().axes[0].lines) > 20


def test_the_groups_survive_netcdf(lines, tmp_path):
    groups = export.groups(lines, DRAWS)
    assert set(groups) == GROUPS
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    opened = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert tuple(opened.posterior["subject"].values) == lines.data.subjects
    assert_allclose(opened.log_likelihood["y"], groups["log_likelihood"]["y"])


def test_a_large_study_is_thinned_by_subject_and_says_so(lines, tree, monkeypatch):
    monkeypatch.setattr(export, "_MOST_NUMBERS", DRAWS * 12 * len(truth.TIMES))
    thin = export.groups(lines, DRAWS)["log_likelihood"]
    assert thin.attrs["thinned"] == "12 evenly spaced subjects of 24"
    assert "thinned" not in tree.log_likelihood.attrs
    kept = np.isin(tree.log_likelihood["subject"], thin["subject"])
    assert_allclose(thin["y"], tree.log_likelihood["y"][..., kept], atol=1e-8)


@pytest.mark.slow
def test_chains_are_kept_apart_after_mcmc(lines):
    sampled = lines.mcmc(warmup=60, draws=64, chains=4, progress_bar=False)
    tree = sampled.to_arviz()
    assert tree.posterior["start"].shape == tree.sample_stats["diverging"].shape == (4, 64)
    assert tree.log_likelihood["y"].shape == (4, 64, 144)
    assert az.rhat(tree, var_names=["start"])["start"] < 1.1


def test_importing_leaves_matplotlib_and_arviz_unloaded():
    code = (
        "import sys; from megpode_ppl import diagnostics; diagnostics.plots.subjects; "
        "print(sorted({'matplotlib', 'arviz'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "[]", done.stderr

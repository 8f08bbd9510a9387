"""From a base model to a dose, on boluses whose answers have closed forms."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from truths import fit

import megpode_ppl as mp
from megpode_ppl import diagnostics
from megpode_ppl.cli import main
from megpode_ppl.infer.engine import runtime

pytestmark = pytest.mark.slow
HOURS, VOLUME, COUNT = np.array([1.0, 4, 8, 12]), 30.0, 36
search = partial(mp.covariate_search, progress_bar=False)


def study(seed=0, exponent=0.75, step=0.6):
    """The table, and each subject's true clearance."""
    rng, weight = np.random.default_rng(seed), np.geomspace(20, 120, COUNT)
    gene = np.resize(["fast", "fast", "slow"], COUNT)
    true = 5 * (weight / 70) ** exponent * np.where(gene == "slow", step, 1)
    true *= rng.lognormal(0, 0.2, COUNT)
    level = 300 / VOLUME * np.exp(-true[:, None] / VOLUME * HOURS + rng.normal(0, 0.03, (COUNT, 4)))
    own = {"ID": range(COUNT), "WT": weight, "GENE": gene}
    own |= {f"LUCK_{k}": rng.normal(0, 1, COUNT) for k in "ABCD"}
    rows = {"ID": np.repeat(range(COUNT), 5), "TIME": np.tile([0, *HOURS], COUNT)}
    rows |= {"AMT": np.tile([300, 0, 0, 0, 0], COUNT), "DV": np.c_[np.nan * true, level].ravel()}
    return pd.DataFrame(rows).merge(pd.DataFrame(own)), true


def bolus(p, data, rates=lambda x, p: -p.CL / p.V * x.central):
    path = mp.ode("x", data, rates, initial={"central": 0}, params=p, doses="central")
    mp.observe("y", path, data, output=lambda x, p: x.central / p.V, error="lognormal")


def model(data):
    clearance = mp.random_effect("CL", data, mp.about(2))
    bolus({"CL": clearance, "V": numpyro.sample("V", mp.about(50))}, data)


def in_a_plate(data):
    typical, sd = numpyro.sample("typical", mp.about(2)), numpyro.sample("sd", mp.about(0.3))
    with numpyro.plate("subjects", data.num_subjects):
        clearance = numpyro.sample("CL", dist.LogNormal(jnp.log(typical), sd))
    bolus({"CL": clearance, "V": VOLUME}, data)


@pytest.fixture(scope="module")
def base():
    return fit(mp.read_data(study()[0]), model)


@pytest.fixture(scope="module")
def found(base):
    return search(base, {"CL": ["WT", "GENE", "LUCK_A"]})


def test_standard_errors_are_those_of_a_mean_and_an_sd_of_logarithms(base):
    logs, table = np.log(study()[1]), base.parameters()
    sd = logs.std(ddof=1)
    assert table.loc["CL", "rse"] == pytest.approx(100 * sd / COUNT**0.5, rel=0.12)
    assert table.loc["CL.sd", "se"] == pytest.approx(sd / (2 * COUNT) ** 0.5, rel=0.15)
    assert table.loc["CL", "between_cv"] == pytest.approx(100 * np.expm1(sd**2) ** 0.5, rel=0.05)
    assert base.identifiability().undetermined == () and "condition number" in base.summary()


def test_parameters_of_which_only_a_product_is_known_are_named(base):
    def doubled(data):
        one, other = (numpyro.sample(name, mp.about(5)) for name in ("one", "other"))
        bolus({"CL": mp.random_effect("CL", data, mp.about(2)), "V": one * other}, data)

    with pytest.warns(mp.FitWarning, match="cannot tell one and other apart"):
        fitted = fit(base.data, doubled, start=base)
    found = fitted.identifiability()
    assert found.undetermined == ("one", "other") and found.condition_number > 1000
    assert found.correlations.loc["one", "other"] < -0.99
    assert "Not determined by the data, but by a prior: one, other" in fitted.summary()


def test_a_start_is_quicker_and_ends_at_the_same_place(base):
    fewer = base.data.select(base.data.subjects[:2:-1])
    cold, warm = (fit(fewer, model, start=start) for start in (None, base))
    assert warm.log_likelihood == pytest.approx(cold.log_likelihood, abs=0.05)
    assert len(warm.losses) < len(cold.losses)


def test_the_bootstrap_spreads_as_the_subjects_do_on_any_number_of_threads(base, monkeypatch):
    logs, slow = np.log(study()[1]), np.arange(COUNT) % 3 == 2
    within = np.r_[logs[slow] - logs[slow].mean(), logs[~slow] - logs[~slow].mean()]
    replicates = base.bootstrap(60, by=["GENE"], seed=3, progress_bar=False)
    assert list(replicates) == [*base.parameters().index, "converged"]
    assert replicates["converged"].all()
    assert np.log(replicates["CL"]).std() == pytest.approx(within.std() / COUNT**0.5, rel=0.25)
    monkeypatch.setattr(runtime, "_CORES", 1)
    again = base.bootstrap(3, by="GENE", seed=3, progress_bar=False)
    pd.testing.assert_frame_equal(again, replicates[:3])


def test_a_replicate_that_fails_is_kept_and_marked(base, monkeypatch):
    def fail(*_):
        raise mp.FitError("No finite fit.")

    monkeypatch.setattr("megpode_ppl.analysis.bootstrap.ascend", fail)
    replicates = base.bootstrap(2, progress_bar=False)
    assert len(replicates) == 2 and not replicates["converged"].any()
    assert replicates["CL"].isna().all()


def test_the_search_finds_the_true_covariates_by_tests_that_agree_with_regression(found):
    assert found.selected == [("CL", "GENE"), ("CL", "WT")]
    estimates = found.fit.parameters()["estimate"]
    np.testing.assert_allclose(estimates[["CL.WT", "CL.GENE.slow"]], [0.75, np.log(0.6)], atol=0.15)
    first = found.steps.query("step == 1").set_index("covariate")
    r = stats.pearsonr(np.log(np.geomspace(20, 120, COUNT)), np.log(study()[1]))[0]
    assert first.loc["WT", "ofv_change"] == pytest.approx(COUNT * np.log(1 - r**2), rel=0.08)
    last = found.steps[found.steps["step"] == found.steps["step"].max()]
    assert list(last["action"]) == ["drop", "add", "drop"] and not last["taken"].any()
    assert found.steps["taken"].sum() == 2


def test_its_fit_loads_with_the_original_model_and_is_written_out(found, tmp_path):
    found.fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", model)
    pd.testing.assert_frame_equal(loaded.parameters(), found.fit.parameters())
    exec(loaded.equations().source(), written := {})
    again = fit(found.fit.data, written["model"], start=loaded)
    assert again.log_likelihood == pytest.approx(found.fit.log_likelihood, abs=0.02)


def test_an_effect_in_a_plate_is_searched_too(base):
    assert search(fit(base.data, in_a_plate), {"CL": ["LUCK_A", "WT"]}).selected == [("CL", "WT")]


def test_on_pure_noise_the_p_values_are_uniform_and_the_level_holds():
    tried, values, chosen = {"CL": ["WT", "GENE", *(f"LUCK_{k}" for k in "ABCD")]}, [], 0
    for seed in range(8):
        found = search(fit(mp.read_data(study(seed, 0, 1)[0]), model), tried, level=0.1)
        values += found.steps.query("step == 1")["p"].tolist()
        chosen += len(found.selected)
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert 0 < chosen <= stats.binom.isf(0.01, len(values), 0.1)


@pytest.mark.parametrize(
    ("asked", "words"),
    [({"V": ["WT"]}, "with one are: CL"), ({"CL": ["AGE"]}, "'AGE'"), ({}, "columns to try")],
)
def test_a_search_that_cannot_be_made_says_why(base, asked, words):
    with pytest.raises((mp.ModelError, mp.DataError), match=words):
        search(base, asked)


def test_the_forest_gives_the_ratios_of_clearance_and_their_inverses_for_the_auc(found):
    steady = {"time": 0, "amt": 100, "ss": 1, "ii": 12}
    table = diagnostics.covariate_effects(found.fit, exposure=(0, 12), doses=steady)
    clearance, auc = (table[table["quantity"] == name] for name in ("CL", "auc of DV"))
    exponent = found.fit.parameters().loc["CL.WT", "estimate"]
    by_weight = clearance[clearance["covariate"] == "WT"]
    expected = (by_weight["value"] / by_weight["reference"]).astype(float) ** exponent
    np.testing.assert_allclose(by_weight["estimate"], expected, rtol=0.02)
    np.testing.assert_allclose(auc["estimate"], 1 / clearance["estimate"], rtol=0.01)
    [panel] = diagnostics.plots.forest(found.fit, table=table, ax=Figure().add_subplot())
    assert "CL: GENE slow vs fast" in [label.get_text() for label in panel.get_yticklabels()]


def test_a_vpc_is_stratified_by_two_columns(base):
    table = diagnostics.vpc(base, by=["GENE", "WT"], bins=1, draws=32).query("statistic == '50%'")
    assert len(table) == 6 and table["count"].sum() == 4 * COUNT
    assert table["group"].iloc[0].startswith("GENE fast, WT 20 to")


def test_an_exposure_may_span_part_of_an_interval(base):
    steady = {"time": 24, "amt": 100, "ss": 1, "ii": 12}
    auc = base.exposure(26, 30, doses=steady)["auc"].median("draw")[:, 0]
    k = base.subject_parameters().query("parameter == 'CL'")["estimate"].to_numpy() / VOLUME
    expected = 100 / VOLUME * (np.exp(-2 * k) - np.exp(-6 * k)) / k / -np.expm1(-12 * k)
    np.testing.assert_allclose(auc, expected, rtol=0.02)


STEADY = {"time": 24, "amt": 100, "ss": 1, "ii": 12}


def test_a_dose_puts_each_subject_in_the_middle_of_the_target(base):
    clearance = base.subject_parameters().query("parameter == 'CL'")["estimate"].to_numpy()
    doses = base.find_dose(24, 36, STEADY, auc=(80, 125), draws=128)
    np.testing.assert_allclose(doses["amount"], 100 * clearance, rtol=0.03)
    assert (doses["probability"] > 0.99).all()


def test_a_population_s_dose_has_the_probability_of_a_log_normal(base):
    typical, sd = base.parameters().loc["CL", ["estimate", "between_sd"]]
    row = base.find_dose(24, 36, STEADY, auc=(50, 200), subjects=2000).loc["population"]
    assert row["amount"] == pytest.approx(100 * typical, rel=0.1)
    assert row["probability"] == pytest.approx(2 * stats.norm.cdf(np.log(2) / sd) - 1, abs=0.04)
    row = base.find_dose(24, 36, STEADY, auc=(100, None), subjects=2000).loc["population"]
    assert row["amount"] == pytest.approx(100 * typical * np.exp(1.28 * sd), rel=0.12)


def test_targets_that_conflict_are_said_to_be_unmet(base):
    with pytest.warns(mp.FitWarning, match="No dose meets the targets"):
        doses = base.find_dose(24, 36, STEADY, cmax=(0, 5), trough=(6, 9), draws=32)
    assert doses["amount"].isna().all() and not doses["probability"].any()
    for targets in ({}, {"auc": 100}, {"auc": (9, 1)}, {"auc": (1, 2), "output": "other"}):
        with pytest.raises(mp.DataError):
            base.find_dose(24, 36, STEADY, **targets)


def test_the_dose_holds_for_saturable_elimination(base):
    def saturable(data):
        p = {"Vmax": mp.random_effect("Vmax", data, 40.0, sd=0.01), "V": VOLUME}
        bolus(p, data, lambda x, p: -p.Vmax * x / (x + 4 * p.V))

    with warnings.catch_warnings(action="ignore"):
        fitted = fit(base.data.select(base.data.subjects[:2]), saturable)
    row = fitted.find_dose(0, 12, {"time": 0, "amt": 10}, trough=(9, 11), subjects=64).iloc[0]
    start = optimize.brentq(lambda c: c - 10 + 4 * np.log(c / 10) - 12 * 40 / VOLUME, 10, 100)
    assert row["amount"] == pytest.approx(VOLUME * start, rel=0.01) and row["probability"] > 0.99


def test_the_whole_analysis_runs_from_the_command(tmp_path, monkeypatch):
    def run(line, *more):
        return main([*line.split(), "--model", "model.py", *more])

    monkeypatch.chdir(tmp_path)
    study()[0].to_csv("study.csv", index=False)
    pd.DataFrame([STEADY]).to_csv("doses.csv", index=False)
    (tmp_path / "model.py").write_text(f"from {__name__} import model")
    assert not run("fit study.csv --out few.nc", "--where", "ID < 9")
    assert not run("fit study.csv --out base.nc --start few.nc --keep WT --keep LUCK_A")
    assert not run("covariates base.nc --try CL=WT,LUCK_A --out final.nc --steps steps.csv")
    assert not run("bootstrap final.nc -n 4 --out replicates.csv")
    assert not run("parameters final.nc --out table.csv")
    assert not run("report final.nc --out page.html --bootstrap replicates.csv --search steps.csv")
    dose = "dose final.nc --start 24 --end 36 --doses doses.csv --simulate 200 --out dose.csv"
    assert run(dose, "--cmax", ":1", "--trough", "2:") == 1
    assert not run(dose, "--auc", "50:200", "--set", "WT=70")
    assert mp.load("few.nc", model).data.num_subjects == 9
    assert pd.read_csv("table.csv", index_col=0).loc["CL.WT", "rse"] < 25
    assert pd.read_csv("dose.csv")["amount"].item() == pytest.approx(420, rel=0.15)
    page = (tmp_path / "page.html").read_text()
    assert all(
        words in page for words in ("Bootstrap", "Covariate search", "Effects of cov", "rse")
    )

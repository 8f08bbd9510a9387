"""What is asked about new subjects is what is done, and a file holds only what it must."""

import base64
import re

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from boluses import AMOUNT, declare, level, table_of
from truths import fit

import megpode_ppl as mp
from megpode_ppl.diagnostics import plots

pytestmark = pytest.mark.slow
CLEARANCE = {"fast": 6.0, "slow": 2.0}


def model(data):
    clearance = mp.random_effect("CL", data, dist.LogNormal(1, 1.5), covariates=["GENE", "HT"])
    declare(data, {"CL": clearance * (mp.covariate("WT", data) / 70) ** 0.75})


@pytest.fixture(scope="module")
def study():
    """Slow metabolisers had a fifth of the dose. Everyone's height is the same."""
    rng, genes = np.random.default_rng(0), [*CLEARANCE] * 7
    weight = rng.uniform(45, 110, 14).round(1)
    own = np.array([CLEARANCE[k] for k in genes]) * (weight / 70) ** 0.75
    private = {"BIRTH": [f"19{60 + i}-11-23" for i in range(14)], "MRN": 770001 + np.arange(14)}
    amounts = [AMOUNT if gene == "fast" else AMOUNT / 5 for gene in genes]
    columns = {"GENE": genes, "WT": weight, "HT": [170.3] * 14, "AGE": 20 + np.arange(14)}
    table = table_of(own * rng.lognormal(0, 0.08, 14), amounts, **columns, **private)
    return fit(table.rename(columns={"TIME": "TIME (h)", "AMT": "AMT (mg)"}), model)


def patient(**changes):
    columns = {"ID": "p", "GENE": "slow", "WT": 70, "HT": 170.3, "BIRTH": "1944-11-23"}
    columns |= {"TIME (h)": [0, 5], "AMT (mg)": [AMOUNT, None], "DV": [None, level(5, 2.0)]}
    return pd.DataFrame({k: v for k, v in (columns | changes).items() if v is not None})


def test_a_file_holds_only_the_columns_that_are_used_or_named(study, tmp_path):
    study.save(tmp_path / "fit.nc", keep="age")
    assert not re.search(rb"-11-23|7700\d\d\.0", (tmp_path / "fit.nc").read_bytes())
    loaded = mp.load(tmp_path / "fit.nc", model)
    assert set(loaded.data.attributes) == {"GENE", "WT", "HT", "AGE"}
    np.testing.assert_allclose(loaded.predict([4])["mean"], study.predict([4])["mean"], rtol=1e-9)
    with pytest.raises(mp.DataError, match="'SEX'"):
        study.save(tmp_path / "other.nc", keep="SEX")


def test_simulated_subjects_do_not_carry_private_columns(study):
    assert set(study.simulate([1], 4).coords) == {"subject", "time", "output", "parameter"} | {
        *("GENE", "WT", "HT")
    }


def test_the_report_shows_neither_private_columns_nor_absent_gps(study, tmp_path):
    mp.diagnostics.write_report(study, tmp_path / "report.html", keep=["AGE"])
    page = (tmp_path / "report.html").read_text()
    drawn = b"".join(map(base64.b64decode, re.findall(r"base64,([^\"]+)", page))).decode()
    assert ">AGE<" in drawn and not re.search("-11-23|>BIRTH<|>MRN<", drawn)
    assert not re.search("shared field|departure|local dof|ODE defect|-11-23", page)


def test_a_patient_s_file_holds_no_one_else_and_adapts_others_alike(study, tmp_path):
    adapted = study.adapt(patient())
    adapted.save(tmp_path / "one.nc")
    assert not re.search(rb"trial\d|-11-23", (tmp_path / "one.nc").read_bytes())
    loaded = mp.load(tmp_path / "one.nc", model)
    assert loaded.basis.num_subjects == len(loaded.basis.observations.time) == 0
    np.testing.assert_allclose(loaded.predict([9])["mean"], adapted.predict([9])["mean"])
    other = patient(GENE="fast", WT=95, DV=[None, 2.0])
    ours, theirs = (each.adapt(other).predict([9])["mean"] for each in (loaded, study))
    np.testing.assert_allclose(ours, theirs)


def test_a_patient_s_minutes_are_converted(study):
    table = patient(**{"TIME (h)": None, "TIME (min)": [0, 300]})
    for given in (table, mp.read_data(table)):
        assert study.adapt(given).predict([9])["mean"].item() == pytest.approx(level(9, 2), 0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"AMT (mg)": None}, "no dose"),
        ({"AMT (mg)": [None, 0]}, "no dose"),
        ({"AMT (mg)": None, "AMT (g)": [0.2, None]}, "'g'.*'mg'"),
        ({"GENE": "Slow"}, "never saw GENE = 'Slow'"),
        ({"WT": -99}, "code for a missing value"),
        ({"WT": -1}, "code for a missing value"),
        ({"WT": "ND"}, "'ND'"),
        ({"HT": 181}, "Every fitted subject had HT"),
        ({"DV": [None, 9999]}, "missing=9999"),
    ],
)
def test_a_patient_whom_the_fit_cannot_answer_for_is_refused(study, changes, message):
    with pytest.raises(mp.DataError, match=message):
        study.adapt(patient(**changes))


def test_a_patient_may_be_dosed_only_in_the_prediction(study):
    waiting = study.adapt(patient(**{"AMT (mg)": None, "DV": None, "AGE": "unknown"}))
    found = waiting.predict([3], doses={"time": 0, "amt": AMOUNT})["mean"]
    assert found.item() == pytest.approx(level(3, 2), rel=0.05)


def test_new_subjects_get_the_schedule_and_no_other_dose(study):
    asked = {"doses": {"time": 2, "amt": 7}, "covariates": {"GENE": "slow", "WT": 70}}
    expected = [0, level(1, 2, 7)]
    typical = study.predict_population([1, 3], **asked)["mean"].to_numpy().ravel()
    simulated = study.simulate([1, 3], 40, **asked)["path"].median("subject").to_numpy().ravel()
    np.testing.assert_allclose([typical, simulated], [expected] * 2, rtol=0.03, atol=1e-9)
    peak = study.exposure(0, 4, subjects=3, **asked)["cmax"]
    np.testing.assert_allclose(peak, level(0, 2, 7), rtol=1e-3)
    with pytest.raises(mp.DataError, match="only stops the doses"):
        study.predict_population([3], doses={"time": 2, "amt": 0})


def test_a_cohort_s_amounts_are_doses_only_through_a_schedule(study):
    people = pd.DataFrame({"GENE": "slow", "WT": 70, "HT": 170.3, "AMT": [10, 900]})
    with pytest.raises(mp.DataError, match="'AMT', which would not change the doses"):
        study.simulate([0.01], covariates=people)
    found = study.simulate([0.01], covariates=people, doses={"time": 0, "amt": 1, "per": "AMT"})
    np.testing.assert_allclose(found["path"].to_numpy().ravel(), [0.4, 36], rtol=0.01)
    with pytest.raises(mp.DataError, match=r"lack 'WT'.*no 'weight'"):
        study.simulate([1], covariates=people.drop(columns="AMT").rename(columns={"WT": "weight"}))


def test_a_constant_covariate_is_neither_nonsense_nor_counted(study):
    table = study.parameters()
    assert table.loc["CL", "upper"] / table.loc["CL", "lower"] < 1.25
    assert mp.compare({"fit": study})["parameters"].item() == len(["CL", "sd", "GENE", "cv"])


def test_groups_are_drawn_at_one_dose(study):
    curves = [
        line for line in plots.population(study, [0.5, 6], by="GENE")[0].lines if line.zorder == 3
    ]
    fast, slow = (np.interp(6, *line.get_data()) for line in curves)
    size = (np.mean(study.data.attributes["WT"]) / 70) ** 0.75
    assert slow / fast == pytest.approx(level(6, 2 * size) / level(6, 6 * size), rel=0.1)


def test_panels_of_a_vpc_share_their_axes(study):
    first, second = plots.vpc(study, by="GENE", draws=32)
    for kind in ("get_yscale", "get_ylim", "get_xlim"):
        assert getattr(first, kind)() == getattr(second, kind)()


def test_equations_keep_the_covariates_and_refit_to_the_same(study):
    found = study.equations()
    assert re.search(r"times 0\.3\d+ where GENE is 'slow'", str(found))
    assert re.search(r"\(WT / [\d.]+\) \*\* 0\.75", str(found))
    exec(found.source(), written := {})
    again = fit(study.data, written["model"])
    asked = {"doses": {"time": 0, "amt": AMOUNT}, "covariates": {"GENE": "slow", "WT": 100}}
    expected = level(8, 2 * (100 / 70) ** 0.75)
    assert again.predict_population([8], **asked)["mean"].item() == pytest.approx(expected, 0.06)

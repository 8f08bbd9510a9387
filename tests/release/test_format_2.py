"""Fits saved in format 2 open, the backbones without their model, and answer as they did."""

import hashlib
import json

import numpy as np
import pytest
from release.format2 import make_learned, make_mean_field, make_outcomes, make_requests
from release.format2.make_backbones import FOLDER, TIMES
from release.test_format_1 import BOUND, DRAWS, TAIL
from truths import assert_same_table

import megpode_ppl as mp
from megpode_ppl.infer.mean_field.method import method_of
from megpode_ppl.storage.studies import to_save

MODELS = {"learned": make_learned.model, **make_outcomes.MODELS}


def assert_unchanged(folder):
    files = [path for path in folder.iterdir() if path.suffix in (".nc", ".json")]
    found = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}" for path in files]
    assert sorted(found) == sorted((folder / "SHA256SUMS").read_text().splitlines())


def test_no_saved_file_has_changed():
    assert_unchanged(FOLDER)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["trend", "pools", "mixture", "counted_arms", "dosed_arms", "mean_field", *MODELS]
)
def test_a_saved_fit_answers_as_it_did(kind):
    fit = mp.load(FOLDER / f"{kind}.nc", MODELS.get(kind))
    then = json.loads((FOLDER / f"{kind}.json").read_text())
    estimates = fit.parameters()["estimate"][list(then["estimates"])].to_dict()
    assert estimates == pytest.approx(then["estimates"], rel=1e-6, nan_ok=True)
    np.testing.assert_array_equal(fit.backtest, then["backtest"])
    now = fit.predict(TIMES, draws=DRAWS)
    for name in ("mean", "sd"):
        np.testing.assert_allclose((now[name].to_numpy() - then[name]) / then["sd"], 0, atol=BOUND)
    if kind == "mean_field":
        assert method_of(fit.posterior) == make_mean_field.METHOD
    if kind == "pools":
        true = {"metabolite.kout": 0.3, "metabolite.yield": 0.5, "marker.baseline": 50}
        assert {name: estimates[name] for name in true} == pytest.approx(true, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", make_requests.KINDS)
def test_a_saved_fit_answers_each_request_as_it_did(kind):
    assert_answers_as_it_did(make_requests, kind)


def test_an_old_file_keeps_its_columns_until_they_are_dropped():
    fit = mp.load(FOLDER / "adapted.nc", make_requests.textbook)
    assert "AGE" in fit.data.attributes and fit.basis.num_subjects == 8
    kept, dropped = (set(to_save(fit, keep)[0].attributes) for keep in (None, []))
    assert (kept, dropped) == ({"WT", "CYP", "AGE"}, {"WT", "CYP"})


def assert_answers_as_it_did(make, kind):
    fit = mp.load(make.FOLDER / f"{kind}.nc", make.MODELS.get(kind))
    then = json.loads((make.FOLDER / f"{kind}.json").read_text())
    assert_same_table(fit, then["parameters"])
    for name, request in make.requests(kind).items():
        answer, was = request(fit, DRAWS), then[name]
        for column, factor in {"mean": 1, "sd": 1, "lower": TAIL, "upper": TAIL}.items():
            shift = (answer[column].to_numpy() - was[column]) / was["sd"]
            np.testing.assert_allclose(shift, 0, atol=factor * BOUND, err_msg=f"{name}: {column}")

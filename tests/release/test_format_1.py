"""Fits saved in format 1 open, hold the same estimates, and predict what they did when saved."""

import hashlib
import json

import numpy as np
import pytest
from release.format1 import make
from truths import assert_same_table

import megpode_ppl as mp

QUICK = ["default"]
KINDS = [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in make.KINDS]
DRAWS = 4000
# Random streams may change. The difference of two means then has this standard error, in sds of
# one draw, if antithetic pairs count as one draw each. That of two sds is no larger, up to a
# kurtosis of 5. The bound is 4.5 standard errors, or 0.11 sd, which one value in 150,000 exceeds.
BOUND = 4.5 * np.sqrt(2 / DRAWS + 2 / make.RELEASED_DRAWS)
# A 2.5% quantile of normal draws has 2.7 times the standard error of their mean.
TAIL = 2.7
# The release drew this model's paths from its linearisation, and so out of step with their own
# rates of release and decay. Solving them corrects that, by up to 0.19 sd.
CORRECTED = {"depot": 0.15}


def released(kind):
    return json.loads((make.FOLDER / f"{kind}.results.json").read_text())


def assert_same_prediction(now, kind, name):
    """The draws are of the noise-free path, so its sd sets the error of every column."""
    then, bound = released(kind)[name], BOUND + CORRECTED.get(kind, 0.0)
    for column, factor in {"mean": 1, "sd": 1, "pred_sd": 1, "lower": TAIL, "upper": TAIL}.items():
        shift = (now[column].to_numpy() - then[column]) / then["sd"]
        np.testing.assert_allclose(shift, 0, atol=factor * bound, err_msg=f"{name}: {column}")


def test_no_saved_file_has_changed():
    lines = (make.FOLDER / "SHA256SUMS").read_text().splitlines()
    files = [path for path in make.FOLDER.iterdir() if path.suffix in (".nc", ".json")]
    found = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}" for path in files]
    assert sorted(found) == sorted(lines)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_answers_as_it_did(kind):
    fit = mp.load(make.FOLDER / f"{kind}.nc", make.MODELS.get(kind))
    assert_same_table(fit, released(kind)["parameters"])
    for name, request in make.requests(kind).items():
        assert_same_prediction(request(fit, DRAWS), kind, name)


@pytest.mark.slow
def test_other_priors_on_the_default_models_hyperparameters_would_not_matter(monkeypatch):
    monkeypatch.setattr("megpode_ppl.primitives.gp.amplitudes._SPREAD", 0.7)
    path = make.FOLDER / "default.nc"
    model = mp.load(path).model
    # A new function, so that no code compiled under the old priors is reused.
    now = make.requests("default")["predict"](mp.load(path, lambda data: model(data)), DRAWS)
    assert_same_prediction(now, "default", "predict")


def test_arviz_opens_a_saved_fit():
    import arviz

    tree = arviz.from_netcdf(make.FOLDER / "classical.nc")
    assert float(tree.posterior["k"].mean()) == pytest.approx(0.5, rel=0.5)

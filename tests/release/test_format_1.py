"""Fits saved in format 1 open, and predict what they did when they were saved."""

import json

import numpy as np
import pytest
from release.format1 import make

import megpode_ppl as mp

QUICK = ["default"]
KINDS = [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in make.KINDS]
# In sds. Draws come from NumPy, so versions of JAX differ only by rounding and solver steps.
TOLERANCE = 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_predicts_what_it_did(kind):
    path = make.FOLDER / f"{kind}.nc"
    now = make.predictions(mp.load(path, make.MODELS.get(kind)))
    then = json.loads(path.with_suffix(".json").read_text())
    for name in make.COMPARED:
        shift = np.subtract(now[name], then[name]) / then["sd"]
        np.testing.assert_allclose(shift, 0, atol=TOLERANCE, err_msg=name)


@pytest.mark.slow
def test_other_priors_on_the_default_models_hyperparameters_would_not_matter(monkeypatch):
    monkeypatch.setattr("megpode_ppl.primitives.amplitudes._SPREAD", 0.7)
    path = make.FOLDER / "default.nc"
    model = mp.load(path).model
    # A new function, so that no code compiled under the old priors is reused.
    now = make.predictions(mp.load(path, lambda data: model(data)))
    then = json.loads(path.with_suffix(".json").read_text())
    shift = np.subtract(now["mean"], then["mean"]) / then["sd"]
    np.testing.assert_allclose(shift, 0, atol=TOLERANCE)


def test_arviz_opens_a_saved_fit():
    import arviz

    tree = arviz.from_netcdf(make.FOLDER / "classical.nc")
    assert float(tree.posterior["k"].mean()) == pytest.approx(0.5, rel=0.5)

"""A model that is written out is the one that was declared: it has the same likelihood."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from truths import fit

import megpode_ppl as mp

pytestmark = pytest.mark.slow
# A name that would run, or end a string, if a model file took it for code.
NAME = "c'\"); raise SystemExit #{x}"
HOURS = np.array([1.0, 4, 8, 12])


@pytest.fixture(scope="module")
def data():
    rng, tables = np.random.default_rng(0), []
    for i, clearance in enumerate(np.linspace(4, 6, 12)):
        level = 10 * np.exp(-clearance / 30 * HOURS + rng.normal(0, 0.05, 4))
        rows = {"id": i, "time": [0, *HOURS], "amt": [300, 0, 0, 0, 0], NAME: [np.nan, *level]}
        own = {"WT": 50 + 3 * i, "ARM": ["a", NAME][i % 2], "score": clearance + rng.normal()}
        tables.append(pd.DataFrame(rows | own | {"FED": [i % 3 == 0] * 5}).astype({"FED": float}))
    return mp.read_data(pd.concat(tables), inputs="FED", outputs=[NAME])


def bolus(
    p, data, rates=lambda x, p: -p.CL / p.V * x[NAME + "2"], doses=NAME + "2", gp=None, **seen
):
    path = mp.ode("x", data, rates, initial={NAME + "2": 0}, params=p, doses=doses, gp=gp)
    mp.observe("y", path, data, **{"output": lambda x, p: x / p.V, "error": "lognormal"} | seen)


def with_everything(data):
    priors = {"CL": mp.about(3, 3), "V": dist.TruncatedNormal(30, 20, low=1)}
    p = mp.random_effects(
        "pk", data, priors, covariates={"CL": [mp.Power("WT", 70)]}, sd={"V": 0.1}
    )
    p["CL"] *= jnp.where(mp.covariate("ARM", data) == NAME, numpyro.sample(NAME, mp.about(1)), 1)
    food, drift = numpyro.sample("food", dist.Beta(4, 2)), numpyro.sample("t", dist.Normal(0, 0.01))
    route = mp.Route(NAME + "2", bioavailability=lambda p: jnp.where(p.FED > 0, food, 1.0))
    error = mp.Combined(sd=dist.HalfNormal(0.1), df=5)
    bolus(p, data, lambda x, p: -p.CL / p.V * x * jnp.exp(drift * p.t), route, error=error)


def in_plain_numpyro(data):
    typical, sd = numpyro.sample("typical", mp.about(2)), numpyro.sample("sd", dist.HalfNormal(1))
    shape = numpyro.sample("shape", mp.about(100))
    numpyro.factor("belief", -((typical - 5) ** 2) / 8)
    with numpyro.plate("subjects", data.num_subjects):
        clearance = numpyro.sample("CL", dist.LogNormal(jnp.log(typical), sd))
        numpyro.sample("score", dist.Normal(clearance, 1), obs=mp.covariate("score", data))
    error = mp.Likelihood(lambda m, p: dist.Gamma(shape, shape / m))
    measured = {"output": lambda x, p: x / p.CL, "params": {"CL": 30.0}, "error": error}
    bolus({"CL": clearance, "V": 30.0}, data, **measured)


@pytest.mark.parametrize("model", [with_everything, in_plain_numpyro])
def test_it_has_the_same_sites_and_the_same_likelihood(data, model):
    with warnings.catch_warnings(action="ignore"):
        fitted = fit(data, model)
        exec(fitted.equations().source(), written := {})
        again = fit(data, written["model"])
    assert again.log_marginal == pytest.approx(fitted.log_marginal, abs=0.02)
    ours, theirs = (each.parameters()["estimate"] for each in (again, fitted))
    pd.testing.assert_series_equal(ours, theirs, rtol=0.02, atol=1e-3)


def test_a_loop_is_refused_by_name_but_still_printed(data):
    def rates(x, p):
        return -jax.lax.fori_loop(0, 9, lambda _, k: (k + p.CL / p.V) / 2, 0.0) * x

    def model(data):
        bolus({"CL": mp.random_effect("CL", data, mp.about(3)), "V": 30.0}, data, rates)

    found = fit(data, model).equations()
    assert "/dt = - 0.1" in str(found)
    with pytest.raises(mp.ModelError, match="loop"):
        found.source()


@pytest.mark.parametrize("method", ["joint", "mean_field"])
def test_a_gp_leaves_a_right_model_s_clearance_alone(data, method, tmp_path):
    def model(data):
        p = {"CL": mp.random_effect("CL", data, mp.about(0.5)), "V": 30.0}
        bolus(p, data, gp=mp.Linear(amplitude=30.0, inputs=NAME + "2") + mp.RBF(), error="additive")

    with warnings.catch_warnings(action="ignore"):
        fitted = fit(data, model, method=method)
    band = fitted.parameters().loc["CL", ["lower", "estimate", "upper"]]
    np.testing.assert_allclose(band, 5, rtol=0.2)
    fitted.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", model)
    np.testing.assert_allclose(loaded.predict(HOURS)["mean"], fitted.predict(HOURS)["mean"])

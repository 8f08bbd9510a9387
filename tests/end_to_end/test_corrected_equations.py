"""GPs beside a mean add what it lacks, and leave its parameters where they belong."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from truths import Decay, fit, rmse

import megpode_ppl as mp

pytestmark = pytest.mark.slow
PRIOR = dist.LogNormal(0, 1)


def observe(data, rates, params, states=None):
    field = mp.hierarchical_field("f", data, states=states, mean=rates, params=params)
    path = mp.iwp_trajectory("x", data, states=states)
    mp.observe("y", mp.collocation("ode", path, field), data)


def immortal_predators(data):
    params = {name: mp.random_effect(name, data, PRIOR) for name in ("eaten", "fed")}
    params["birth"] = numpyro.sample("birth", PRIOR)
    observe(data, lambda x, p: [(p.birth - p.eaten * x[1]) * x[0], p.fed * x[0] * x[1]], params)


def neuron(data):
    def rates(x, p):
        v, w = x
        return [p.speed * (v - v**3 / 3 - p.c * w + p.i), p.d * v + p.a - p.b * w]

    observe(data, rates, {name: numpyro.sample(name, PRIOR) for name in ("speed", *"cidab")})


@pytest.mark.parametrize(
    ("system", "model", "name", "truth", "allowed"),
    [("lv", immortal_predators, "fed", 1.0, 0.03), ("fhn", neuron, "speed", 2.0, 0.1)],
)
def test_the_gp_does_not_cancel_a_parameter(system, model, name, truth, allowed):
    study = mp.simulate_study(system)
    fitted, nearest = fit(mp.read_data(study.table), model), truth
    if system == "lv":  # The nearest multiple of x y to the true rate, x y - y.
        x, y = study.table["prey"], study.table["predator"]
        nearest = (x * y) @ (x * y - y) / ((x * y) ** 2).sum()
    assert fitted.converged
    assert fitted.parameters().loc[name, "estimate"] == pytest.approx(nearest, abs=0.1 * truth)
    if system == "lv":
        exec(fitted.equations().source(), written := {})
        repaired = fit(fitted.data, written["model"]).parameters()
        assert repaired.loc[name, "estimate"] == pytest.approx(truth, rel=0.1)
    assert rmse(fitted.predict(study.times), study.truth) < allowed


def test_a_mean_needs_no_second_derivative():
    study, times = Decay(), [3.0, 5.0]

    def model(data):
        states = [mp.State("y"), mp.State("idle", initial=0.0)]
        params = {"k": mp.random_effect("k", data, PRIOR), "half": numpyro.sample("half", PRIOR)}
        field = mp.hierarchical_field(
            "f",
            data,
            states=states,
            mean=lambda x, p: [-p.k * x[0] + (abs(x[1]) / p.half) ** 1.5, 0.0],
            params=params,
            depends_on={"idle": [], "y": ["y"]},
        )
        path = mp.iwp_trajectory("x", data, states=states)
        mp.observe("y", mp.collocation("ode", path, field, noise=0.0), data)

    fitted = fit(mp.read_data(study.table), model)
    assert fitted.converged
    predicted = fitted.predict(times)["mean"]
    labels = study.table["id"].unique()
    np.testing.assert_allclose(predicted.sel(subject=labels)[..., 0], study.at(times), atol=0.15)

"""`mp.ode`, `mp.about` and states by name, against the primitives that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import megpode_ppl as mp

DATA, P = mp.theophylline(), {"ka": 1.5, "CL": 3.0, "V": 30.0}


def by_name(x, p):
    return {"central": p.ka * x.depot - p.CL / p.V * x["central"], "depot": -p.ka * x.depot}


def density(rates=by_name, output=lambda x, p: x.central / p.V, **options):
    def model(data):
        given = {"initial": {"depot": 0, "central": 0}, "params": P, "doses": "depot"} | options
        mp.observe("y", mp.ode("x", data, rates, **given), data, output=output)

    return float(log_density(model, (DATA,), {}, {"y.sd": 0.7})[0])


def test_it_is_the_three_primitives():
    def model(data):
        def rates(x, p):
            return [-p.ka * x[0], p.ka * x[0] - p.CL / p.V * x[1]]

        states = [mp.State("depot", 0), mp.State("central", 0)]
        equations = {"states": states, "mean": rates, "params": P, "shared": None, "local": None}
        path = mp.iwp_trajectory("x", data, states=states, doses="depot")
        path = mp.collocation("ode", path, mp.hierarchical_field("f", data, **equations))
        mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=P)

    assert float(log_density(model, (DATA,), {}, {"y.sd": 0.7})[0]) == pytest.approx(density())


@pytest.mark.parametrize(
    "central",
    [
        lambda x: x[-1],
        lambda x: [*x][1] * len(x) / 2,
        lambda x: (2 * x - x).sum() - x.depot,
        lambda x: np.array([0.0, 1.0]) @ x,
        lambda x: jnp.where(x > -1, x, 0).at[0].set(0).sum(),
        lambda x: jnp.asarray(x)[1],
        lambda x: jax.lax.fori_loop(0, 2, lambda _, y: -y, x)[1],
        lambda x: jax.lax.max(x, x)[1],
    ],
)
def test_the_states_are_still_an_array(central):
    assert density(output=lambda x, p: central(x) / p.V) == pytest.approx(density(), rel=1e-5)


def test_a_state_s_name_wins_over_an_array_s_attribute():
    def rates(x, p):
        return [-p.ka * x.size, p.ka * x.size - p.CL / p.V * x.T]

    renamed = {"initial": {"size": 0, "T": mp.State(initial=0)}, "doses": "size"}
    assert density(rates, lambda x, p: x.T / p.V, **renamed) == pytest.approx(density())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rates": lambda x, p: [x.depot, x.centrl]}, "'centrl' is no state.*depot, central"),
        ({"output": lambda x, p: x.central / p.Vd}, "'Vd'.*CL, V, ka"),
        ({"rates": lambda x, p: {"depot": 0.0}}, "no rate for the state 'central'.*depot, central"),
        ({"rates": lambda x, p: by_name(x, p) | {"gut": 0.0}}, "rate for 'gut'.*depot, central"),
        ({"initial": ["depot", "central"]}, "a dict by state"),
        ({"initial": {"depot": 0, "central": lambda p: p.V}}, "'central' is a function"),
        ({"initial": {"depot": mp.State("gut"), "central": 0}}, "'gut' under the name 'depot'"),
    ],
)
def test_a_slip_is_named_with_the_choices(options, words):
    with pytest.raises(mp.ModelError, match=words):
        density(**options)


def test_a_guess_is_the_prior_s_median():
    assert (mp.about(5).loc, mp.about(5).scale) == pytest.approx((np.log(5), 2))
    assert mp.about(5, factor=3).cdf(15.0) == pytest.approx(0.8413, abs=1e-3)
    for guess, factor in ((0, 2), (-1.0, 2), (1, 1)):
        with pytest.raises(mp.ModelError):
            mp.about(guess, factor)


def test_a_power_is_one_at_its_reference_or_the_median():
    (name, weight), *_ = ((k, v) for k, v in DATA.attributes.items() if k.lower().startswith("w"))

    def values(power, **sites):
        model = handlers.substitute(mp.random_effect, {"CL.effect": jnp.zeros((12, 1)), **sites})
        return model("CL", DATA, 5.0, sd=0.1, covariates=[power])

    fixed, learned = values(mp.Power(name, 70, 0.75)), values(mp.Power(name), **{f"CL.{name}": 2.0})
    np.testing.assert_allclose(fixed, 5 * (weight / 70) ** 0.75, rtol=1e-5)
    np.testing.assert_allclose(learned, 5 * (weight / np.median(weight)) ** 2, rtol=1e-5)

"""`CoordinateAscent` sorts a model's sites by tracing it, and names any that it cannot handle."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine.problem import set_up

TIME = np.tile([0.0, 1.0, 2.0], 4)
DATA = mp.read_data(
    pd.DataFrame(
        {
            "id": np.repeat(range(4), 3),
            "time": TIME,
            "level": np.exp(-TIME) + 0.01 * np.arange(12),
            "weight": np.repeat([60.0, 72, 80, 95], 3),
        }
    ),
    outputs="level",
)


def path_of(data, rate):
    field = mp.hierarchical_field(
        "f", data, shared=None, local=None, mean=lambda x, p: -p.k * x, params={"k": rate}
    )
    return mp.collocation("ode", mp.iwp_trajectory("x", data), field)


def decay(data, rate=1.0, **options):
    mp.observe("y", path_of(data, rate), data, **options)


def rate(prior=None):
    return numpyro.sample("k", prior or dist.LogNormal())


def per_subject(data):
    with numpyro.plate("subjects", data.num_subjects):
        own = rate(dist.Gamma(2.0, 2.0))
    decay(data, own)


def in_a_loop(data):
    decay(
        data, jnp.stack([numpyro.sample(f"k{n}", dist.Normal()) for n in range(data.num_subjects)])
    )


def foreign_endpoint(data):
    own = mp.random_effect("k", data, dist.LogNormal())
    numpyro.sample("end", dist.Normal(own), obs=np.ones(4))
    decay(data, own)


def observes_twice(data):
    path = path_of(data, 1.0)
    mp.observe("y", path, data)
    mp.observe("again", path, data)


def primitive_in_a_plate(data):
    with numpyro.plate("subjects", data.num_subjects):
        decay(data)


def both_roles(data):
    value = rate()
    decay(data, value, error=mp.Additive(value))


def factor_on_effects(data):
    own = mp.random_effect("k", data, dist.LogNormal())
    numpyro.factor("penalty", -own.sum())
    decay(data, own)


IMPROPER = dist.ImproperUniform(dist.constraints.positive, (), ())
REFUSED = [
    (lambda data: decay(data, rate(dist.Poisson(2.0))), "k", "discrete"),
    (lambda data: decay(data, numpyro.param("k", 1.0)), "k", "no prior"),
    (lambda data: decay(data, rate(IMPROPER)), "k", "improper"),
    (lambda data: decay(data, error=mp.Additive(IMPROPER)), "y.sd", "improper"),
    (per_subject, "k", "per subject"),
    (in_a_loop, "k1", "loop"),
    (foreign_endpoint, "end", "mp.covariate"),
    (primitive_in_a_plate, "x.start", "plate"),
    (handlers.condition(decay, {"y": np.ones(12)}), "y", "replaced"),
    (handlers.substitute(decay, {"y": np.ones(12)}), "y", "replaced"),
    (handlers.uncondition(decay), "y", "replaced"),
    (handlers.scale(decay, 0.5), "y", "scaled"),
    (handlers.mask(decay, False), "y", "masked"),
    (observes_twice, "again", "once"),
    (both_roles, "k", "both"),
    (factor_on_effects, "penalty", "k.effect"),
]


@pytest.mark.parametrize(("model", "site", "reason"), REFUSED, ids=[r[2] for r in REFUSED])
def test_refusal_names_the_site(model, site, reason):
    with pytest.raises(mp.ModelError, match=f"site '{re.escape(site)}': .*{reason}"):
        mp.CoordinateAscent(model).init(jax.random.key(0), DATA)


def test_a_model_must_observe():
    with pytest.raises(mp.ModelError, match="observes nothing"):
        mp.CoordinateAscent(lambda data: path_of(data, 1.0)).init(jax.random.key(0), DATA)


def pooled_in_the_mean(data):
    weight = mp.covariate("weight", data)
    decay(data, rate() * weight / weight.mean())


def pooled_in_the_output(data):
    weight, field = mp.covariate("weight", data), mp.hierarchical_field("f", data, local=None)
    path = mp.collocation("ode", mp.iwp_trajectory("x", data), field)
    mp.observe("y", path, data, output=lambda x, p: x * p.w, params={"w": weight / weight.mean()})


@pytest.mark.parametrize("model", [pooled_in_the_mean, pooled_in_the_output])
def test_a_subject_may_not_depend_on_the_others(model):
    with pytest.raises(mp.ModelError, match="other subjects"):
        set_up(model, DATA, view(DATA))


def closures(data):
    k, gain = rate(), numpyro.sample("gain", dist.Normal(jnp.ones(2), 0.1).to_event())
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    field = mp.hierarchical_field("f", data, shared=None, local=None, mean=lambda x, p: -k * x)
    path = mp.collocation("ode", mp.iwp_trajectory("x", data), field)
    mp.observe("y", path, data, output=lambda x, p: gain[0] * x + gain[1], error=mp.Additive(noise))


def sorted_sites(model):
    layout = set_up(model, DATA, view(DATA)).program.layout
    return [{site.name for site in sites} for sites in layout.sites]


def test_closures_are_parameters_in_a_scoped_model():
    assert sorted_sites(handlers.scope(closures, "a")) == [
        {"a/noise", "a/x.start_sd"},
        {"a/k", "a/gain"},
        {"a/x.start"},
        {"a/x.start_effect"},
    ]


def test_a_conditioned_site_is_left_alone():
    model = handlers.condition(closures, {"k": 0.5, "x.start_sd": np.ones(1)})
    assert sorted_sites(model)[:2] == [{"noise"}, {"gain"}]


def test_any_proper_prior_starts_near_its_median():
    priors = {
        "a": dist.Gamma(3.0, 2.0),
        "b": dist.TruncatedNormal(5.0, 1.0, low=0.0),
        "c": dist.Uniform(2.0, 8.0),
        "d": dist.StudentT(3.0, -4.0, 0.1),
    }

    def model(data):
        decay(data, sum(numpyro.sample(name, prior) for name, prior in priors.items()))

    start = set_up(model, DATA, view(DATA)).parameters.start
    np.testing.assert_allclose(start, [np.log(1.337), np.log(5.0), 0.0, -4.0], atol=0.1)

"""A model written with the primitives is an ordinary NumPyro model, here in float32."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_median
from numpyro.infer.util import log_density
from scipy import stats

import megpode_ppl as mp

TIME, SD = np.tile([0.5, 1.0, 2.0], 3), 0.1
VALUE = 2 * np.exp(-0.7 * TIME) + SD * np.random.default_rng(0).standard_normal(9)
DATA = mp.read_data(pd.DataFrame({"id": np.repeat(range(3), 3), "time": TIME, "level": VALUE}))
KEY = jax.random.key(0)


def flexible(data):
    field = mp.hierarchical_field("f", data, shared=mp.RBF(), local=mp.Linear())
    mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)


def decay(data, parameter="k"):
    rate, states = numpyro.sample("k", dist.LogNormal()), [mp.State("level", initial=2.0)]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        shared=None,
        local=None,
        mean=lambda x, p: -getattr(p, parameter) * x,
        params={parameter: rate},
    )
    path = mp.iwp_trajectory("x", data, states=states, steps=4)
    mp.observe("y", mp.collocation("ode", path, field), data, error=mp.Additive(SD))


def exact(rate):
    fit = stats.norm(2 * np.exp(-np.multiply.outer(rate, TIME)), SD).logpdf(VALUE).sum(-1)
    return fit + stats.lognorm(1).logpdf(rate)


def sites(model, key):
    trace = handlers.trace(handlers.seed(model, key)).get_trace(DATA)
    return {name: site["value"] for name, site in trace.items()}


def test_a_scope_renames_every_site_and_changes_nothing_else():
    plain, scoped = jax.jit(
        lambda k: (sites(flexible, k), sites(handlers.scope(flexible, "a"), k))
    )(KEY)
    assert {"f.shared", "f.local", "ode.diffusion", "y.sd", "y"} < set(plain)
    assert list(scoped) == [f"a/{name}" for name in plain]
    for name, value in plain.items():
        assert value.dtype == np.float32
        assert_allclose(scoped[f"a/{name}"], value)
    assert_allclose(plain["y"], VALUE, rtol=1e-6)


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute])
def test_a_site_can_be_fixed(handler):
    density = jax.jit(lambda k: log_density(handler(decay, {"k": k}), (DATA,), {}, {})[0])
    assert_allclose(density(0.6), exact(0.6), atol=2e-3)


def test_a_parameter_may_be_named_like_a_method_of_dict():
    def draw():
        model = handlers.uncondition(handlers.substitute(decay, {"k": 0.7}))
        return handlers.trace(handlers.seed(model, 0)).get_trace(DATA, "clear")["y"]["value"]

    assert_allclose(jax.jit(draw)(), 2 * np.exp(-0.7 * TIME), atol=4 * SD)


def test_the_prior_predictive_is_finite_and_varies():
    drawn = Predictive(handlers.uncondition(flexible), num_samples=200)(KEY, DATA)["y"]
    assert drawn.shape == (200, 9)
    assert np.isfinite(drawn).all()
    assert len(np.unique(drawn[:, 0])) == 200


def posterior_moments():
    rates = np.linspace(0.3, 1.3, 2001)
    weight = np.exp(exact(rates))
    mean = np.average(rates, weights=weight)
    return mean, np.sqrt(np.average((rates - mean) ** 2, weights=weight))


@pytest.mark.slow
def test_nuts_finds_the_posterior():
    sampler = MCMC(NUTS(decay), num_warmup=200, num_samples=600, progress_bar=False)
    sampler.run(KEY, DATA)
    rates, (mean, sd) = sampler.get_samples()["k"], posterior_moments()
    assert rates.mean() == pytest.approx(mean, abs=0.3 * sd)
    assert rates.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.slow
def test_svi_finds_the_posterior():
    guide, optimiser = autoguide.AutoNormal(decay), numpyro.optim.Adam(lambda i: 2 / (20 + i))
    result = SVI(decay, guide, optimiser, Trace_ELBO(4)).run(KEY, 1500, DATA, progress_bar=False)
    mean, sd = posterior_moments()
    assert np.exp(result.params["k_auto_loc"]) == pytest.approx(mean, abs=0.3 * sd)
    assert mean * result.params["k_auto_scale"] == pytest.approx(sd, rel=0.2)


@pytest.mark.slow
def test_nuts_moves_a_learned_field():
    """From the prior's median: a random start can be a field too rough to linearise.

    The chain is far too short to converge, so this checks only that it does not stick.
    """
    kernel = NUTS(flexible, max_tree_depth=4, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=100, num_samples=50, progress_bar=False)
    sampler.run(KEY, DATA)
    noise = np.asarray(sampler.get_samples()["y.sd"])
    assert len(np.unique(noise)) > 25

"""`KalmanMarginal` is the law of a linear SDE's measurements, and has the right gradient."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import megpode_ppl as mp

TIMES = {"a": [0, 0.5, 2, 2, 4], "b": [1, 3], "c": [0.2, 1.5, 3.1]}
SUBJECT = np.repeat(list(TIMES), [len(times) for times in TIMES.values()])
TIME = np.concatenate(list(TIMES.values()))
START, RATE, DIFFUSION, SD = 3.0, 0.6, 0.4, 0.2
VALUE = START * np.exp(-RATE * TIME) + 0.3 * np.random.default_rng(0).standard_normal(len(TIME))
DATA = mp.read_data(pd.DataFrame({"id": SUBJECT, "time": TIME, "level": VALUE}))
KEY = jax.random.key(0)


def decay(data, *, diffusion=DIFFUSION, error=None, **options):
    rate, states = numpyro.sample("k", dist.Uniform(0, 1)), [mp.State("level", initial=START)]
    field = mp.hierarchical_field(
        "f", data, states=states, shared=None, local=None, mean=lambda x, p: -rate * x
    )
    path = mp.iwp_trajectory("x", data, states=states, steps=100)
    path = mp.collocation("ode", path, field, noise=diffusion)
    mp.observe("y", path, data, error=error or mp.Additive(SD), **options)


def ornstein_uhlenbeck(rate=RATE):
    s, t = TIME[:, None], TIME
    path = DIFFUSION**2 / (2 * rate) * (np.exp(-rate * abs(s - t)) - np.exp(-rate * (s + t)))
    covariance = path * (SUBJECT[:, None] == SUBJECT) + SD**2 * np.eye(len(TIME))
    return stats.multivariate_normal(START * np.exp(-rate * TIME), covariance)


def density(model, values, data=DATA):
    return log_density(model, (data,), {}, values)[0]


@pytest.mark.parametrize("double", [True, False])
def test_log_prob_and_gradient_equal_the_closed_form(double):
    with jax.enable_x64(double):
        value, slope = jax.jit(jax.value_and_grad(lambda k: density(decay, {"k": k})))(RATE)
        assert value.dtype == (np.float64 if double else np.float32)
    up, here, down = (ornstein_uhlenbeck(RATE + h).logpdf(VALUE) for h in (1e-6, 0, -1e-6))
    assert_allclose(value, here, atol=1e-3)
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-3)


def test_log_prob_takes_other_values_in_batches():
    values = VALUE + np.array([[0.1], [-0.2]])
    law = handlers.trace(handlers.substitute(decay, {"k": RATE})).get_trace(DATA)["y"]["fn"]
    assert_allclose(law.observed, VALUE, rtol=1e-6)
    assert_allclose(law.log_prob(values), ornstein_uhlenbeck().logpdf(values), atol=2e-3)


def draws(model, count, **values):
    model = handlers.substitute(handlers.uncondition(model), values)
    return np.asarray(Predictive(model, num_samples=count, parallel=True)(KEY, DATA)["y"])


def test_draws_have_the_mean_and_covariance():
    truth, count = ornstein_uhlenbeck(), 4000
    gaps = draws(decay, count, k=RATE) - truth.mean
    white = np.linalg.solve(np.linalg.cholesky(truth.cov), gaps.T)
    assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(count))
    assert_allclose(np.cov(white), np.eye(len(TIME)), atol=5 / np.sqrt(count))


@pytest.mark.parametrize(
    ("error", "law"),
    [
        (mp.Combined(0.1, 0.2), lambda m: stats.norm(m, np.hypot(0.1, 0.2 * m))),
        (mp.LogNormal(0.5), lambda m: stats.lognorm(0.5, scale=m)),
        (mp.StudentT(0.3, df=3), lambda m: stats.t(3, m, 0.3)),
    ],
)
def test_draws_have_the_declared_error(error, law):
    data = mp.read_data(pd.DataFrame({"id": SUBJECT, "time": TIME, "level": np.abs(VALUE)}))

    def sample():
        model = handlers.substitute(partial(decay, diffusion=None, error=error), {"k": RATE})
        return handlers.trace(model).get_trace(data)["y"]["fn"].sample(KEY, (20, 30))

    drawn = np.asarray(jax.jit(sample)())
    assert drawn.shape == (20, 30, len(TIME))
    uniform = law(START * np.exp(-RATE * TIME)).cdf(drawn).ravel()
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_explicit_states_integrate_to_the_marginal_and_drive_the_draws(x64):
    """Given the shocks, the measurements are normal about an affine function of them."""
    model = handlers.substitute(partial(decay, marginalize=False), {"k": RATE})

    @jax.jit
    def given(shocks):
        law = handlers.trace(handlers.substitute(model, {"y.shocks": shocks})).get_trace(DATA)
        law = law["y"]["fn"]
        result = law.by_subject(law.observed)
        path = law.path.space.natural(result.path).ravel()[law.gridded.cells]
        return path, result.log_likelihood.sum(), law.sample(KEY, (2000,))

    shape = handlers.trace(handlers.seed(model, 0)).get_trace(DATA)["y.shocks"]["value"].shape
    shocks, truth = np.random.default_rng(1).standard_normal(shape), ornstein_uhlenbeck()
    path, log_likelihood, drawn = jax.device_get(given(shocks))
    assert_allclose(log_likelihood, stats.norm(path, SD).logpdf(VALUE).sum(), rtol=1e-8)
    assert_allclose(drawn.mean(0), path, atol=4 * SD / np.sqrt(2000))
    assert_allclose(drawn.std(0), SD, rtol=0.07)
    units = np.eye(shocks.size).reshape(-1, *shape)
    root = np.array([given(unit)[0] for unit in units]) - truth.mean
    assert_allclose(root.T @ root + SD**2 * np.eye(len(TIME)), truth.cov, atol=1e-4)


def hidden_source(data):
    """Nonlinear, with a state that is never measured."""
    rate = numpyro.sample("k", dist.LogNormal())
    states = [mp.State("level", initial=START), mp.State("source", initial=1.0)]

    def mean(x, p):
        return [x[1] - p.k * x[0] ** 2 / (1 + x[0]), -2 * p.k * x[1]]

    field = mp.hierarchical_field(
        "f", data, states=states, shared=None, local=None, mean=mean, params={"k": rate}
    )
    path = mp.iwp_trajectory("x", data, states=states)
    mp.observe("y", mp.collocation("ode", path, field, noise=dist.LogNormal(-2)), data)


def as_published(data):
    field = mp.hierarchical_field("f", data, shared=mp.RBF(), local=mp.Linear())
    path = mp.collocation("ode", mp.matern_trajectory("x", data), field, normalize=False)
    mp.observe("y", path, data)


@pytest.mark.slow
@pytest.mark.parametrize("model", [hidden_source, as_published])
def test_gradient_in_every_site_equals_finite_differences(x64, model):
    def start():
        trace = handlers.trace(handlers.seed(model, 0)).get_trace(DATA)
        latent = {n: s for n, s in trace.items() if s["type"] == "sample" and n != "y"}
        return {name: 0.5 + 0.1 * jnp.cos(site["value"]) for name, site in latent.items()}

    values = jax.device_get(jax.jit(start)())
    both = jax.jit(jax.value_and_grad(partial(density, model)))
    slopes = both(values)[1]
    for name, value in values.items():
        step = 1e-5 * np.random.default_rng(0).standard_normal(value.shape)
        up, down = (both(values | {name: np.asarray(value + s)})[0] for s in (step, -step))
        assert_allclose(2 * np.sum(slopes[name] * step), up - down, rtol=1e-4, err_msg=name)


def test_censored_outputs_of_a_log_state_each_have_their_own_error(x64):
    table = pd.DataFrame(
        [
            (0.5, "a", 2.0, 0, np.nan),
            (0.5, "b", 4.1, 0, np.nan),
            (1.0, "a", 1.0, 1, np.nan),
            (1.0, "b", 4.0, -1, np.nan),
            (2.0, "a", 1.2, 1, 0.6),
            (3.0, "b", 0.9, 0, np.nan),
        ],
        columns=["TIME", "DVID", "DV", "CENS", "LIMIT"],
    )
    states = [mp.State("level", initial=START, log=True)]

    def model(data):
        field = mp.hierarchical_field(
            "f", data, states=states, shared=None, local=None, mean=lambda x, p: -RATE * x
        )
        path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
        errors = {"a": mp.LogNormal(0.3), "b": mp.Additive(0.1)}
        mp.observe("y", path, data, output=[[1.0], [2.0]], error=errors)

    level = START * np.exp(-RATE * table.TIME.to_numpy())
    a, b = stats.lognorm(0.3, scale=level), stats.norm(2 * level, 0.1)
    exact = a.logpdf(2.0)[0] + b.logpdf(4.1)[1] + a.logcdf(1.0)[2] + b.logsf(4.0)[3]
    exact += np.log(a.cdf(1.2) - a.cdf(0.6))[4] + b.logpdf(0.9)[5]
    data = mp.read_data(table.assign(ID=1))
    assert_allclose(jax.jit(lambda: density(model, {}, data))(), exact, rtol=1e-8)


def test_it_survives_a_pytree_round_trip(x64):
    site = handlers.trace(handlers.substitute(decay, {"k": RATE})).get_trace(DATA)["y"]
    law = jax.tree.map(lambda leaf: leaf, site["fn"])
    assert_allclose(law.observed, VALUE)
    value = jax.jit(lambda law: law.log_prob(law.observed))(law)
    assert value == pytest.approx(ornstein_uhlenbeck().logpdf(VALUE), abs=0.01)

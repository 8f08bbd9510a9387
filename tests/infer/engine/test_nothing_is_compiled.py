"""A model runs on tapes, and XLA compiles nothing, unless the model holds what tapes lack."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose
from scipy import stats
from truths import Decay, decay_model, fit

import megpode_ppl as mp
from megpode_ppl.native import function
from megpode_ppl.native.graph import LONG
from megpode_ppl.numerics.likelihood import Noise, tails_of


@pytest.fixture
def compilations():
    seen = []

    def note(event, _, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about.get("fun_name"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    jax.jit(lambda x: x + 1)(1.0)
    assert len(seen) == 1
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def traces(monkeypatch):
    seen, trace = [], function.Taped._trace
    monkeypatch.setattr(function.Taped, "_trace", lambda *a: seen.append(trace(*a)) or seen[-1])
    return seen


@pytest.mark.parametrize(("df", "law"), [(np.inf, stats.norm()), (4.0, stats.t(4))])
def test_tails_given_as_numbers_are_those_of_the_law(df, law, x64):
    u, noise = np.array([0, 1e-6, -0.7, 5, 1e6]), Noise(1, 0, 0, df=np.nan, given=tails_of(df))
    assert_allclose(noise.unit_log_pdf(u), law.logpdf(u), rtol=1e-13)


def answer(data, model, folder):
    fitted = mp.fit(data, model, progress_bar=False)
    (
        fitted.summary(),
        fitted.predict([1, 6], draws=9 * data.num_subjects),
        fitted.simulate([1, 2], 20),
    )
    fitted.adapt(data.select(data.subjects[:1])).predict([7]), fitted.save(folder / "fit.nc")
    return mp.load(folder / "fit.nc", model).predict([2, 5])


def test_from_a_table_to_a_saved_fit_and_then_another_table(compilations, traces, tmp_path):
    model = partial(decay_model, error="additive")
    answer(mp.read_data(Decay().table), model, tmp_path)
    assert traces and not compilations
    traces.clear()
    assert np.isfinite(
        answer(mp.read_data(Decay(3, 21).table.iloc[2:]), model, tmp_path)["mean"]
    ).all()
    assert not traces and not compilations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::megpode_ppl.FitWarning")
def test_the_default_compiles_at_most_the_sampler_of_its_prior(compilations, tmp_path):
    fitted = mp.fit(mp.theophylline(), progress_bar=False)
    fitted.summary(), fitted.predict([1, 6]), mp.diagnostics.residuals(fitted)
    mp.diagnostics.vpc(fitted), fitted.exposure(0, 24)
    assert not compilations
    fitted.save(tmp_path / "fit.nc")
    assert len(compilations) == (fitted.model.correlated is True)


def _summed(k):
    return lax.scan(lambda total, share: (total + share * k, None), 0.0, jnp.full(4, 0.25))[0]


def _halved(k):
    return k * lax.while_loop(lambda y: y > 1.5, lambda y: y / 2, jnp.ceil(k / 1e3) * 8)


# Each is k itself, written in another way.
WAYS = {
    "scan": (_summed, False),
    "while_loop": (_halved, False),
    "traced index": (lambda k: jnp.stack([3 * k, k])[(k > 0).astype(int)], False),
    "a number like a length": (lambda k: k * LONG[0] / 2 / (LONG[0] / 2), True),
    "special function": (lambda k: -jnp.log1p(-special.gammainc(1.0, k)), True),
}


def decay(data, way):
    states = [mp.State("y", initial=3.0)]
    params = {"k": mp.random_effect("k", data, dist.LogNormal(0, 1))}
    only = {"params": params, "shared": None, "local": None}
    # Not linear, so that every way takes the same solver.
    only["mean"] = lambda x, p: -way(p.k) * x / (1 + x / 100)
    field = mp.hierarchical_field("f", data, states=states, **only)
    mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field), data)


@pytest.mark.slow
@pytest.mark.parametrize("name", WAYS)
def test_any_jax_in_a_model_gives_the_same_fit(name, compilations):
    data, (way, falls_back) = mp.read_data(Decay().table), WAYS[name]
    plain, other = (fit(data, partial(decay, way=each)) for each in (lambda k: k, way))
    assert other.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert_allclose(other.predict([1, 6])["mean"], plain.predict([1, 6])["mean"], rtol=1e-5)
    assert bool(compilations) == falls_back

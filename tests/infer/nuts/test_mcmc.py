import threading
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from truths import PLAIN, Decay, fit, model_file

import megpode_ppl as mp
from megpode_ppl.diagnostics.validation import validate
from megpode_ppl.infer.nuts import sampler
from megpode_ppl.infer.nuts.target import Target
from megpode_ppl.infer.sampling import AtLeast, by_mcmc

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pair():
    fitted = fit(mp.theophylline(), model_file("theophylline")["model"])
    return fitted, fitted.mcmc(progress_bar=False)


def test_the_theophylline_fit_agrees_with_nuts(pair):
    result = validate(*pair)
    assert result.agrees, result
    assert {"parameter", "field", "forecast"} == set(result.table.index) and "r_hat" in str(result)


def test_a_narrowed_posterior_is_caught(pair):
    fitted, sampled = pair
    shared = fitted.posterior.shared
    narrow = replace(fitted.posterior, shared=shared._replace(root=shared.root / 4), mixed=False)
    assert validate(replace(fitted, posterior=narrow), sampled).verdict == "disagree"


def test_chains_that_are_too_short_cannot_tell(pair):
    fitted, sampled = pair
    draws = sampled.posterior.draws
    stuck = draws._replace(
        population=type(draws.population)(*(np.sort(p, axis=0) for p in draws.population))
    )
    result = validate(fitted, replace(sampled, posterior=replace(sampled.posterior, draws=stuck)))
    assert result.verdict == "inconclusive" and not result.agrees


def test_a_sampled_fit_predicts_exports_and_reloads(pair, tmp_path):
    fitted, sampled = pair
    predicted = sampled.predict([2.0, 30.0])
    np.testing.assert_allclose(predicted["mean"], fitted.predict([2.0, 30.0])["mean"], atol=0.15)
    assert sampled.converged and sampled.to_arviz().posterior["ka"].shape == (2, 400)
    sampled.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        mp.load(tmp_path / "fit.nc", sampled.model).predict([2.0, 30.0]), predicted
    )


def test_draws_of_two_kernels_lengthscales_predict_without_hanging():
    """Batched factorisations of both kernels at once can deadlock jaxlib on two cores."""
    fitted = fit(mp.read_data(Decay().table), **PLAIN, basis=mp.Inducing(20, 20))
    posterior = fitted.posterior

    class Varying:
        def __getattr__(self, name):
            return getattr(posterior, name)

        def reaching(self, nodes):
            return self

        def population(self, random):
            drawn = posterior.population(random)
            return drawn._replace(hypers=np.tile(drawn.hypers, (random.count, 1)))

    varying = replace(fitted, posterior=Varying()).predict([2.0, 5.0], draws=800)
    xr.testing.assert_allclose(varying, fitted.predict([2.0, 5.0], draws=800))


def test_explicit_paths_agree_with_marginalised_ones():
    def model(data):
        k = mp.random_effect("k", data, 0.4, sd=0.25)
        field = mp.hierarchical_field(
            "f", data, mean=lambda x, p: -p.k * x, params={"k": k}, shared=None, local=None
        )
        path = mp.collocation("ode", mp.iwp_trajectory("x", data, steps=8), field, noise=0.05)
        mp.observe("y", path, data, error=mp.Additive(0.05))

    fitted = fit(mp.read_data(Decay(subjects=4, samples=5).table), model)
    explicit = fitted.mcmc(marginalize=False, progress_bar=False)
    assert validate(fitted, explicit).agrees


def test_chains_run_on_until_they_are_enough_unless_told_how_long_to_be(pair):
    def lengths(**settings):
        sampled = by_mcmc(pair[0], warmup=20, chains=1, progress_bar=False, **settings)
        return sampled.posterior.total

    assert lengths(draws=AtLeast(10), enough=lambda sampled: sampled.posterior.total > 15) == 20
    assert lengths(draws=10, enough=lambda _: False) == 10
    assert lengths(draws=AtLeast(10), enough=lambda _: False, max_seconds=0) == 10


@pytest.mark.parametrize("kind", ["plain", "diffusion", "explicit", "field", "held", "mixture"])
def test_the_samplers_gradient_is_that_of_its_density(kind, x64):
    """The error's sd moves with the path, and so does the volume of one that is integrated out."""

    def model(data):
        k, states = mp.random_effect("k", data, 0.2, sd=0.25), [mp.State("y", initial=3.0)]
        if kind == "mixture":
            with numpyro.plate("subject", data.num_subjects):
                k = k * (1 + 0.2 * numpyro.sample("fast", dist.Bernoulli(0.4)))
        equations = {"mean": lambda x, p: -p.k * x**2, "params": {"k": k}, "states": states}
        gp = mp.RBF() if kind in ("field", "held") else None
        field = mp.hierarchical_field("f", data, **equations, shared=gp, local=gp)
        path = mp.iwp_trajectory("x", data, states=states, steps=8)
        noise = None if kind in ("plain", "mixture") else 0.1
        mp.observe("y", mp.collocation("ode", path, field, noise=noise), data, error="proportional")

    data = mp.read_data(Decay(subjects=4, samples=5).table)
    start = mp.CoordinateAscent(model).run(0, 30, data, progress_bar=False).posterior
    sampled = np.ones(len(start.linearisation.point.hypers), bool)
    target = Target(start, explicit=kind == "explicit", sampled=sampled)
    target = target.holding() if kind == "held" else target
    at = 0.5 * np.random.default_rng(0).standard_normal(target.size)
    ends = [[target.visit(at + h * s).density for s in (1e-5, -1e-5)] for h in np.eye(len(at))]
    np.testing.assert_allclose(target.visit(at).slope, -np.diff(ends)[:, 0] / 2e-5, atol=0.01)


def test_an_interruption_stops_every_chain(pair, monkeypatch):
    def interrupted(run, chains):
        thread.append(threading.Thread(target=pytest.raises, args=(CancelledError, run, chains[0])))
        thread[0].start()
        raise KeyboardInterrupt

    thread = []
    monkeypatch.setattr(sampler, "side_by_side", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pair[0].mcmc(warmup=10**6, progress_bar=False)
    thread[0].join(60)
    assert not thread[0].is_alive()

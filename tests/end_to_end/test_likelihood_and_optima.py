"""The likelihood and the posterior against quadrature, and optima that the data cannot rank."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from truths import fit, oral

import megpode_ppl as mp
from megpode_ppl.infer.joint import method

pytestmark = pytest.mark.slow
TIMES, STATES = np.array([0.5, 1.0, 2.0, 4.0]), [mp.State("y", initial=3.0)]
CV, RATES = 0.05, np.linspace(-6, 3, 1801)


def decays(subjects):
    rng = np.random.default_rng(0)
    level = 3 * np.exp(-rng.lognormal(np.log(0.4), 0.3, (subjects, 1)) * TIMES)
    return level * (1 + CV * rng.standard_normal(level.shape))


def as_data(values):
    ids, times = np.broadcast_arrays(np.arange(len(values))[:, None], TIMES)
    return mp.read_data(
        pd.DataFrame({"id": ids.ravel(), "time": times.ravel(), "y": values.ravel()})
    )


def decay(data, factor=1.0):
    k = mp.random_effect("k", data, dist.LogNormal(0, 1), sd=dist.LogNormal(-1.0, 1.0))
    field = mp.hierarchical_field(
        "f",
        data,
        states=STATES,
        mean=lambda x, p: -p.k * p.factor * x,
        params={"k": k, "factor": factor},
        shared=None,
        local=None,
    )
    path = mp.iwp_trajectory("x", data, states=STATES, start_time=0.0)
    mp.observe("y", mp.collocation("ode", path, field), data, error=mp.Proportional(CV))


def by_quadrature(values, typical, sd):
    """The log likelihood at each log typical rate and each sd between subjects."""
    level = 3 * np.exp(-np.exp(RATES)[:, None] * TIMES)
    given = np.exp(stats.norm.logpdf(values[:, None], level, CV * level).sum(-1))
    weights = stats.norm.pdf(RATES, np.expand_dims(typical, -1), np.expand_dims(sd, -1))
    return np.log(weights @ given.T * (RATES[1] - RATES[0]) + 1e-300).sum(-1)


@pytest.fixture(scope="module")
def few():
    return fit(as_data(decays(4)), decay)


def test_the_log_likelihood_is_that_of_quadrature(few, tmp_path):
    best = few.parameters()["estimate"]
    exact = by_quadrature(decays(4), np.log(best["k"]), best["k.sd"])
    assert few.converged and not few.warnings
    assert few.log_likelihood == pytest.approx(exact, abs=0.05)
    few.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc", decay).log_likelihood == few.log_likelihood


def test_doubt_about_the_variation_widens_a_new_subjects_forecast(few):
    """With four subjects, a forecast from the best sd alone is too narrow."""
    typical, log_sd = np.meshgrid(np.linspace(-3, 1, 81), np.linspace(-4, 1, 51))
    prior = stats.norm.logpdf(typical) + stats.norm.logpdf(log_sd, -1)
    weight = special.softmax(by_quadrature(decays(4), typical, np.exp(log_sd)) + prior).ravel()
    rng = np.random.default_rng(0)
    chosen = rng.choice(weight.size, 100_000, p=weight)
    rates = rng.lognormal(typical.ravel()[chosen], np.exp(log_sd.ravel()[chosen]))
    exact = np.std(3 * np.exp(-2 * rates))
    best = few.parameters()["estimate"]
    alone = rng.lognormal(np.log(best["k"]), best["k.sd"] * np.sqrt(1 + 1 / 4), len(rates))
    found = few.predict_population([2.0], between_subjects=True, draws=8000)["sd"].item()
    assert abs(found - exact) < abs(np.std(3 * np.exp(-2 * alone)) - exact)
    assert found == pytest.approx(exact, rel=0.1)


def test_parameters_that_only_matter_as_a_product_are_named():
    def model(data):
        decay(data, numpyro.sample("factor", dist.LogNormal(0, 1)))

    with pytest.warns(mp.FitWarning, match="cannot tell (factor and k|k and factor) apart"):
        assert fit(as_data(decays(4)), model).converged


def test_flip_flop_absorption_is_reported_with_the_other_optimum():
    states = [mp.State(name, initial=0, positive=True) for name in ("depot", "central")]

    def model(data):
        params = {
            "ka": numpyro.sample("ka", dist.LogNormal(0, 2)),
            "ke": numpyro.sample("ke", dist.LogNormal(-1, 2)),
            "V": mp.random_effect("V", data, dist.LogNormal(2, 2)),
        }
        field = mp.hierarchical_field(
            "f",
            data,
            states=states,
            mean=lambda x, p: [-p.ka * x[0], p.ka * x[0] - p.ke * x[1]],
            params=params,
            shared=None,
            local=None,
        )
        path = mp.collocation(
            "ode", mp.iwp_trajectory("x", data, states=states, doses="depot"), field
        )
        mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=params)

    rng, hours, rows = np.random.default_rng(0), np.array([0.5, 1, 2, 4, 8, 12]), []
    for subject, volume in enumerate(rng.lognormal(3, 0.2, 8)):
        level = rng.normal(oral(hours, [0], 100, 1.2, 0.2 * volume, volume), 0.05)
        rows += [(subject, 0.0, np.nan, 100.0)] + [
            (subject, *each, 0.0) for each in zip(hours, level, strict=True)
        ]
    data = mp.read_data(pd.DataFrame(rows, columns=["ID", "TIME", "DV", "AMT"]))
    with pytest.warns(
        mp.FitWarning, match=r"as well.*ka = 0\.(19|2)\d* in place of 1\.[12].*ke = 1\.[12]"
    ):
        assert fit(data, model).converged


def test_a_pilot_starts_a_large_study_near_the_optimum_of_all_its_subjects(monkeypatch):
    data = as_data(decays(400))
    piloted = fit(data, decay)
    monkeypatch.setattr(method, "SETTINGS", method.SETTINGS._replace(large_study=400))
    plain = fit(data, decay)
    assert piloted.converged and plain.converged
    assert piloted.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.05)
    assert piloted.losses[0] < min(piloted.losses[-1] + 1, plain.losses[0])

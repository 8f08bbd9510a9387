"""Where a posterior is skewed, the fit follows the one that a fine grid gives."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import megpode_ppl as mp
from megpode_ppl.infer.joint import uncertainty
from megpode_ppl.predict.estimates import posterior_draws

CV, SD = 0.25, 0.4


def long(values):
    subject, time = np.indices(values.shape).reshape(2, -1)
    return mp.read_data(pd.DataFrame({"id": subject, "time": time, "y": values.ravel()}))


def level(data, error, kind="lognormal", sd=SD, integration="auto"):
    prior = dist.LogNormal(0.0, 3.0) if kind == "lognormal" else dist.Normal(0.0, 30.0)
    own = mp.random_effect("level", data, prior, kind=kind, sd=sd)
    path = mp.ode("x", data, lambda x, p: 0 * x.y, initial={"y": own})
    mp.observe("y", path, data, error=error, integration=integration)


@cache
def proportional():
    rng = np.random.default_rng(0)
    return rng.lognormal(1, SD, (80, 1)) * rng.normal(1, CV, (80, 2))


@cache
def exact_means():
    """Of the log of the typical level, and of each subject's."""
    own, typical = np.linspace(-1.5, 3.5, 1001), np.linspace(0.7, 1.3, 241)
    values = np.exp(own)[:, None, None]
    likelihood = stats.norm.pdf(proportional(), values, CV * values).prod(-1)
    prior = stats.norm.pdf(own, typical[:, None], SD)
    each = prior @ likelihood
    weight = np.exp(np.log(each / each.max(0)).sum(1)) * stats.norm.pdf(typical, 0, 3)
    weight /= weight.sum()
    return weight @ typical, weight @ (prior * own @ likelihood / each)


def errors(integration):
    model = partial(level, error=mp.Proportional(CV), integration=integration)
    fit = mp.fit(long(proportional()), model, progress_bar=False)
    assert fit.posterior.problem.integration == "laplace"
    draws = posterior_draws(fit, 4000, subjects=True, paired=True)
    found = (np.log(draws[name]).mean(0) for name in ("level", "level.subject"))
    return [np.abs(ours - true).mean() for ours, true in zip(found, exact_means(), strict=True)]


def test_the_default_removes_most_of_the_bias_of_laplaces_method():
    plain, corrected = errors("laplace"), errors("auto")
    assert min(plain) > 0.02
    assert corrected[0] < plain[0] / 4 and corrected[1] < plain[1] / 3


def test_the_interval_of_an_sd_from_few_values_is_the_skewed_one(tmp_path):
    values = np.random.default_rng(1).normal(np.arange(4)[:, None], 0.3, (4, 3))
    model = partial(level, error=mp.Additive(dist.LogNormal(-1.0, 3.0)), kind="normal", sd=30.0)
    fit = mp.fit(long(values), model, progress_bar=False)
    logs, squares = np.linspace(-3, 2, 5001), 3 * values.var(1).sum()
    density = np.exp(-8 * logs - squares * np.exp(-2 * logs) / 2) * stats.norm.pdf(logs, -1, 3)
    ends = np.interp([0.025, 0.975], density.cumsum() / density.sum(), logs)
    row = fit.parameters().loc["y.sd"]
    assert np.log(row["estimate"]) == pytest.approx(logs[density.argmax()], abs=0.02)
    assert ends.mean() - logs[density.argmax()] > 0.12
    np.testing.assert_allclose(np.log([row["lower"], row["upper"]]), ends, atol=0.05)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        mp.load(tmp_path / "fit.nc", model).parameters(), fit.parameters()
    )


def by_hand(data, centred, integration):
    typical = numpyro.sample("typical", dist.Normal(0.0, 3.0))
    omega = numpyro.sample("omega", dist.HalfNormal(2.0))
    with numpyro.plate("subjects", data.num_subjects):
        if centred:
            log = numpyro.sample("log", dist.Normal(typical, omega))
        else:
            log = typical + omega * numpyro.sample("eta", dist.Normal())
    path = mp.ode("x", data, lambda x, p: 0 * x.y, initial={"y": jnp.exp(log)})
    mp.observe("y", path, data, error=mp.Additive(0.2), integration=integration)


@pytest.mark.parametrize("integration", ["laplace", "quadrature"])
def test_an_sd_has_the_same_interval_whether_or_not_its_effects_are_centred(integration):
    rng = np.random.default_rng(3)
    data = long(rng.normal(rng.lognormal(2, 0.5, (10, 1)), 0.2, (10, 3)))
    models = (partial(by_hand, centred=each, integration=integration) for each in (True, False))
    ours, theirs = (
        mp.fit(data, model, progress_bar=False).parameters().loc["omega", :"upper"]
        for model in models
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.03)
    assert ours["upper"] / ours["estimate"] > 1.1 * ours["estimate"] / ours["lower"]


def test_a_sample_of_a_large_study_gives_the_standard_errors_of_the_whole(monkeypatch):
    rng = np.random.default_rng(2)
    values = rng.normal(rng.normal(5, 1, (1600, 1)), 0.5, (1600, 3))
    model = partial(level, error="additive", kind="normal", sd=dist.LogNormal(0.0, 1.0))
    sizes, laplace = [], uncertainty._Surface.laplace
    monkeypatch.setattr(
        uncertainty._Surface, "laplace", lambda s: sizes.append(len(s.weights)) or laplace(s)
    )
    table = mp.fit(long(values), model, progress_bar=False).parameters()
    assert sizes == [533]
    assert table.loc["y.sd", "rse"] == pytest.approx(100 / np.sqrt(2 * 3200), rel=0.08)
    assert table.loc["level.sd", "rse"] == pytest.approx(108 / np.sqrt(2 * 1600), rel=0.08)

"""Mixtures and quadrature, against likelihoods that SciPy integrates."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import megpode_ppl as mp
from megpode_ppl import diagnostics

TIMES = np.arange(4.0)
GRID = np.linspace(-7, 7, 701)


def fitted(table, model):
    return mp.fit(mp.read_data(table), model, progress_bar=False)


@cache
def answers():
    rng = np.random.default_rng(3)
    odds = rng.normal(-1, 3, (150, 1)) - 0.5 * TIMES
    return 1.0 * (rng.random(odds.shape) < special.expit(odds))


def long(values):
    ids = np.arange(len(values)).repeat(len(TIMES))
    return pd.DataFrame({"id": ids, "time": np.tile(TIMES, len(values)), "y": values.ravel()})


def yes_or_no(data, integration="auto"):
    start = mp.random_effect("start", data, mp.Flat(0.0), kind="normal", sd=mp.Flat(1.0, 0))
    params = {"slope": numpyro.sample("slope", mp.Flat(0.0))}
    initial = {"odds": mp.State(initial=start, scale=3.0)}
    path = mp.ode("x", data, lambda x, p: p.slope, initial=initial, params=params)
    options = {"error": mp.Bernoulli(), "integration": integration}
    mp.observe("y", path, data, output=lambda x, p: x.odds, **options)


@cache
def binary(integration="auto"):
    return fitted(long(answers()), partial(yes_or_no, integration=integration))


def density(z, start, slope, sd):
    """Of each subject's answers and its unit effect."""
    odds = start + sd * np.asarray(z)[..., None, None] + slope * TIMES
    each = stats.bernoulli.pmf(answers(), special.expit(odds)).prod(-1)
    return each * stats.norm.pdf(z)[..., None]


def exact(values):
    return np.log(integrate.trapezoid(density(GRID, *values), GRID, axis=0)).sum()


@cache
def best():
    return optimize.minimize(lambda values: -exact(values), [-1, -0.5, 3.0])


@pytest.mark.parametrize(
    "integration", ["auto", pytest.param("importance", marks=pytest.mark.slow)]
)
def test_integration_gives_the_maximum_likelihood_and_its_curvature(integration):
    fit = binary(integration)
    table = fit.parameters().loc[["start", "slope", "start.sd"]]
    errors = np.sqrt(np.diag(best().hess_inv))
    assert fit.converged and not fit.warnings
    assert (np.abs(table["estimate"] - best().x) < 0.25 * errors).all()
    np.testing.assert_allclose(table["se"], errors, rtol=0.25)
    assert fit.log_likelihood == pytest.approx(-best().fun, abs=0.1 if integration == "auto" else 1)
    assert ("quadrature" if integration == "auto" else "importance sampling") in fit.summary()


@pytest.mark.slow
def test_laplace_can_be_pinned():
    fit = binary("laplace")
    assert "Laplace" in fit.summary()
    assert abs(fit.log_likelihood + best().fun) > 0.5


def test_a_subject_is_predicted_from_its_exact_posterior():
    weights = density(GRID, *best().x)
    chance = special.expit(best().x[0] + best().x[2] * GRID) @ weights / weights.sum(0)
    found = binary().predict([0.0], draws=1024)["mean"].values[:, 0, 0]
    assert np.abs(found - chance).mean() < 0.01


@pytest.mark.slow
def test_quadrature_agrees_with_nuts_and_is_saved(tmp_path):
    fit = binary()
    chains = fit.mcmc(warmup=150, draws=300, progress_bar=False).parameters()
    ours = fit.parameters()
    assert (np.abs(ours["estimate"] - chains["estimate"]) < 0.6 * chains["se"]).all()
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", fit.model)
    np.testing.assert_allclose(loaded.predict([1.0])["mean"], fit.predict([1.0])["mean"])


def test_an_unknown_rule_is_refused():
    with pytest.raises(mp.ModelError, match="integration is one of"):
        binary("simpson")


# Straight lines in two classes, whose likelihood is a sum of two multivariate normals.


@cache
def lines():
    rng = np.random.default_rng(0)
    slope = np.where(np.arange(60) % 3 == 0, 0.6, 0.0)[:, None]
    return rng.normal(5, 1, (60, 1)) + slope * TIMES + rng.normal(0, 0.5, (60, len(TIMES)))


def two_classes(data):
    share = numpyro.sample("share", mp.Flat(0.5, 0, 1))
    slope = numpyro.sample("slope", mp.Flat(1.0))
    with numpyro.plate("subjects", data.num_subjects):
        rises = numpyro.sample("rises", dist.Categorical(jnp.stack([1 - share, share])))
    start = mp.random_effect("start", data, mp.Flat(4.0), kind="normal", sd=mp.Flat(1.0, 0))
    params = {"slope": jnp.stack([0.0, slope])[rises]}
    path = mp.ode("x", data, lambda x, p: p.slope, initial={"y": start}, params=params)
    mp.observe("y", path, data, error=mp.Additive(mp.Flat(1.0, 0)))


NAMES = ["share", "slope", "start", "start.sd", "y.sd"]


def by_class(values):
    share, slope, start, sd, noise = values
    law = stats.multivariate_normal(cov=sd**2 + noise**2 * np.eye(len(TIMES)))
    return np.c_[
        (1 - share) * law.pdf(lines() - start), share * law.pdf(lines() - start - slope * TIMES)
    ]


@cache
def best_mixture():
    return optimize.minimize(
        lambda x: -np.log(by_class(x).sum(1)).sum(),
        [0.3, 0.6, 5, 1, 0.5],
        method="Nelder-Mead",
        tol=1e-6,
        options={"maxiter": 3000},
    )


@cache
def mixture():
    return fitted(long(lines()), two_classes)


def rising(fit):
    return fit.classes().query("value == 1")["probability"].to_numpy()


def test_a_mixture_has_the_maximum_likelihood_and_each_subjects_probability():
    fit, truth = mixture(), best_mixture()
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-truth.fun, abs=0.02)
    np.testing.assert_allclose(fit.parameters()["estimate"][NAMES], truth.x, rtol=0.04)
    joint = by_class(truth.x)
    np.testing.assert_allclose(rising(fit), joint[:, 1] / joint.sum(1), atol=0.03)
    assert "rises = 1" in fit.summary()


def test_doubt_about_the_classes_widens_the_interval_of_their_share():
    x, steps = best_mixture().x, 1e-3 * np.eye(5)

    def value(at):
        return np.log(by_class(at).sum(1)).sum()

    bend = [
        [value(x + a + b) - value(x + a - b) - value(x - a + b) + value(x - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(bend) / 4e-6)))
    np.testing.assert_allclose(mixture().parameters()["se"][NAMES], errors, rtol=0.15)


def test_forecasts_and_new_subjects_carry_the_classes():
    fit, (share, slope) = mixture(), best_mixture().x[:2]
    path = fit.predict([0.0, 10.0], draws=1024)["mean"].values[..., 0]
    np.testing.assert_allclose(np.diff(path)[:, 0] / 10, slope * rising(fit), atol=0.04)
    drawn = fit.simulate([0.0], 1500)["parameters"].sel(parameter="slope")
    assert float((drawn > 0).mean()) == pytest.approx(share, abs=0.06)
    typical = fit.predict_population([0.0, 10.0])["mean"].values[:, 0]
    assert abs(typical[1] - typical[0]) < slope


def test_a_new_subject_gets_the_probabilities_of_its_own_data():
    new = mixture().adapt(long(lines()[:9]))
    np.testing.assert_allclose(rising(new), rising(mixture())[:9], atol=0.01)


@pytest.mark.slow
def test_a_mixture_is_saved_checked_resampled_and_sampled(tmp_path):
    fit = mixture()
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", two_classes)
    pd.testing.assert_frame_equal(loaded.classes(), fit.classes())
    np.testing.assert_allclose(loaded.predict([5.0])["mean"], fit.predict([5.0])["mean"])
    diagnostics.write_report(fit, tmp_path / "report.html")
    assert abs(diagnostics.residuals(fit)["npde"].std() - 1) < 0.15
    assert mp.compare({"mixture": fit})["parameters"].item() == 5
    assert fit.bootstrap(4, progress_bar=False)["converged"].all()
    chains = fit.mcmc(warmup=150, draws=300, progress_bar=False)
    assert np.abs(rising(chains) - rising(fit)).mean() < 0.04


@pytest.mark.slow
def test_a_class_that_empties_is_reported():
    flat = np.random.default_rng(1).normal(5, 0.5, (30, len(TIMES)))

    def model(data):
        with numpyro.handlers.condition(data={"slope": 3.0}):
            two_classes(data)

    with pytest.warns(mp.FitWarning, match="class rises = 1 is empty"):
        fitted(long(flat), model)


def test_a_model_with_no_classes_says_so():
    with pytest.raises(mp.ModelError, match="no mixture"):
        binary().classes()


@pytest.mark.slow
def test_the_variance_split_holds_the_doubt_about_a_class():
    fit = mixture()
    split = diagnostics.variance_decomposition(fit, [10.0])
    total = (split["trajectory_population"] + split["trajectory_local"]).values.ravel()
    expected = fit.predict([10.0], draws=2048)["sd"].values.ravel() ** 2
    assert total.mean() == pytest.approx(expected.mean(), rel=0.1)

"""Likelihoods as a user declares them: their densities under NumPyro, and what they refuse."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import megpode_ppl as mp
from megpode_ppl.auto import profile

TIME = np.tile([0.0, 1.0, 2.0], 2)
MEAN, WEIGHT = 1 + TIME / 2, np.repeat([1.0, 3.0], 3)


def study(values, **options):
    table = {"id": np.repeat(["a", "b"], 3), "time": TIME, "dv": values, "weight": WEIGHT}
    return mp.read_data(pd.DataFrame(table | options), inputs=list(options))


def line(data, error, slope=0.5):
    states = [mp.State("m", initial=1.0, scale=1.0)]
    equations = {"mean": lambda x, p: p.slope, "params": {"slope": slope}}
    field = mp.hierarchical_field("f", data, states=states, **equations, shared=None, local=None)
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states, steps=2), field)
    mp.observe("y", path, data, output=lambda x, p: x, error=error)


def total(data, error, slope=lambda data: 0.5):
    def model():
        line(data, error(data), slope(data))

    return jax.jit(lambda: log_density(model, (), {}, {})[0])()


def test_an_sd_may_depend_on_a_covariate(x64):
    values = MEAN + 0.1 * np.arange(6)
    found = total(study(values), lambda data: mp.Additive(0.1 * mp.covariate("weight", data)))
    assert found == pytest.approx(stats.norm.logpdf(values, MEAN, 0.1 * WEIGHT).sum())


def test_trials_may_change_from_row_to_row(x64):
    trials, values = np.array([2, 5, 3, 4, 4, 9]), np.array([1, 5, 0, 2, 3, 8])
    found = total(study(values, n=trials), lambda data: mp.Binomial("n"))
    assert found == pytest.approx(stats.binom.logpmf(values, trials, special.expit(MEAN)).sum())


def test_occasions_on_one_clock_follow_their_column(x64):
    data, slopes = study(MEAN, OCC=[1, 4, 4] * 2), np.array([[0.5, 0.5], [2.0, 0.5]])
    found = total(data, lambda data: mp.Additive(1.0), lambda data: slopes)
    assert found == pytest.approx(stats.norm.logpdf([0, 0, 1.5, 0, 0, 0]).sum())


@pytest.mark.parametrize(
    ("error", "values", "words"),
    [
        (mp.Poisson(), [0, 1, 2, 3, 2.5, 1], "whole numbers of 0 or more"),
        (mp.Bernoulli(), [0, 1, 1, 0, 2, 1], "0 or 1"),
        (mp.Event(), [0, 0, 1, 0, -1, 1], "0 or 1"),
        (mp.Ordinal([1, 2, 3]), [1, 2, 3, 3, 0, 1], "between 1 and 3"),
        (mp.Binomial("weight"), [0, 1, 1, 3, 4, 2], "between 0 and weight"),
        (mp.Likelihood(lambda m, p: dist.Weibull(m, 2.0)), [1, 2, 1, 3, -2, 1], "values "),
        (mp.LogNormal(0.1), [1, 2, 1, 3, 0, 1], "cannot produce"),
    ],
)
def test_a_value_outside_the_support_names_its_row(error, values, words, tmp_path):
    table = pd.DataFrame({"id": np.repeat(["a", "b"], 3), "time": TIME, "dv": values})
    table.assign(weight=WEIGHT)[::-1].to_csv(tmp_path / "study.csv", index=False)
    data = mp.read_data(tmp_path / "study.csv").select(["b"])
    with pytest.raises(mp.DataError, match=f" 3: subject 'b' has dv = .* at time 1, .*{words}"):
        jax.eval_shape(lambda: numpyro.handlers.seed(line, 0)(data, error))


@pytest.mark.parametrize("error", [dist.Laplace(0, 5), dist.Laplace, lambda m, p: m])
def test_a_bare_distribution_is_shown_the_right_call(error):
    with pytest.raises(mp.ModelError, match=r"mp\.Likelihood\(lambda m, p: dist\.Laplace\(m"):
        jax.eval_shape(lambda: line(study(MEAN), error))


def test_occasions_must_exist():
    with pytest.raises(mp.ModelError, match='inputs="OCC"'):
        mp.random_effect("k", study(MEAN), 1.0, occasions=True)


@pytest.mark.parametrize(
    ("values", "name", "expected"),
    [
        (lambda rng, t: rng.poisson(1 + t**2), "cases", mp.NegativeBinomial()),
        (lambda rng, t: rng.poisson(1 + t**2), "size (mm)", None),
        (lambda rng, t: 1 * (rng.random(len(t)) < 0.3), "sick", mp.Bernoulli()),
        (lambda rng, t: np.round(1 + 9 * t + rng.normal(0, 0.5, len(t))).clip(0), "height", None),
        (lambda rng, t: np.round(rng.normal(120, 11, len(t))), "pressure", None),
    ],
)
def test_the_default_tells_counts_from_rounded_measurements(values, name, expected):
    time = np.tile(np.arange(8.0), 20)
    table = {"id": np.repeat(range(20), 8), "time": time}
    data = mp.read_data(pd.DataFrame(table | {name: values(np.random.default_rng(0), time)}))
    assert profile.discrete(data, 0) == expected

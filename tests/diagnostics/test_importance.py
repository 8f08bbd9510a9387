"""Importance ratios, against closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truths import Decay

import megpode_ppl as mp
from megpode_ppl import diagnostics
from megpode_ppl.diagnostics.ratios import most_k, pareto_k
from megpode_ppl.infer.engine.posterior import Random


@given(st.floats(-0.3, 1.5), st.floats(-50, 50))
def test_the_shape_of_a_pareto_tail_is_found(shape, offset):
    ratios = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_k(np.log(ratios) + offset) == pytest.approx(shape, abs=0.04)


def test_a_linear_mixed_model_has_equal_ratios(lines):
    found = diagnostics.importance(lines, draws=50)
    for level in ("subject", "population"):
        np.testing.assert_allclose(found[f"{level}_log_ratio"], 0, atol=0.01)
        assert not found[f"{level}_doubtful"].any()
    assert list(found["subject"]) == list(lines.data.subjects)


def decay(data):
    k = mp.random_effect("k", data, dist.LogNormal(np.log(0.4), 0.5), sd=0.5)
    states = [mp.State("y", initial=3.0)]
    equations = {"mean": lambda x, p: -p.k * x, "params": {"k": k}, "states": states}
    field = mp.hierarchical_field("f", data, **equations, shared=None, local=None)
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
    mp.observe("y", path, data, error=mp.Additive(0.4))


def test_the_ratios_of_a_decay_are_the_closed_form():
    data = mp.read_data(Decay(subjects=4, samples=3, noise=0.4).table)
    fitted = mp.CoordinateAscent(decay).run(0, 50, data, progress_bar=False).fit
    found, at = diagnostics.importance(fitted, draws=60), fitted.posterior.linearisation
    time, value = (column.reshape(4, 1, 3) for column in data.observations[2:6:3])
    typical, best = at.point.parameters[0], at.local[:, :1, None] / 0.5

    def path(unit):
        return 3 * np.exp(-np.exp(typical + 0.5 * unit) * time)

    slope = (path(best + 1e-6) - path(best)) / 1e-6
    sd = (1 + (slope**2).sum(2, keepdims=True) / 0.4**2) ** -0.5
    random = Random(fitted.seed, 60, paired=False)
    noise = np.stack([random.normal("importance", (1,), label) for label in data.subjects])
    unit = best + sd * noise
    exact = stats.norm.logpdf(value, path(unit), 0.4).sum(2) + (noise**2 - unit**2)[..., 0] / 2
    ours = found["subject_log_ratio"].to_numpy()
    assert exact.std(1).max() > 0.05
    np.testing.assert_allclose(ours - ours[:, :1], exact - exact[:, :1], atol=0.02)


def test_the_papers_method_has_no_density_to_compare(mean_field):
    with pytest.raises(mp.ModelError, match="joint"):
        diagnostics.importance(mean_field)


@pytest.mark.parametrize(("draws", "limit"), [(100, 0.5), (1000, 2 / 3), (10_000, 0.7)])
def test_the_limit_on_pareto_k_follows_the_number_of_draws(draws, limit):
    assert most_k(draws) == pytest.approx(limit)

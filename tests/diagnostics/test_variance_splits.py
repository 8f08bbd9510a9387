from dataclasses import replace

import numpy as np
import pytest
from diagnostics import straight_lines as truth
from numpy.testing import assert_allclose

import megpode_ppl as mp
from megpode_ppl import diagnostics
from megpode_ppl.diagnostics import noises, subsets
from megpode_ppl.infer.engine.posterior import Random
from megpode_ppl.predict import fields, prediction
from megpode_ppl.predict.estimates import posterior_draws

TIMES = np.linspace(0, 9, 24)
PARTS = [
    "field_population",
    "field_local",
    "trajectory_population",
    "trajectory_local",
    "trajectory_initial",
]


def closed_form(data):
    exact = truth.exact(data)
    with_start = truth.design(TIMES) @ exact.local[0]
    values = (
        np.full(len(TIMES), exact.inherited[1, 1]),
        np.full(len(TIMES), exact.local[1, 1]),
        truth.variance_at(TIMES, exact.inherited),
        truth.variance_at(TIMES, exact.local),
        with_start**2 / exact.local[0, 0],
    )
    return dict(zip(PARTS, values, strict=True))


def test_the_first_order_split_of_a_linear_model_is_the_closed_form(lines):
    split = diagnostics.variance_decomposition(lines, TIMES).isel(state=0)
    for name, expected in closed_form(lines.data).items():
        assert_allclose(split[name], np.tile(expected, (24, 1)), rtol=1e-4, err_msg=name)
    assert_allclose(split["path"], truth.exact(lines.data).subjects @ truth.design(TIMES).T, 1e-5)


def test_nested_monte_carlo_finds_the_closed_form_too(lines):
    split = diagnostics.variance_decomposition(lines, TIMES, method="exact").isel(state=0)
    for name, expected in closed_form(lines.data).items():
        found = split[name].mean("subject")
        assert_allclose(found, expected, rtol=0.15, atol=0.005 * expected.max(), err_msg=name)


def test_real_variation_is_the_models_own_and_not_our_uncertainty(lines):
    found, exact = diagnostics.between_subject_variation(lines).iloc[0], truth.exact(lines.data)
    between, doubt = (
        np.sqrt(truth.variance_at(truth.TIMES, covariance).mean())
        for covariance in (np.diag(truth.BETWEEN**2), exact.local + exact.inherited)
    )
    assert_allclose(found[["path_sd", "uncertainty_sd"]], [between, doubt], rtol=0.05)
    assert_allclose(found[["field_sd", "field_rms"]], [truth.BETWEEN[1], exact.mean[1]], rtol=0.15)


def test_subjects_taken_in_groups_get_the_same_split(lines, monkeypatch):
    whole = diagnostics.variance_decomposition(lines, TIMES)
    monkeypatch.setattr(subsets, "_GROUP", 12)
    grouped = diagnostics.variance_decomposition(lines, TIMES)
    assert list(grouped["subject"]) == list(lines.data.subjects)
    for name in (*PARTS, "path"):
        assert_allclose(grouped[name], whole[name], rtol=1e-5)


def test_a_noise_too_large_to_nudge_entry_by_entry_keeps_its_total(monkeypatch):
    monkeypatch.setattr(noises, "_MOST_COLUMNS", 300)
    census = noises.Census()
    census.normal("steps", (2000,))
    columns = np.vstack([n.normal("steps", (2000,)) for n in census.nudges(128)]) / noises.NUDGE
    assert len(columns) == 300
    assert_allclose((columns**2).sum(0), 1)
    assert (columns.sum(1) ** 2).sum() == pytest.approx(2000, rel=0.25)


def test_bad_options_are_refused_by_name(lines):
    with pytest.raises(ValueError, match="first_order"):
        diagnostics.variance_decomposition(lines, method="linear")
    with pytest.raises(mp.DataError, match="nobody"):
        diagnostics.variance_decomposition(lines, subjects=["nobody"])


def independent(seed):
    return Random(100 + seed, 256, paired=False)


@pytest.fixture(scope="module")
def nested(joint):
    return diagnostics.variance_decomposition(joint, TIMES, method="exact", draws=2048)


@pytest.mark.slow
def test_the_trajectory_parts_add_up_to_the_variance_of_independent_draws(joint, nested):
    bands = [
        prediction.predict(joint.posterior.at_best, TIMES, independent(seed), None, None, True)
        for seed in range(8)
    ]
    total = np.mean([band["sd"] ** 2 for band in bands], axis=0)
    ratio = (nested["trajectory_population"] + nested["trajectory_local"]) / total
    assert abs(ratio.mean() - 1) < 0.04
    assert abs(ratio - 1).max() < 0.3
    assert (nested["trajectory_initial"] <= nested["trajectory_local"]).all()


@pytest.mark.slow
def test_the_field_parts_add_up_to_the_variance_of_independent_draws(joint, nested):
    own = nested.isel(subject=3)
    drawn = [
        fields.field(
            joint.posterior.at_best, own["path"].values, own["subject"].item(), None, independent(n)
        )
        for n in range(8)
    ]
    total = np.mean([each["sd"] ** 2 for each in drawn], axis=0)
    assert_allclose(own["field_population"] + own["field_local"], total, rtol=0.2)


@pytest.mark.slow
def test_first_order_matches_exact_where_the_uncertainty_is_small(joint, nested):
    linear = diagnostics.variance_decomposition(joint, TIMES)
    for name in PARTS:
        ratio = nested[name].mean(["subject", "time"]) / linear[name].mean(["subject", "time"])
        assert_allclose(ratio, 1, atol=0.15, err_msg=name)


@pytest.mark.slow
def test_first_order_fails_where_the_uncertainty_is_large(joint):
    shared = joint.posterior.shared
    vague = replace(joint.posterior, shared=shared._replace(root=30 * shared.root))
    exact, linear = (
        diagnostics.variance_decomposition(replace(joint, posterior=vague), TIMES, **options)
        for options in ({"method": "exact", "draws": 512}, {})
    )
    ratio = exact["trajectory_population"] / linear["trajectory_population"]
    assert abs(np.log(ratio.isel(time=-1))).median() > np.log(1.5)


@pytest.mark.slow
def test_the_split_of_the_chains_is_the_closed_form_and_their_own_variance(lines):
    sampled = lines.mcmc(warmup=100, draws=200, progress_bar=False)
    split = diagnostics.variance_decomposition(sampled, TIMES).isel(state=0)
    for name, expected in closed_form(lines.data).items():
        found = split[name].mean("subject")
        # By chance, a regression explains about one part in the effective sample size.
        chance = 0.01 * split[name.split("_")[0] + "_local"].mean("subject").to_numpy()
        assert (abs(found - expected) < 0.3 * expected + 2 * chance).all(), name
    slopes = posterior_draws(sampled, 400, subjects=True)["slope/h.subject"]
    whole = (split["field_population"] + split["field_local"]).isel(time=0)
    assert_allclose(whole, slopes.var(0), rtol=1e-6)

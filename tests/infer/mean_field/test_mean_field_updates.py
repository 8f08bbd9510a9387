"""Each `mean_field` update equals its published formula, written out densely."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import block_diag

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.ascent import as_method, refit
from megpode_ppl.infer.engine.chunks import by_node
from megpode_ppl.infer.engine.problem import set_up
from megpode_ppl.infer.mean_field import empirical_bayes, regression
from megpode_ppl.model.program import split
from megpode_ppl.numerics.blocks import Rows
from megpode_ppl.storage import packing

SUBJECTS, NODES, PRECISION = 3, 6, 5.0
RANDOM = np.random.default_rng(0)
SHARED, LOCAL = (RANDOM.standard_normal((SUBJECTS, NODES, size)) for size in (3, 2))
SLOPES, NOISE = RANDOM.standard_normal((SUBJECTS, NODES)), RANDOM.uniform(1, 3, (SUBJECTS, NODES))
ROWS = Rows(*(part / np.sqrt(NOISE)[..., None] for part in (SHARED, LOCAL)), -SLOPES / NOISE**0.5)


def local_posterior(shared_mean):
    return regression.moments(regression.local_update(ROWS, shared_mean, np.full(2, PRECISION)))


def test_alternating_updates_reach_the_mixed_ridge_solution(x64):
    design = np.hstack([np.vstack(SHARED), block_diag(*LOCAL)])
    weighted = design.T / NOISE.ravel()
    hessian = weighted @ design + np.diag([1.0] * 3 + [PRECISION] * 6)
    ridge, mean = np.linalg.solve(hessian, weighted @ SLOPES.ravel()), np.zeros(3)
    for _ in range(60):
        local = local_posterior(mean)
        added = regression.shared_update(regression.plain, ROWS, local)
        precision = np.eye(3) + np.asarray(added.precision)
        mean = np.linalg.solve(precision, added.information_vector)
    assert_allclose(np.r_[mean, np.ravel(local.mean)], ridge, atol=1e-10)
    assert_allclose(precision, hessian[:3, :3], atol=1e-10)
    covariance = block_diag(*(root @ root.T for root in np.asarray(local.root)))
    assert_allclose(covariance, np.linalg.inv(hessian[3:, 3:]), atol=1e-10)


@pytest.mark.parametrize(
    ("rule", "kept"),
    [("plain", 0.0), ("inflated", np.eye(NODES)), ("collapsed", 1.0)],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_shared_rules_equal_their_dense_formulas(x64, rule, kept):
    local = local_posterior(np.ones(3))
    precision, information_vector = 0.0, 0.0
    for i in range(SUBJECTS):
        doubt = LOCAL[i] @ local.root[i] @ local.root[i].T @ LOCAL[i].T
        weighted = SHARED[i].T @ np.linalg.inv(np.diag(NOISE[i]) + kept * doubt)
        precision += weighted @ SHARED[i]
        information_vector += weighted @ (SLOPES[i] - LOCAL[i] @ local.mean[i])
    made = regression.shared_update(regression.SHARED_UPDATES[rule], ROWS, local)
    assert_allclose(made.precision, precision, atol=1e-10)
    assert_allclose(made.information_vector, information_vector, atol=1e-10)


def test_local_precision_is_the_mode_under_its_gamma_prior():
    squares = NOISE / 10

    def loss(precision):
        expected = (np.log(precision) - precision * squares).sum() / 2
        return -expected - stats.gamma(2.0).logpdf(precision)

    best = optimize.minimize_scalar(loss, bounds=(0.1, 100), options={"xatol": 1e-9}).x
    assert empirical_bayes.local_precision(squares) == pytest.approx(best, rel=1e-6)


def test_the_law_of_starts_has_the_moments_of_the_subjects_mixture():
    means, covariances = SHARED[:, 0], SHARED.mT @ SHARED
    free = np.array([1.0, 0.0, 1.0])
    start = empirical_bayes.match_start(means, covariances, free)
    second = (covariances + means[:, :, None] * means[:, None, :]).mean(0)
    mixture = second - np.outer(means.mean(0), means.mean(0))
    assert_allclose(start.mean, means.mean(0))
    assert_allclose(start.root @ start.root.T, (mixture + 1e-4 * np.eye(3)) * np.outer(free, free))


def model(data):
    field = mp.hierarchical_field("f", data, shared=mp.Linear(), local=mp.Linear())
    path = mp.iwp_trajectory("x", data, scale=dist.LogNormal(), steps=8)
    mp.observe("y", mp.collocation("ode", path, field), data)


@pytest.fixture(scope="module")
def smoothed():
    time = np.array([0, 0.5, 1.7, 1.7, 3, 1, 2.2, 0.3, 0.9, 2.5])
    u, v = np.array([2 * np.cos(time), 1 - time]) + 0.2 * SHARED.ravel()[:20].reshape(2, -1)
    u[1] = np.nan
    table = pd.DataFrame({"id": np.repeat(range(3), [5, 2, 3]), "time": time, "u": u, "v": v})
    data = mp.read_data(table)
    study = view(data).under(mp.MeanField.formulation)
    posterior = mp.MeanField().init(set_up(model, data, study)).inner.posterior
    return posterior, [posterior.smooth(chunk) for chunk in posterior.problem.chunks]


def test_half_steps_are_twice_as_many_unless_their_number_is_given():
    methods = [as_method("mean_field"), mp.MeanField(damping=0.5), mp.MeanField("plain", 0.5, 7)]
    assert methods[0] == mp.MeanField()
    assert [(each.damping, each.updates) for each in methods] == [(1, 30), (0.5, 60), (0.5, 7)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_saved_fit_is_refitted_with_its_own_settings(smoothed):
    data, method = smoothed[0].problem.data, mp.MeanField("plain", 0.7, 3)
    first = mp.CoordinateAscent(model, method).run(0, 80, data, progress_bar=False).fit
    packed = packing.unpack(*packing.pack(first), model)
    np.testing.assert_allclose(refit(packed, data).losses, first.losses)
    assert len(first.losses) == 3


def closed_forms(problem, parts):
    """The noise sd of each output and the process scale of each state, in the data's units."""
    nodes, scaling = problem.grid, problem.study.scaling
    mean, covariance, lag_one = (
        by_node(problem.chunks, column, len(nodes)) for column in zip(*parts, strict=True)
    )
    lengths, noise, process = np.diff(nodes["time"]), [], []
    for d, unit in enumerate(scaling.outputs.sd):
        seen, pair, terms = nodes["cell"][:, d] >= 0, np.array([d, d + 2]), []
        gap = problem.data.observations.value[nodes["cell"][seen, d]] - unit * mean[seen, d]
        noise.append(np.sqrt(np.mean(gap**2 + unit**2 * covariance[seen, d, d])))
        for k in np.flatnonzero(lengths > 0):
            h, block = lengths[k], np.ix_(pair, pair)
            both = np.block(
                [
                    [covariance[k][block], lag_one[k][block]],
                    [lag_one[k][block].T, covariance[k + 1][block]],
                ]
            )
            means = mean[k : k + 2, pair].ravel()
            shock = np.array([[-1, -h, 1, 0], [0, -1, 0, 1]])
            second = shock @ (both + np.outer(means, means)) @ shock.T
            terms.append(np.trace(np.linalg.solve([[h**3 / 3, h**2 / 2], [h**2 / 2, h]], second)))
        process.append(np.sqrt(np.mean(terms) / 2) * unit / scaling.time_unit**1.5)
    return noise, process


def test_the_expected_log_density_peaks_at_the_closed_form_updates(smoothed):
    posterior, parts = smoothed
    problem, at = posterior.problem, posterior.linearisation
    objective = empirical_bayes.path_evidence(problem, at, parts)
    best = optimize.minimize(
        lambda hypers: tuple(-part for part in objective(hypers)),
        at.point.hypers,
        jac=True,
        tol=1e-8,
    )
    found = split(problem.program.layout.hypers, np.exp(best.x))
    noise, process = closed_forms(problem, parts)
    assert_allclose([found["y.u.sd"], found["y.v.sd"]], noise, rtol=1e-6)
    assert_allclose(found["x.scale"], process, rtol=1e-6)

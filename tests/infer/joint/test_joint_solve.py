"""The engine's linear solve equals one dense Gaussian over all effects, paths and measurements.

At zero reference weights the linearised field is a known function of time that is linear in the
weights, so each path is its start, plus an integral, plus a Brownian motion. The features are
monomials, which the test writes out for itself.
"""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine.problem import Problem, set_up
from megpode_ppl.infer.engine.program import split
from megpode_ppl.infer.joint import laplace, sweeps

TIMES = [[0, 0.4, 1.5, 1.5, 3], [1, 2.2], [0.3, 0.9, 2, 2.5], [2.8], [0, 1, 2]]
SUBJECTS, STATES = len(TIMES), ("u", "v")
INFLOW_MEAN, INFLOW_SD = 0.3, 0.5


def study():
    subject, time = np.repeat(range(SUBJECTS), list(map(len, TIMES))), np.concatenate(TIMES)
    noise = 0.2 * np.random.default_rng(0).standard_normal((2, len(time)))
    u, v = 2 * np.cos(time) + noise[0], 1 - time + noise[1]
    u[[1, 6]] = v[[4, 7]] = np.nan
    return mp.read_data(pd.DataFrame({"id": subject, "time": time, "u": u, "v": v}))


def model(data):
    inflow = numpyro.sample("inflow", dist.Normal(INFLOW_MEAN, INFLOW_SD))
    shared, local = (mp.Linear(amplitude=dist.LogNormal(size)) for size in (0.0, -1.0))
    field = mp.hierarchical_field(
        "f", data, shared=shared, local=local, mean=lambda x, p: [inflow, 0.0]
    )
    mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data, steps=6), field), data)


def solve(problem, at):
    solution = laplace.solve(problem, at)
    response, gradient = laplace.substitute(problem, at, solution, learn=True)
    return solution, response, gradient.hypers


@pytest.fixture(scope="module")
def start():
    data = study()
    problem = set_up(model, data, view(data))
    at = sweeps.init(problem).linearisation
    hypers = at.point.hypers + 0.3 * np.cos(np.arange(len(at.point.hypers)))
    return problem, at._replace(point=at.point._replace(hypers=hypers))


def dense(problem, at):
    """Over (inflow, shared weights, mean start, each subject's weights and start, all shocks)."""
    nodes, scaling, seen = problem.grid, problem.study.scaling, problem.data.observations
    scale = {k: np.exp(v) for k, v in split(problem.program.layout.hypers, at.point.hypers).items()}
    outputs, time = scaling.outputs, scaling.origin + scaling.time_unit * nodes["time"]
    count = 9 + 8 * SUBJECTS + 2 * len(nodes)
    shared, own, shocks = np.split(np.eye(count), [9, 9 + 8 * SUBJECTS])
    own, shocks = own.reshape(SUBJECTS, 8, count), shocks.reshape(len(nodes), 2, count)
    local = scale["f.local.linear.amplitude"][:, None, None] * own[:, :6].reshape(-1, 2, 3, count)
    weights = scale["f.shared.linear.amplitude"][:, None, None] * shared[1:7].reshape(2, 3, count)
    inflow = np.array([1, 0])
    x, mean, design = at.path * outputs.sd, np.zeros((len(nodes), 2)), np.zeros(shocks.shape)
    for k, node in enumerate(nodes):
        if node["first"]:
            mean[k] = (outputs.low + outputs.high) / 2
            design[k] = (outputs.high - outputs.low)[:, None] * shared[7:]
            design[k] += scale["x.start_sd"][:, None] * own[node["subject"], 6:]
            continue
        h, middle = time[k] - time[k - 1], (x[k] + x[k - 1]) / 2
        features = np.r_[1, middle / np.hypot(outputs.mean, outputs.sd)]
        rate = features @ (weights + local[node["subject"]]) + np.outer(
            INFLOW_SD * inflow, shared[0]
        )
        mean[k] = mean[k - 1] + h * INFLOW_MEAN * inflow
        design[k] = (
            design[k - 1] + h * rate + np.sqrt(h) * scale["ode.diffusion"][:, None] * shocks[k]
        )
    cells = np.nonzero(nodes["cell"] >= 0)
    value, rows = seen.value[nodes["cell"][cells]], design[cells]
    total = rows @ rows.T + np.diag(np.r_[scale["y.u.sd"], scale["y.v.sd"]][cells[1]] ** 2)
    gain = np.linalg.solve(total, rows).T
    best, units = gain @ (value - mean[cells]), np.r_[INFLOW_SD, np.ones(8)]
    return {
        "mean": units * best[:9],
        "covariance": np.outer(units, units) * (np.eye(count) - gain @ rows)[:9, :9],
        "evidence": stats.multivariate_normal(mean[cells], total).logpdf(value),
        "path": (mean + design @ best) / outputs.sd,
        "local": (local @ best * scaling.time_unit / outputs.sd[:, None]).reshape(SUBJECTS, 6),
    }


def test_posterior_and_evidence_equal_the_dense_gaussian(start):
    problem, at = start
    (solution, response, _), truth = solve(problem, at), dense(problem, at)
    mean, root = solution.shared
    assert_allclose(mean, truth["mean"], atol=1e-8)
    assert_allclose(root @ root.T, truth["covariance"], atol=1e-8)
    assert_allclose(at.path + response.path, truth["path"], atol=1e-8)
    assert_allclose(response.local[:, :6], truth["local"], atol=1e-8)
    parameter_prior = stats.norm(INFLOW_MEAN, INFLOW_SD).logpdf(at.point.parameters[0])
    assert_allclose(solution.log_marginal + parameter_prior, truth["evidence"], atol=1e-8, rtol=0)


def test_the_solution_does_not_depend_on_the_reference_of_a_linear_parameter(start):
    problem, at = start
    moved = at._replace(point=at.point._replace(parameters=at.point.parameters + 0.7))
    here, there = solve(problem, at)[0], solve(problem, moved)[0]
    assert_allclose(there.objective, here.objective, atol=1e-8, rtol=0)
    assert_allclose(there.shared.mean + 0.7 * np.eye(9)[0], here.shared.mean, atol=1e-8)


def test_tempering_scales_the_information_of_the_data_and_leaves_the_prior(start, monkeypatch):
    problem, at = start
    truth, prior = dense(problem, at), np.diag(np.r_[INFLOW_SD, np.ones(8)] ** -2.0)
    plain = np.linalg.inv(truth["covariance"])
    tempered = prior + 0.25 * (plain - prior)
    monkeypatch.setattr(Problem, "power", 0.25)
    mean, root = laplace.solve(problem, at).shared
    assert_allclose(root @ root.T, np.linalg.inv(tempered), atol=1e-8)
    assert_allclose(mean, np.linalg.solve(tempered, 0.25 * plain @ truth["mean"]), atol=1e-8)


@pytest.mark.parametrize(
    ("subjects", "samples", "unknown", "power"),
    [
        (64, 100, True, 1),
        (500, 5, True, 1),
        (256, 40, True, 0.25),
        (1000, 5, True, 0.5),
        (1000, 5, False, 1),
    ],
)
def test_only_a_large_study_of_an_unknown_field_is_tempered(subjects, samples, unknown, power):
    whole = SimpleNamespace(
        num_subjects=subjects, observations=SimpleNamespace(time=np.zeros(subjects * samples))
    )
    program = SimpleNamespace(layout=SimpleNamespace(logdet_size=1, corrective=not unknown))
    assert Problem.power.fget(SimpleNamespace(whole=whole, program=program)) == power


@pytest.mark.parametrize(("count", "power"), [(0, 1.0), (3, 1.0), (3, 0.25)])
def test_hyperparameter_gradient_equals_finite_differences(start, count, power, monkeypatch):
    problem, at = start
    monkeypatch.setattr(Problem, "power", power)
    state = sweeps.init(problem)._replace(linearisation=at)
    for _ in range(count):
        state = sweeps.sweep(problem, state)
    at = state.linearisation
    assert at.point.shared.any() == bool(count)

    def objective(step):
        point = at.point._replace(hypers=at.point.hypers + step)
        return laplace.solve(problem, at._replace(point=point)).objective

    steps = 1e-5 * np.eye(len(at.point.hypers))
    differences = [(objective(step) - objective(-step)) / 2e-5 for step in steps]
    assert_allclose(solve(problem, at)[2], differences, atol=1e-7, rtol=1e-7)


def growth(data):
    field = mp.hierarchical_field("f", data, shared=mp.Linear(amplitude=1.0), local=None)
    path = mp.collocation("ode", mp.iwp_trajectory("x", data), field, noise=0.3)
    mp.observe("y", path, data, error=mp.Additive(0.1))


@pytest.mark.slow
def test_the_log_determinants_slope_is_that_of_the_evidence_in_the_jacobian():
    """On a path that is zero throughout, a linear weight changes the Jacobian and nothing else."""
    times = np.linspace(0, 2, 5)
    table = pd.DataFrame({"id": np.repeat([1, 2], 5), "time": np.tile(times, 2)})
    data = mp.read_data(table.assign(y=np.cos(np.arange(10.0))))
    problem = set_up(growth, data, view(data))
    at = sweeps.init(problem).linearisation
    at = at._replace(path=0 * at.path)

    def with_weight(weight):
        return at._replace(point=at.point._replace(shared=np.array([0.0, weight, 0.0])))

    def evidence(weight):
        return laplace.solve(problem, with_weight(weight)).log_marginal

    here = with_weight(-0.4)
    logdet_slope = laplace.substitute(problem, here, laplace.solve(problem, here), learn=True)[
        1
    ].logdet_slope
    slope = (evidence(-0.4 + 1e-5) - evidence(-0.4 - 1e-5)) / 2e-5
    assert abs(slope) > 0.1
    assert_allclose(logdet_slope.sum(0), [0.0, slope], atol=1e-6)


@pytest.mark.slow
def test_gradient_of_the_default_kernels_at_zero_weights():
    def flexible(data):
        field = mp.hierarchical_field("f", data)
        mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)

    data = study()
    problem = set_up(flexible, data, view(data))
    at = sweeps.init(problem).linearisation
    slopes = solve(problem, at)[2]
    for index, step in enumerate(1e-4 * np.eye(len(slopes))):
        points = (at.point._replace(hypers=at.point.hypers + s) for s in (step, -step))
        up, down = (solve(problem, at._replace(point=point))[0].objective for point in points)
        assert slopes[index] == pytest.approx((up - down) / 2e-4, abs=1e-6, rel=1e-6)

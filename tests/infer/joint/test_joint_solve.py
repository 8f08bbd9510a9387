"""The engine's linear solve equals one dense Gaussian over all effects, paths and measurements.

At zero reference weights the linearised field is a known function of time that is linear in the
weights, so each path is its start, plus an integral, plus a Brownian motion. The features are
monomials, which the test writes out for itself.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine.priors import position_of, prior_at
from megpode_ppl.infer.engine.problem import first_linearisation, set_up
from megpode_ppl.infer.engine.runtime import working
from megpode_ppl.infer.joint.gradient import linear_slope
from megpode_ppl.infer.joint.linear_model import Remainder, follow, no_remainder, relinearise
from megpode_ppl.infer.joint.modes import as_subjects
from megpode_ppl.model.program import split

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


def solve(problem, at, remainder=None):
    with working():
        subjects = as_subjects(problem, at)
        return relinearise(
            problem, at.point, subjects, np.ones(len(at.local)), remainder or no_remainder(at.point)
        )


@pytest.fixture(scope="module")
def start():
    data = study()
    problem = set_up(model, data, view(data))
    at = first_linearisation(problem)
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
    solution, truth = solve(problem, at), dense(problem, at)
    subjects = follow(problem, solution, solution.shared.mean)[1]
    mean, root = solution.shared
    assert_allclose(mean, truth["mean"], atol=1e-8)
    assert_allclose(root @ root.T, truth["covariance"], atol=1e-8)
    assert_allclose(subjects.path, truth["path"], atol=1e-8)
    assert_allclose(subjects.local[:, :6], truth["local"], atol=1e-8)
    parameter_prior = stats.norm(INFLOW_MEAN, INFLOW_SD).logpdf(at.point.parameters[0])
    log_marginal = solution.value - prior_at(problem, position_of(problem, at.point)).value
    assert_allclose(log_marginal + parameter_prior, truth["evidence"], atol=1e-8, rtol=0)


def test_the_solution_does_not_depend_on_the_reference_of_a_linear_parameter(start):
    problem, at = start
    moved = at._replace(point=at.point._replace(parameters=at.point.parameters + 0.7))
    here, there = solve(problem, at), solve(problem, moved)
    assert_allclose(there.value, here.value, atol=1e-8, rtol=0)
    assert_allclose(there.shared.mean + 0.7 * np.eye(9)[0], here.shared.mean, atol=1e-8)


@pytest.mark.parametrize("size", [0.0, 0.3])
def test_hyperparameter_gradient_equals_finite_differences(start, size):
    """At weights of this size, and with as large a slope added to the model."""
    problem, at = start
    weights, local = (
        size * np.cos(np.arange(a.size)).reshape(a.shape) for a in (at.point.shared, at.local)
    )
    at = at._replace(point=at.point._replace(shared=weights), local=local)
    remainder = Remainder(np.full(1, size), weights[::-1])

    def value(step):
        return solve(problem, at.with_hypers(at.point.hypers + step), remainder).value

    steps = 1e-5 * np.eye(len(at.point.hypers))
    differences = [(value(step) - value(-step)) / 2e-5 for step in steps]
    slope = linear_slope(problem, solve(problem, at, remainder), remainder)
    assert_allclose(slope, differences, atol=1e-7, rtol=1e-7)

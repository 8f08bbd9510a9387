"""The objective's gradient equals finite differences that solve for every mode again."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine.priors import Position
from megpode_ppl.infer.engine.problem import set_up
from megpode_ppl.infer.engine.runtime import working
from megpode_ppl.infer.joint import steps, warm_start
from megpode_ppl.infer.joint.curvature import newton_step, no_memory
from megpode_ppl.infer.joint.gradient import gradient, no_adjoint
from megpode_ppl.infer.joint.objective import objective

LIMIT = 1.0


def study():
    """A saturable elimination, of which the last values fall under the limit."""
    rng, times, rows = np.random.default_rng(0), np.arange(0, 7.5, 0.01), []
    for subject in range(4):
        level, pace = [8 * np.exp(0.2 * rng.normal())], 2.5 * np.exp(0.2 * rng.normal())
        for _ in times:
            level.append(level[-1] - 0.01 * pace * level[-1] / (3 + level[-1]))
        for index in range(0, len(times), 100):
            value = level[index] + np.hypot(0.1, 0.1 * level[index]) * rng.normal()
            rows.append((subject, times[index], max(value, LIMIT), int(value < LIMIT)))
    return mp.read_data(pd.DataFrame(rows, columns=["ID", "TIME", "DV", "CENS"]))


def model(data):
    width = numpyro.sample("width", dist.LogNormal(0, 0.3))
    rate = mp.random_effect("rate", data, dist.Gamma(3 * width, 8.0))
    field = mp.hierarchical_field(
        "f",
        data,
        shared=mp.RBF(amplitude=dist.LogNormal(-1.0, 1.0)),
        local=mp.RBF(),
        basis=mp.Inducing(5, 3),
        mean=lambda x, p: [-p.rate * x[0]],
        params={"rate": rate},
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, steps=7), field)
    mp.observe("y", path, data, error="combined")


@pytest.fixture(scope="module")
def somewhere():
    data = study()
    # The rule's columns are its own derivatives only to within its error.
    problem = replace(set_up(model, data, view(data)), fineness=1e-5)
    with working():
        state = warm_start.start_at(problem, problem.hypers.start, problem.parameters.start)
        problem, state = warm_start.gauss_newton(problem, *state[:2], 0.5, 0.1, 4)
        found = objective(problem, state.position, state.subjects, 1e-10)
        adjoint = no_adjoint(state.subjects)
        for _ in range(8):
            adjoint = gradient(problem, *found, adjoint, 1e-9).adjoint
    return problem, found, adjoint


def test_the_gradient_equals_finite_differences(somewhere, monkeypatch):
    problem, found, adjoint = somewhere
    here, seen = found[0], problem.data.observations
    assert (seen.lower < seen.upper).sum() > 3 and here.distance.max() < 1e-9
    assert np.abs(here.centred[:5]).max() > 0.02 and np.abs(here.subjects.local).min() > 0
    flat, edges = np.concatenate(here.position), np.cumsum([len(p) for p in here.position])[:-1]

    def value(step):
        position = Position(*np.split(flat + step, edges))
        return objective(problem, position, here.subjects, 1e-10)[0].value

    with working():
        slope = gradient(problem, *found, adjoint, 1e-9, following=False)
        monkeypatch.setattr("megpode_ppl.infer.joint.gradient._keeps_up", lambda *_: True)
        blind = gradient(problem, *found, no_adjoint(adjoint), np.inf, following=False)
        differences = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(flat))]
    assert_allclose(np.r_[slope.hypers, slope.shared], differences, atol=1e-4, rtol=1e-5)
    # The modes' response is no small part of it.
    assert np.abs(np.r_[blind.hypers, blind.shared] - differences).max() > 0.1


def test_a_scale_that_is_far_too_small_still_moves(somewhere):
    problem, found, adjoint = somewhere
    with working():
        slope = gradient(problem, *found, adjoint, 1e-9)
    steep = slope._replace(
        hypers=1e5 * slope.hypers, whitened=1e5 * slope.whitened, scores=1e10 * slope.scores
    )
    step = newton_step(problem, steep, no_memory(len(slope.whitened)))[: len(slope.hypers)]
    assert np.abs(step).max() > 0.1


def test_a_step_has_the_slope_that_it_promises(somewhere):
    """The shared block follows the hyperparameters, and their gradient must allow for that."""
    problem, (here, _), adjoint = somewhere
    with working():
        iterate = steps.begin(problem, here.position, here.subjects, adjoint)
        up, down = (steps.attempt(problem, iterate, share)[0].value for share in (1e-4, -1e-4))
    assert (up - down) / 2e-4 == pytest.approx(2 * iterate.promise, rel=1e-3)


def test_no_accepted_step_lowers_it_and_the_ascent_ends_where_it_is_flat(somewhere):
    problem, (here, _), adjoint = somewhere
    with working():
        iterate, values = steps.begin(problem, here.position, here.subjects, adjoint), []
        while not (steps.has_converged(problem, iterate) or iterate.stalled):
            iterate = steps.step_once(problem, iterate)
            values.append(iterate.here.value)
        again = objective(problem, iterate.here.position, iterate.here.subjects, 1e-10)[0]
        fresh = steps.begin(problem, again.position, again.subjects, no_adjoint(adjoint))
    assert not iterate.stalled and len(values) > 5 and (np.diff(values) >= 0).all()
    assert again.value == pytest.approx(values[-1], abs=1e-3) and again.value > here.value + 1
    assert fresh.promise < 0.05

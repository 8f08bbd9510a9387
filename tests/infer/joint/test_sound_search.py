"""Paths are solutions at every step, failures are refused steps, and accuracy is checked."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special
from truths import fit

import megpode_ppl as mp
from megpode_ppl.infer.engine import paths
from megpode_ppl.infer.engine.runtime import working
from megpode_ppl.infer.joint import warm_start
from megpode_ppl.infer.joint.method import Joint
from megpode_ppl.infer.joint.objective import objective
from megpode_ppl.infer.joint.review import COARSE
from megpode_ppl.infer.joint.settings import SETTINGS

RATES, TIMES = np.array([0.1, 0.13, 0.15, 0.17, 0.19]), np.arange(1.0, 6)


def exploding():
    """dx/dt = k x^2 from 1, which escapes at time 1 / k: soon after the last subject's samples."""
    y = 1 / (1 - np.outer(RATES, TIMES)) * np.random.default_rng(0).lognormal(0, 0.02, (5, 5))
    rows = {"id": np.repeat(range(5), 5), "time": np.tile(TIMES, 5), "y": y.ravel()}
    return mp.read_data(pd.DataFrame(rows))


def one_state(rate, guess, initial, error="lognormal"):
    def model(data):
        params, states = (
            {"k": mp.random_effect("k", data, dist.LogNormal(np.log(guess), 1))},
            [mp.State("x", initial)],
        )
        field = mp.hierarchical_field(
            "f", data, states=states, mean=rate, params=params, shared=None, local=None
        )
        path = mp.iwp_trajectory("x", data, states=states, doses="x", start_time=0)
        mp.observe("y", mp.collocation("ode", path, field), data, output=[[1]], error=error)

    return model


def square(x, p):
    return p.k * x**2


@pytest.mark.parametrize("guess", [0.05, 0.5], ids=["below", "where every path escapes"])
def test_steps_on_which_a_path_escapes_are_refused(guess):
    fitted = fit(exploding(), one_state(square, guess, 1.0))
    assert fitted.converged and not fitted.warnings
    np.testing.assert_allclose(fitted.subject_parameters()["estimate"], RATES, rtol=0.02)


def test_the_first_steps_raise_their_objective_and_end_on_solutions():
    problem = (
        mp.CoordinateAscent(one_state(square, 0.03, 1.0)).init(0, exploding()).progress.problem
    )
    values = []
    with working():
        start = warm_start.start_at(problem, problem.hypers.start, problem.parameters.start)[:2]
        for steps in range(4):
            grown, here = warm_start.gauss_newton(problem, *start, 0.01, 0.01, steps)
            rate = np.exp(here.position.parameters + here.subjects.local)[grown.grid["subject"], 0]
            scaling = grown.study.scaling
            time = scaling.origin + scaling.time_unit * grown.grid["time"]
            ratio = here.subjects.path[:, 0] * (1 - rate * time)
            np.testing.assert_allclose(ratio, ratio[0], rtol=2e-3)
            values.append(here.value)
    assert (np.diff(values) > 0).all()


def test_a_subject_that_escapes_does_not_stop_the_others():
    fitted = fit(exploding(), one_state(square, 0.05, 1.0))
    problem = replace(fitted.posterior.problem, searched=True)
    point = fitted.posterior.linearisation.point
    with working():
        position, subjects = warm_start.start_at(problem, *point[:2])[:2]
        subjects.units[2], subjects.local[2] = 3.0, 3 * np.exp(point.hypers[0])
        here = objective(problem, position, subjects, 1e-3)[0]
    assert here.log_likelihood == pytest.approx(fitted.log_likelihood, abs=0.05)


def test_a_solver_that_is_too_loose_is_tightened_or_reported(monkeypatch):
    def rippling(x, p):
        """The ripple comes to nothing by each sample, but is too quick for the first grid."""
        return square(x, p) * (1 + 2 * jnp.cos(20 * np.pi * p.t))

    data, model = exploding(), one_state(rippling, 0.05, 1.0)
    right = fit(data, model)
    monkeypatch.setattr(paths, "_TOLERANCE", 0.3)
    loose = SETTINGS._replace(grid_tolerance=3.0, grid_shift=300.0, tightenings=6)
    for module in ("method", "refinement"):
        monkeypatch.setattr(f"megpode_ppl.infer.joint.{module}.SETTINGS", loose)
    unchecked = fit(data, model, method=Joint(trial=True))
    assert abs(unchecked.log_likelihood - right.log_likelihood) > 0.5
    assert fit(data, model).log_likelihood == pytest.approx(right.log_likelihood, abs=0.25)
    monkeypatch.setattr("megpode_ppl.infer.joint.method.SETTINGS", loose._replace(tightenings=0))
    with pytest.warns(mp.FitWarning):
        stopped = fit(data, model)
    assert not stopped.converged and COARSE in stopped.warnings


def test_a_guess_that_could_never_clear_the_doses_finds_the_steady_state():
    """dx/dt = -k x / (20 + x), which Lambert's function solves. 100 units come every 12 hours."""

    def after(x, k, time):
        return 20 * special.lambertw(x / 20 * np.exp((x - k * time) / 20)).real

    rng, rates, rows = np.random.default_rng(0), [11.0, 12.0, 13.0, 14.0], []
    for subject, k in enumerate(rates):
        peak = optimize.brentq(lambda x, k=k: after(x, k, 12) + 100 - x, 100, 500)
        rows.append({"ID": subject, "TIME": 0, "AMT": 100, "SS": 1, "II": 12})
        for time in (1, 4, 8, 11.5):
            value = after(peak, k, time) * rng.lognormal(0, 0.02)
            rows.append({"ID": subject, "TIME": time, "DV": value})
    model = one_state(lambda x, p: -p.k * x / (20 + jnp.abs(x)), 4.0, 0.0)
    fitted = fit(mp.read_data(pd.DataFrame(rows)), model)
    assert fitted.converged
    np.testing.assert_allclose(fitted.subject_parameters()["estimate"], rates, rtol=0.02)

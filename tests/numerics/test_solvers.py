"""The collocation step has its order, and the adaptive solver agrees with SciPy's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from megpode_ppl.numerics import kalman, solver
from megpode_ppl.numerics.collocation import hermite_simpson
from megpode_ppl.numerics.schedule import Schedule
from megpode_ppl.numerics.system import Coefficients, System, Term

START, NODES = np.array([1.5, 0.2]), 33


def forced(x, t, damping=0.8, pull=-1.0, xp=jnp):
    return xp.array([x[1], damping * (1 - x[0] ** 2) * x[1] + pull * x[0] + xp.sin(2 * t)])


def by_scipy(times, start=START):
    span, close = (times[0], times[-1]), {"rtol": 1e-12, "atol": 1e-12}
    return (
        solve_ivp(
            lambda t, x: forced(x, t, xp=np), span, start, "DOP853", dense_output=True, **close
        )
        .sol(times)
        .T
    )


@jax.jit
def newton(times, values):
    """The collocation path, and its slopes in (damping, first state, weight of the pull)."""
    system = System(
        mean=lambda x, params, at: forced(x, at.time, params[0], 0.0),
        terms=(Term(lambda x, at: x[:1], (1,), 1),),
        start=lambda params: jnp.array([params[1], START[1]]),
        restart_sd=np.zeros(2),
        **dict.fromkeys(["dosing", "output", "noises", "diffusion", "slack", "prior"]),
        positive_floor=np.full(2, -np.inf),
    )
    schedule = Schedule(**dict.fromkeys(Schedule._fields))._replace(
        time=times, first=np.arange(NODES) == 0, inputs=np.zeros((NODES, 0))
    )

    def once(path, _):
        own = Coefficients(values[:2], values[2:])
        columns = kalman.recur(*hermite_simpson(system, own, schedule, path)[:2])
        return path + columns[..., -1], columns[..., :-1]

    path, slopes = jax.lax.scan(once, jnp.tile(START, (NODES, 1)), length=12)
    return path, slopes[-1]


VALUES = np.array([0.8, START[0], -1.0])


def test_collocation_is_of_fourth_order(x64):
    errors = []
    for steps in (8, 16, 32):
        times = 2 * np.minimum(np.arange(NODES) / steps, 1)
        errors.append(np.abs(newton(times, VALUES)[0] - by_scipy(times)).max())
    assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)


def test_collocation_columns_are_the_paths_derivatives(x64):
    times = np.linspace(0, 2, NODES) ** 2 / 2
    for index, step in enumerate(1e-6 * np.eye(3)):
        up, down = (newton(times, VALUES + s)[0] for s in (step, -step))
        assert_allclose(newton(times, VALUES)[1][..., index], (up - down) / 2e-6, atol=1e-8)


@partial(jax.jit, static_argnums=(0, 1))
def _advance(stiff, rate, start, end, length, tolerance=1e-7):
    begin = solver.Solve(start, jnp.ones(()), jnp.array(False))
    return solver.advance(rate, begin, end, length, tolerance, stiff=stiff)


@pytest.fixture(params=[False, True], ids=["explicit", "stiff"])
def advance(request):
    return partial(_advance, request.param)


def test_a_rate_a_million_times_faster_than_the_step_is_followed(x64):
    matrix = np.array([[-1e6, 0.3], [1e6, -0.8]])
    solve = _advance(True, lambda x, t: matrix @ x, START, 3.0, 3.0, 1e-5)
    assert not solve.failed
    assert_allclose(solve.state, expm(3 * matrix) @ START, atol=1e-5)


@pytest.mark.parametrize("length", [4.0, -0.7, 1e-9, 0.0])
def test_advance_agrees_with_scipy(x64, advance, length):
    solve = advance(forced, START, 1.0 + length, length)
    assert not solve.failed
    assert_allclose(solve.state, by_scipy([1.0, 1.0 + length])[-1], atol=2e-6)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    "rate",
    [lambda x, t: x**2, lambda x, t: jnp.exp(50 * x), lambda x, t: jnp.log(x) - 1],
    ids=["escapes", "overflows", "leaves its domain"],
)
def test_a_blow_up_is_flagged_and_finite(advance, rate, double):
    with jax.enable_x64(double):
        solve = jax.device_get(advance(rate, jnp.array([1.5, 0.2]), 5.0, 5.0, 1e-4))
    assert solve.failed
    assert np.isfinite(solve.state).all()

"""The collocation rule and the solvers have their orders, and agree with SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from megpode_ppl.native.degree import affine_entries
from megpode_ppl.numerics import kalman, solver
from megpode_ppl.numerics.measurement import columns
from megpode_ppl.numerics.schedule import Schedule
from megpode_ppl.numerics.steps import linearised_steps
from megpode_ppl.numerics.system import Coefficients, System, Term

START, NODES = np.array([1.5, 0.2]), 33


def forced(x, t, damping=0.8, pull=-1.0, xp=jnp):
    return xp.array([x[1], damping * (1 - x[0] ** 2) * x[1] + pull * x[0] + xp.sin(2 * t)])


def by_scipy(
    times, rate=lambda x, t: forced(x, t, xp=np), start=START, method="DOP853", atol=1e-12
):
    options = {"dense_output": True, "rtol": 1e-11, "atol": atol}
    return solve_ivp(lambda t, x: rate(x, t), times[[0, -1]], start, method, **options).sol(times).T


def chain(mean, terms, own, times, path, **flags):
    system = System(
        mean=mean,
        terms=terms,
        start=lambda params: jnp.array([params[1], START[1]]),
        restart_sd=np.zeros(2),
        **dict.fromkeys(["dosing", "output", "noises", "diffusion", "slack", "prior"]),
        positive_floor=np.full(2, -np.inf),
        **flags,
    )
    schedule = Schedule(**dict.fromkeys(Schedule._fields))._replace(
        time=times, first=np.arange(len(times)) == 0, inputs=np.zeros((len(times), 0))
    )
    steps = linearised_steps(system, own, schedule, path)
    return kalman.recur(steps.transition, columns(steps.params, steps.weights, steps.defect))


@jax.jit
def newton(times, values):
    """The collocation path, and its slopes in (damping, first state, weight of the pull)."""

    def mean(x, params, at):
        return forced(x, at.time, params[0], 0.0)

    def once(path, _):
        terms, own = (Term(lambda x, at: x[:1], (1,), 1),), Coefficients(values[:2], values[2:])
        found = chain(mean, terms, own, times, path)
        return path + found[..., -1], found[..., :-1]

    path, slopes = jax.lax.scan(once, jnp.tile(START, (NODES, 1)), length=12)
    return path, slopes[-1]


VALUES = np.array([0.8, START[0], -1.0])


def test_collocation_and_its_derivatives_are_of_fourth_order(x64):
    def truth(times, values):
        rate = partial(forced, damping=values[0], pull=values[2], xp=np)
        return by_scipy(times, rate, [values[1], START[1]])

    errors = []
    for steps in (16, 32):
        times = 2 * np.minimum(np.arange(NODES) / steps, 1)
        nudged = [truth(times, VALUES + s) - truth(times, VALUES - s) for s in 1e-4 * np.eye(3)]
        path, slopes = newton(times, VALUES)
        misses = (path - truth(times, VALUES), slopes - np.stack(nudged, -1) / 2e-4)
        errors.append([np.abs(miss).max() for miss in misses])
    assert_allclose(-np.diff(np.log2(errors), axis=0), 4, atol=0.3)


def exchange(x, params, at):
    return jnp.array([-params[0] * x[0] + 0.3 * x[1], params[0] * x[0] - 0.8 * x[1] + 0.1])


def exchanged(fast, start, time):
    matrix = np.array([[-fast, 0.3, 0], [fast, -0.8, 0.1], [0, 0, 0]])
    return (expm(time * matrix) @ [start, START[1], 1])[:2]


def test_collocation_damps_a_rate_a_million_times_faster_than_its_step(x64):
    times, own = np.linspace(0, 3, 7), Coefficients(np.array([1e6, START[0]]), np.zeros(0))
    path = chain(exchange, (), own, times, jnp.zeros((7, 2)))[..., -1]
    assert_allclose(path, [exchanged(1e6, START[0], t) for t in times], atol=1e-4)


@pytest.mark.parametrize("fast", [0.01, 2.0, 1e4])
def test_a_linear_system_and_its_derivatives_are_exact_on_any_grid(x64, fast):
    times, values = np.array([0.0, 0.1, 7.0]), np.array([fast, START[0]])
    own = Coefficients(values, np.zeros(0))
    path = np.array([exchanged(*values, t) for t in times])
    found = chain(exchange, (), own, times, jnp.asarray(path), linear=True)
    assert_allclose(found[..., -1], 0, atol=1e-9)
    for index, step in enumerate(1e-4 * np.diag(values)):
        rise = exchanged(*(values + step), 7.0) - exchanged(*(values - step), 7.0)
        assert_allclose(found[-1, :, index] * 2 * step[index], rise, atol=1e-10)


_exact_step = jax.jit(solver.exact_step)


@given(st.integers(0, 10_000))
def test_the_exact_step_is_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    flows = 10 ** rng.uniform(-3, 3, (3, 3))
    matrix = flows - np.diag(flows.sum(0) + 10 ** rng.uniform(-3, 1, 3))
    inflow, length = rng.normal(size=3), rng.uniform(0, 5)
    truth = expm(length * np.block([[matrix, inflow[:, None]], [np.zeros(4)]]))[:3]
    with jax.enable_x64(True):
        assert_allclose(np.column_stack(_exact_step(matrix, inflow, length)), truth, atol=2e-9)


@pytest.mark.parametrize(
    ("rate", "affine"),
    [
        (lambda x, k, t: -k / jnp.exp(k) * x[0] + jnp.where(k > 1, x[1], 2.0), True),
        (lambda x, k, t: (jnp.array([[k, 1.0]]) @ x).sum() + k**0.75, True),
        (lambda x, k, t: x[0] * x[1], False),
        (lambda x, k, t: k / x[0], False),
        (lambda x, k, t: jnp.where(x[0] > 1, k, 0.0), False),
        (lambda x, k, t: jnp.maximum(x[0], 0), False),
        (lambda x, k, t: x[0] + (t > 3), False),
        (lambda x, k, t: jax.lax.fori_loop(0, 9, lambda _, y: y * x[0], 1.0), False),
        (lambda x, k, t: jax.scipy.special.gammainc(k, x[0]), False),
    ],
)
def test_a_linear_rate_is_told_from_its_operations(rate, affine):
    traced = jax.make_jaxpr(rate)(jnp.zeros(2), 1.0, 1.0)
    assert affine_entries(traced, [1, 0, np.inf]) == affine


def test_a_rosenbrock_step_and_its_middle_have_their_orders(x64):
    errors = []
    for h in (0.02, 0.01):
        end, _, middle = solver.rosenbrock(forced, jnp.asarray(START), 1.0, h, 0.5)
        truth = by_scipy(1 + h * np.array([0, 0.5, 1]), atol=1e-15)
        errors.append([np.abs(middle - truth[1]).max(), np.abs(end - truth[2]).max()])
    assert_allclose(-np.diff(np.log2(errors), axis=0), [[4, 5]], atol=0.3)


@partial(jax.jit, static_argnums=0)
def advance(rate, start, end, length, tolerance=1e-7, deep=False):
    accuracy = solver.Accuracy(tolerance, 1e-6, 1e6, deep)
    return solver.advance(rate, solver.begun(start), end, length, accuracy)


def test_robertsons_stiff_reactions_are_followed_in_every_species(x64):
    def rate(x, t, xp=jnp):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return xp.array([-slow, slow - fast, fast])

    start = np.array([1.0, 0, 0])
    solve = advance(rate, start, 1e5, 1e5, 1e-5)
    truth = by_scipy(np.array([0, 5e4, 1e5]), partial(rate, xp=np), start, "LSODA", 1e-18)
    assert not solve.failed
    assert_allclose([solve.halfway, solve.state], truth[1:], rtol=1e-4)


def test_a_state_that_falls_by_twenty_decades_comes_back_right(x64):
    def rate(x, t):
        return -23 * jnp.sin(t) * x

    solve = solver.begun(jnp.ones(1))
    onward = jax.jit(partial(solver.advance, rate, accuracy=solver.Accuracy(1e-5, 1e-6, 1e6, True)))
    for end in np.linspace(0, 2 * np.pi, 25)[1:]:
        solve = onward(solve, end, np.pi / 12)
    assert solve.state == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("length", [4.0, -0.7, 1e-9, 0.0])
def test_advance_agrees_with_scipy(x64, length):
    solve = advance(forced, START, 1.0 + length, length)
    assert not solve.failed
    truth = by_scipy(1.0 + length * np.array([0, 0.5, 1]))
    assert_allclose([solve.halfway, solve.state], truth[1:], atol=2e-6)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    "rate",
    [lambda x, t: x**2, lambda x, t: jnp.exp(50 * x), lambda x, t: jnp.log(x) - 1],
    ids=["escapes", "overflows", "leaves its domain"],
)
def test_a_blow_up_is_flagged_and_finite(rate, double):
    with jax.enable_x64(double):
        solve = jax.device_get(advance(rate, jnp.array([1.5, 0.2]), 5.0, 5.0, 1e-4))
    assert solve.failed
    assert np.isfinite(solve.state).all()

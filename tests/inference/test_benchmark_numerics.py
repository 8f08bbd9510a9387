"""The baselines' shortcuts against the plain computations that they stand for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from inference.benchmark.baselines import chebyshev, gp_ode, me_node, networks, solvers
from inference.benchmark.tasks import Case, as_samples, new_subjects, training_study


def assert_same_value_and_gradient(ours, plain, *arguments, tolerance):
    found, expected = (
        jax.jit(jax.value_and_grad(lambda given, f=f: jnp.sin(f(*given)).sum()))(arguments)
        for f in (ours, plain)
    )
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance), found, expected
    )


def test_the_network_flow_has_the_gradient_of_plain_rk4():
    network = networks.xavier(np.random.default_rng(0), (2, 8, 8, 2))
    steps = np.array([0.3, 0.0, 0.1, 0.5], dtype=np.float32)
    assert_same_value_and_gradient(
        lambda net, start: networks.flow(jnp.tanh, net, start, steps),
        lambda net, start: solvers.solve(partial(networks.apply, jnp.tanh, net), start, steps),
        network,
        np.array([1.0, -0.5]),
        tolerance=1e-5,
    )


@pytest.mark.parametrize("states", [2, 3])
def test_the_chebyshev_series_has_the_value_and_gradient_of_its_field(states):
    random, box = np.random.default_rng(0), (np.full(states, -1.0), np.arange(1.0, states + 1))
    assert_same_value_and_gradient(
        lambda mix, x: chebyshev.interpolant(lambda at: jnp.sin(mix @ at), *box, 9)(x),
        lambda mix, x: jnp.sin(mix @ x),
        random.uniform(-0.6, 0.6, (states, states)),
        random.uniform(-1, 1, (states, 7)),
        tolerance=1e-3,
    )


def test_gp_draws_from_a_whitened_standard_normal_have_the_rbf_covariance():
    inducing = np.random.default_rng(0).uniform(-3, 3, (16, 2))
    root, lengthscale = np.tile(np.eye(16), (2, 1, 1)), np.array([[1.0, 0.5], [0.7, 0.7]])
    process = gp_ode.Process(inducing, np.log(lengthscale), np.zeros(2), np.zeros((2, 16)), root)
    points, keys = np.array([[0, 0.5, 5], [0, 0.5, 0]]), jax.random.split(jax.random.key(0), 2000)
    draws = jax.jit(jax.vmap(lambda key: gp_ode.draw_field(process, key)(points)))(keys)
    scaled = points.T / lengthscale[0]
    expected = np.exp(-np.sum((scaled[:, None] - scaled) ** 2, axis=-1) / 2)
    np.testing.assert_allclose(np.cov(draws[:, 0].T), expected, atol=0.1)


def test_one_rescaled_solve_serves_every_draw_of_the_mixed_effect():
    parameters = me_node.initial(np.random.default_rng(0), 2)
    start, effects, times = np.linspace(-1, 1, 13), np.array([0.7, 1.3]), np.array([0.1, 3.3, 8.0])
    found = jax.jit(me_node.decoded, static_argnums=4)(parameters, start, effects, times, 20)
    for effect, path in zip(effects, found, strict=True):
        exact = solve_ivp(
            lambda _, z, w=effect: w * networks.apply(np.tanh, parameters.field, z),
            (0, 8),
            start,
            t_eval=times,
            rtol=1e-8,
        )
        np.testing.assert_allclose(path, exact.y.T @ parameters.decoder[0].weight, atol=1e-4)


def test_a_grid_splits_its_longest_steps_and_finds_unsorted_times():
    grid = solvers.make_grid(np.array([[1.0, 8.0, 2.0, 2.0]]), extra=2)
    assert grid.steps.tolist() == [[1, 0, 2, 2, 2]]
    assert grid.nodes.tolist() == [[0, 5, 1, 2]]


def test_no_task_shows_a_method_its_targets():
    gap, new = training_study(Case("", "lv", "gap")), new_subjects(Case("", "lv"))
    assert not gap.table["time"].between(gap.times[0], gap.times[-1]).any()
    assert new.table["time"].max() < new.times[0]
    assert len(new.truth) == new.table["id"].nunique()


def test_hidden_cells_are_masked_and_filled():
    study = training_study(Case("", "sir", observed=0.5))
    samples = as_samples(study)
    cells = study.table[list(study.states)].to_numpy()
    np.testing.assert_array_equal(samples.values[samples.seen], cells[~np.isnan(cells)])
    assert samples.seen.sum() == pytest.approx(900, abs=70)
    assert np.isfinite(samples.values).all()

"""The statements of the paper's theory appendix, in its order, as numerical tests."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from diagnostics import straight_lines as truth
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from megpode_ppl import diagnostics
from megpode_ppl.infer.engine.posterior import Random
from megpode_ppl.infer.mean_field import regression, smoothing
from megpode_ppl.model.program import split
from megpode_ppl.numerics.blocks import Rows
from megpode_ppl.predict import fields

TIMES = np.linspace(0, 9, 24)
SUBJECTS, ROWS, SHARED, LOCAL, PRECISION = 4, 9, 5, 3, 2.5


def mean_rate(fit, subject):
    """Two mirrored draws average to the posterior mean, as the field is linear in its weights."""
    return lambda _, x: fit.field([x], subject, draws=2)["mean"].values[0]


@pytest.fixture(scope="module")
def published_split(mean_field):
    start = mean_field.data.observations.time.min()
    return diagnostics.variance_decomposition(mean_field, np.linspace(start, 3, 24))


@pytest.mark.slow
def test_the_posterior_mean_field_is_smooth_and_has_one_solution(mean_field, published_split):
    own = published_split.isel(subject=0)
    rate, times, path = (
        mean_rate(mean_field, own["subject"].item()),
        own["time"],
        own["path"].values,
    )
    coarse, fine = ((rate(0, path[5] + h) - rate(0, path[5] - h)) / h for h in (1e-3, 1e-5))
    assert_allclose(coarse, fine, rtol=1e-3)
    solved = integrate.solve_ivp(rate, times[[0, -1]].values, path[0], t_eval=times, rtol=1e-5)
    assert_allclose(solved.y.T, path, atol=5e-3)


def test_the_deviation_bound_has_its_limit_for_a_constant_field(lines):
    table, exact = diagnostics.deviation_bound(lines), truth.exact(lines.data)
    rows = [lines.data.subjects.index(label) for label in table["subject"]]
    start, slope = ((exact.subjects - exact.mean)[rows] / lines.data.observations.value.std()).T
    assert_allclose(table["lipschitz"], 0, atol=1e-12)
    assert_allclose(table["deviation"], abs(start + slope * table["time"]), atol=3e-4)
    assert_allclose(table["bound"], abs(start) + abs(slope) * table["time"], atol=3e-4)


@pytest.mark.slow
def test_the_local_field_bounds_the_deviation_from_the_population(joint):
    table = diagnostics.deviation_bound(joint)
    for _, own in table.groupby("subject"):
        time, slope = own["time"] - own["time"].iloc[0], own["lipschitz"].iloc[0]
        crude = np.exp(slope * time) * own["deviation"].iloc[0]
        crude += own["local_field"].max() * np.expm1(slope * time) / slope
        assert (own["deviation"] <= own["bound"] * (1 + 1e-9)).all()
        assert (own["bound"] <= crude * (1 + 1e-9)).all()
        assert own["deviation"].max() > own["deviation"].iloc[0]


@pytest.mark.slow
def test_prior_covariance_is_shared_across_subjects_and_local_within_one(joint):
    problem, posterior, count = joint.posterior.problem, joint.posterior, 20_000
    rng, points = np.random.default_rng(0), np.array([[1.0, 1.0], [1.6, 0.6]])
    population = posterior.population(Random(0, count))
    population = population._replace(shared=rng.standard_normal(population.shared.shape))
    local = rng.standard_normal((2, count, len(posterior.local_sd)))
    where = jax.tree.map(lambda x: np.stack([x, x]), fields.as_points(problem, points, None))
    pair = problem.study.take(np.arange(2))
    drawn = np.asarray(fields.rates(problem.program, pair, population, local, *where))[:, :, 0]
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(-1) / (2 * 1.5**2))
    within = np.kron(kernel, np.eye(2))
    ours, theirs = drawn.reshape(2, count, -1)
    assert_allclose(ours.T @ theirs / count, 1.5**2 * within, atol=0.08)
    assert_allclose(np.cov((ours - theirs).T) / 2, 0.15**2 * within, atol=0.001)
    correlation = diagnostics.cross_subject_correlation(joint, points)["correlation"]
    assert_allclose(1 - correlation, 0.15**2 / (1.5**2 + 0.15**2), rtol=0.02)


@pytest.mark.slow
def test_factorised_field_variance_is_two_quadratic_forms(mean_field, published_split):
    posterior, own = mean_field.posterior, published_split.isel(subject=2)
    problem, centre = posterior.problem, posterior.population(Random(0, 2))
    where = jax.tree.map(lambda x: x[None], fields.as_points(problem, own["path"].values, None))
    shared, local = len(posterior.shared.mean), len(posterior.local_sd)
    units = np.eye(shared + local)
    population = centre._replace(parameters=units[:, :0], shared=units[:, :shared])
    one = problem.study.take(np.array([2]))
    features = fields.rates(problem.program, one, population, units[None, :, shared:], *where)
    features = np.moveaxis(np.asarray(features)[0, :, 0], 0, -1)
    forms = (
        features[..., :shared] @ posterior.shared.root,
        features[..., shared:] @ posterior.local.root[2],
    )
    assert_allclose(own["field_population"], (forms[0] ** 2).sum(-1), rtol=1e-4)
    assert_allclose(own["field_local"], (forms[1] ** 2).sum(-1), rtol=1e-4)


@pytest.mark.slow
def test_trajectory_variance_obeys_the_law_of_total_variance(mean_field, published_split):
    """Against plain draws of the weights and the start, solved here by the midpoint rule.

    Over a longer time a few draws stray so far that neither variance could be estimated.
    """
    posterior, problem, times = (
        mean_field.posterior,
        mean_field.posterior.problem,
        published_split.time[:12],
    )
    chunk, random = problem.chunks[0], Random(7, 256 * 8, paired=False)
    own, population = posterior.individuals(chunk, random), posterior.population(random)
    scale = problem.study.scaling.outputs.sd

    def solve(program, study, population, local, start):
        def one(shared, local, x):
            run = program.run(study, population.hypers, population.parameters[0], shared, local)
            context = fields.Context(np.zeros(()), np.zeros(0))
            h = float(np.ptp(times.values) / problem.study.scaling.time_unit / 100)

            def step(_, x):
                middle = x + h / 2 * run.system.drift(x, run.coefficients, context)
                return x + h * run.system.drift(middle, run.coefficients, context)

            return jax.lax.fori_loop(0, 100, step, x)

        return jax.vmap(one)(population.shared, local, start)

    one = problem.study.take(chunk.subjects[:1])
    with jax.enable_x64(True):
        given = (one, population, own.local[0], own.path[0, :, 0])
        ends = jax.jit(solve, static_argnums=0)(problem.program, *given)
    nested = diagnostics.variance_decomposition(mean_field, times, method="exact", draws=1024)
    last = nested.isel(subject=chunk.subjects[0], time=-1)
    total = (np.asarray(ends) * scale).var(0)
    assert_allclose(last["trajectory_population"] + last["trajectory_local"], total, rtol=0.2)
    assert (last["trajectory_population"] > 0).all()


@pytest.fixture
def pseudo_data(x64):
    rng = np.random.default_rng(1)
    shapes = ((SHARED,), (LOCAL,), ())
    return Rows(*(rng.normal(size=(SUBJECTS, ROWS, *shape)) for shape in shapes))


def ridge(rows):
    """The Hessian and the minimiser of the stacked weighted ridge objective."""
    design = np.hstack([rows.shared.reshape(-1, SHARED), linalg.block_diag(*rows.local)])
    prior = np.append(np.ones(SHARED), np.full(SUBJECTS * LOCAL, PRECISION))
    stacked = np.vstack([design, np.diag(prior**0.5)])
    target = np.append(-rows.residual.ravel(), 0 * prior)
    return stacked.T @ stacked, np.linalg.lstsq(stacked, target)[0]


def update_local(rows, shared):
    return regression.moments(regression.local_update(rows, shared, np.full(LOCAL, PRECISION)))


def update_shared(rows, local, count=SUBJECTS):
    added = regression.shared_update(
        regression.plain, *jax.tree.map(lambda x: x[:count], (rows, local))
    )
    precision = np.eye(SHARED) + np.asarray(added.precision)
    return precision, np.linalg.solve(precision, added.information_vector)


def ascend(rows, shared):
    for _ in range(60):
        local = update_local(rows, shared)
        added = regression.shared_update(regression.plain, rows, local)
        shared = np.linalg.solve(
            np.eye(SHARED) + np.asarray(added.precision), added.information_vector
        )
    return np.append(shared, update_local(rows, shared).mean)


def test_the_field_update_solves_a_weighted_mixed_ridge_regression(pseudo_data):
    assert_allclose(ascend(pseudo_data, np.zeros(SHARED)), ridge(pseudo_data)[1], atol=1e-8)


def test_the_optimum_is_unique_even_if_shared_and_local_features_coincide(pseudo_data):
    rows = pseudo_data._replace(local=0.3 * pseudo_data.shared[..., :LOCAL])
    hessian, best = ridge(rows)
    assert np.linalg.eigvalsh(hessian).min() >= 1 - 1e-9
    for start in (-50.0, 50.0):
        assert_allclose(ascend(rows, np.full(SHARED, start)), best, atol=1e-8)


def test_natural_parameter_updates_are_the_blocks_normal_equations(pseudo_data):
    (hessian, best), shared = ridge(pseudo_data), np.arange(SHARED, dtype=float)
    local = update_local(pseudo_data, shared)
    assert_allclose((hessian @ (np.append(shared, local.mean) - best))[SHARED:], 0, atol=1e-9)
    precision, shared = update_shared(pseudo_data, local)
    assert_allclose((hessian @ (np.append(shared, local.mean) - best))[:SHARED], 0, atol=1e-9)
    assert_allclose(precision, hessian[:SHARED, :SHARED])


def test_the_local_update_shrinks_each_singular_direction(pseudo_data):
    shared = np.arange(SHARED, dtype=float)
    target = -(pseudo_data.residual + pseudo_data.shared @ shared)[0]
    left, values, _ = np.linalg.svd(pseudo_data.local[0], full_matrices=False)
    fitted = pseudo_data.local[0] @ np.asarray(update_local(pseudo_data, shared).mean[0])
    assert_allclose(fitted, left @ (values**2 / (PRECISION + values**2) * (left.T @ target)))


@pytest.mark.slow
def test_reported_shrinkage_factors_are_those_of_the_weighted_design(mean_field):
    posterior, problem = mean_field.posterior, mean_field.posterior.problem
    chunk, at = problem.chunks[0], posterior.linearisation.of(problem.chunks[0])
    rows, _ = smoothing.pseudo_data(problem.program, chunk, at, posterior.smooth(chunk))
    design, subject = np.asarray(rows.local)[0], chunk.subjects[0]
    root = posterior.local.root.copy()
    root[subject] = np.linalg.cholesky(
        np.linalg.inv(np.diag(posterior.local_sd**-2) + design.T @ design)
    )
    undamped = replace(posterior, local=posterior.local._replace(root=root))
    fit = replace(mean_field, posterior=undamped)
    by_state = split(problem.program.layout.local, design)["f.local"].reshape(len(design), 2, -1)
    values = np.linalg.svd(by_state.swapaxes(0, 1), compute_uv=False)
    expected = values**2 / (posterior.precision + values**2)
    assert_allclose(diagnostics.shrinkage_factors(fit)[subject], expected, atol=1e-8)
    assert_allclose(diagnostics.local_dof(fit)[subject], expected.sum(1))


def test_each_subject_adds_shared_precision(pseudo_data):
    local = update_local(pseudo_data, np.zeros(SHARED))
    covariances = [
        np.linalg.inv(update_shared(pseudo_data, local, n + 1)[0]) for n in range(SUBJECTS)
    ]
    assert np.linalg.eigvalsh(-np.diff(covariances, axis=0)).min() > 0


def test_more_subjects_shrink_the_populations_part_of_a_trajectory(lines):
    fewer = truth.fit(lines.data.select(lines.data.subjects[:12]))
    before, after = (
        diagnostics.variance_decomposition(fit, TIMES).isel(subject=0) for fit in (fewer, lines)
    )
    assert (after["trajectory_population"] < 0.6 * before["trajectory_population"]).all()
    assert_allclose(after["trajectory_local"], before["trajectory_local"], rtol=1e-4)

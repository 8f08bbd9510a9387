"""The linearised model, solved exactly: the compiled heart of the `joint` method.

`condense` turns each subject of a chunk into rows in the shared and local effects, and eliminates
the local ones. `solve_shared` adds the chunks' small sums to the prior. `respond` substitutes the
solution back, and `gradient` differentiates the marginal likelihood in the hyperparameters,
and in the nudge that gives the log-determinant gradient.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import linalg

from ...design.study import Study
from ...numerics import blocks, kalman
from ...numerics.collocation import Linearised, linearise
from ...numerics.system import Coefficients, Record, System, restore
from . import logdet
from .chunks import Batch
from .problem import Gaussian, Linearisation, Problem, over_subjects
from .program import CentredEffects, Move, Point, Program, size
from .runtime import compiled

# Of a prior, in its own sds: where it is locally flat, the Gaussian must still not be far wider.
_LEAST_PRECISION = 0.5


class Condensed(NamedTuple):
    """A chunk at one linearisation. `pullback` is the derivative of `rows` and the constants."""

    rows: blocks.Rows
    eliminated: blocks.Eliminated
    pullback: Any
    schur: Float[Array, "shared+1 shared+1"]
    constant: Array
    linearised: Any = None
    gains: Any = None


class Gradient(NamedTuple):
    hypers: Float[Array, "hyper"]
    logdet_slope: Float[Array, "subject slope"]


def condensed(rows: blocks.Rows, constant: Array, weight: Array, pullback: Any) -> Condensed:
    eliminated = blocks.eliminate(rows)
    total = weight @ (constant - eliminated.log_determinant / 2)
    return Condensed(rows, eliminated, pullback, blocks.schur(rows, eliminated, weight), total)


def rows_in_effects(
    program: Program, study: Study, point: Point, local: Array, columns: Float[Array, "row column"]
) -> blocks.Rows:
    """Restate rows in a subject's coefficients as rows in the parameters and unit effects."""
    coefficients, pull = jax.vjp(
        lambda move: program.at(study, point, local, move).coefficients, program.still()
    )
    count = len(coefficients.params)
    (slope,) = jax.vmap(pull)(Coefficients(columns[:, :count], columns[:, count:-1]))
    shared = jnp.concatenate([slope.parameters, slope.shared], -1)
    return blocks.Rows(shared, slope.local, columns[:, -1] + slope.drop)


@jax.custom_vjp
def _compact(cells: Array, rows: Array, present: Array) -> Array:
    """The listed rows. They are distinct, so the transpose is a gather too, not a slow scatter."""
    return cells.at[rows].get(mode="fill", fill_value=0.0)


def _spread_back(present: Array, slope: Array) -> tuple[Array, None, None]:
    return jnp.where(present[:, None], slope[jnp.cumsum(present) - 1], 0.0), None, None


_compact.defvjp(lambda *args: (_compact(*args), args[2]), _spread_back)


def _data_rows(innovation: Array, record: Record) -> Array:
    """The innovations of the measured cells, and of the published model's collocation rows."""
    present, width = record.measured.present, innovation.shape[-1]
    cells, rest = (part.reshape(-1, width) for part in jnp.split(innovation, [present.shape[1]], 1))
    return jnp.concatenate([_compact(cells, record.rows, present.ravel()), rest])


def _annealed(program: Program, study: Study, system: System) -> NDArray:
    """States that the data hold in place, or that a GP drives. Any other would only wander."""
    driven = {index for term in system.terms for index in term.components}
    return np.array(
        [k in driven or s in study.outputs for k, s in enumerate(program.layout.states)]
    )


def innovations(
    program: Program, batch: Batch, at: Linearisation, annealing: Array, nudge: Array | None = None
) -> tuple[Float[Array, "subject row column"], Array, tuple[Linearised, kalman.Gains]]:
    """Each subject's whitened innovations, linear in its coefficients, and likelihood constant.

    `nudge` changes the coefficients in the model's derivatives alone.
    """

    def one(study: Study, record: Record, local: Array, path: Array, *own: Array) -> tuple:
        run, (annealing, nudge) = program.at(study, at.point, local), own
        held, which = jax.lax.stop_gradient(run.coefficients), _annealed(program, study, run.system)
        probe = logdet.probe(program, study, at.point, local, held.weights, nudge)
        model = linearise(
            run.system, held, record, path, annealing=annealing, annealed=which, probe=probe
        )
        known = kalman.gains(model.chain)
        innovation = restore(kalman.kalman_filter(model.chain, known).innovation, model.order)
        constant = model.constant - known.log_determinant.sum() / 2
        return _data_rows(innovation, record), constant, (model, known)

    return over_subjects(one, batch, at.local, at.path, annealing, nudge)


def all_rows(
    program: Program, batch: Batch, at: Linearisation, columns: Array, nudge: Array | None = None
) -> blocks.Rows:
    def one(study: Study, _: Record, local: Array, own: Array, nudge: Array) -> blocks.Rows:
        return rows_in_effects(program, study, logdet.nudged(program, at.point, nudge), local, own)

    return over_subjects(one, batch, at.local, columns, nudge)


@compiled()
def condense(
    program: Program, batch: Batch, at: Linearisation, annealing: Array, logdet_slopes: Array
) -> Condensed:
    slope = logdet.in_coefficients(program, batch, at, logdet_slopes)

    def linear_model(hypers: Array, nudge: Array) -> tuple[tuple[blocks.Rows, Array], tuple]:
        moved = at.with_hypers(hypers)
        columns, constant, filters = innovations(program, batch, moved, annealing, nudge)
        columns, constant = logdet.with_row(columns, constant, slope)
        return (all_rows(program, batch, moved, columns, nudge), constant), filters

    (rows, constant), pullback, (model, known) = jax.vjp(
        jax.jit(linear_model), at.point.hypers, jnp.zeros_like(logdet_slopes), has_aux=True
    )
    return condensed(rows, constant, batch.weight, pullback)._replace(linearised=model, gains=known)


@compiled(0)
def gradient(condensed: Condensed, weight: Array, mean: Array, covariance: Array) -> tuple:
    """Of the log marginal likelihood, in each argument of the pullback."""
    slope = blocks.row_gradient(condensed.rows, condensed.eliminated, mean, covariance)
    weighted = jax.tree.map(lambda part: (part.T * weight).T, slope)
    return condensed.pullback((weighted, weight))


class Prior(NamedTuple):
    """The log prior at a point, with its derivatives; `precision` is that of the parameters."""

    value: Array
    by_hypers: Array
    by_parameters: Array
    precision: Array


@compiled()
def log_prior(program: Program, study: Study, point: Point, covariance: Array) -> Prior:
    """`by_hypers` is averaged over parameters of this covariance, in case their prior has any."""

    def density(hypers: Array, parameters: Array) -> Array:
        return program.run(study, hypers, parameters, *program.still()[1:3]).log_prior()

    def averaged(hypers: Array) -> tuple[Array, tuple]:
        if not len(point.parameters):
            value = density(hypers, point.parameters)
            return value, (value, point.parameters, covariance)
        slope = jax.value_and_grad(density, 1)
        (value, by_parameters), (_, curvature) = jax.vmap(
            lambda unit: jax.jvp(partial(slope, hypers), (point.parameters,), (unit,)),
            out_axes=(None, 0),
        )(jnp.eye(len(point.parameters)))
        return value + (curvature * covariance).sum() / 2, (value, by_parameters, -curvature)

    by_hypers, (value, *rest) = jax.grad(averaged, has_aux=True)(point.hypers)
    return Prior(value, by_hypers, *rest)


def prior_at(problem: Problem, point: Point, shared: Gaussian | None = None) -> Prior:
    count = len(point.parameters)
    root = np.zeros((count, 0)) if shared is None else shared.root[:count]
    with jax.enable_x64(True):
        one = problem.study.take(np.zeros(1, int))
        return jax.device_get(log_prior(problem.program, one, point, root @ root.T))


def natural_prior(problem: Problem, prior: Prior) -> tuple[NDArray, NDArray]:
    """Precision and linear term over the shared block, made safely convex in the parameters."""
    count, spread = len(prior.by_parameters), problem.parameters.spread
    precision = np.eye(count + size(problem.program.layout.shared))
    if count:
        values, vectors = np.linalg.eigh(prior.precision * np.outer(spread, spread))
        convex = (vectors * np.maximum(values, _LEAST_PRECISION)) @ vectors.T
        precision[:count, :count] = convex / np.outer(spread, spread)
    return precision, np.pad(prior.by_parameters, (0, len(precision) - count))


def solve_shared(problem: Problem, prior: Prior, schur: NDArray) -> tuple[Gaussian, float]:
    """The posterior of the shared block, and what integrating it out adds to the log evidence."""
    precision, information = natural_prior(problem, prior)
    lower = np.linalg.cholesky(precision + schur[:-1, :-1])
    root = linalg.lapack.dtrtri(lower, lower=1)[0].T if len(lower) else lower
    half = root.T @ (information - schur[:-1, -1])
    gained = half @ half - schur[-1, -1] + len(prior.by_parameters) * np.log(2 * np.pi)
    return Gaussian(root @ half, root), float(gained / 2 - np.log(np.diag(lower)).sum())


def centred_change(
    program: Program, study: Study, point: Point, local: Array, shared: Array, own: Array
) -> CentredEffects:
    """The first-order change of the centred effects, for each column of unit values."""
    count = len(point.parameters)

    def change(shared: Array, own: Array) -> CentredEffects:
        move = Move(shared[:count], shared[count:], own, jnp.ones(()))
        return jax.jvp(partial(program.centred, study, point, local), (program.still(),), (move,))[
            1
        ]

    return jax.vmap(change, 1)(shared, own)


def as_columns(change: Coefficients) -> Float[Array, "column draw"]:
    return jnp.concatenate([*change, jnp.ones((len(change.params), 1))], -1).T


class Response(NamedTuple):
    """Changes that lead to the linear solution, and each subject's squared misfit there."""

    shared: Float[Array, "subject shared_centred"]
    local: Float[Array, "subject local_centred"]
    path: Float[Array, "subject node state"]
    misfit: Float[Array, "subject"]
    residual: Float[Array, "subject node row"]


@compiled()
def respond(
    program: Program, batch: Batch, at: Linearisation, condensed: Condensed, mean: Array
) -> Response:
    units = blocks.local_mean(condensed.rows, condensed.eliminated, mean[:, None])

    def one(
        study: Study, _: Record, local: Array, own: Array, model: Linearised, known: Any
    ) -> Any:
        change = centred_change(program, study, at.point, local, mean[:, None], own)
        chain = model.chain.at(as_columns(change.coefficients))
        filtered = kalman.kalman_filter(chain, known)
        path = restore(
            kalman.smooth(chain, known, filtered)[:, : at.path.shape[-1], 0], model.order
        )
        misfit = (filtered.innovation**2).sum() + (own**2).sum()
        residual = restore(filtered.innovation[..., 0], model.order)
        return Response(change.shared[0], change.local[0], path, misfit, residual)

    return over_subjects(one, batch, at.local, units, condensed.linearised, condensed.gains)

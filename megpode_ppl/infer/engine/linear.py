"""The linearised model, solved exactly.

`condense` turns each subject of a chunk into rows in the shared and local effects, and eliminates
the local ones. `solve_shared` adds the chunks' small sums to the prior.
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
from ...numerics.symmetric import eigh
from ...numerics.system import Coefficients, Record, System, restore
from ...primitives.distribution import measured_states
from .chunks import Batch, Chunk
from .executables.staging import pruned, staged
from .problem import Gaussian, Linearisation, Problem, over_subjects
from .program import CentredEffects, Move, Point, Program, size
from .signature import signed

# Of a prior, in its own sds: where it is locally flat, the Gaussian must still not be far wider.
_LEAST_PRECISION = 0.5


class Condensed(NamedTuple):
    """A chunk at one linearisation. `constant` and `schur` make up its log likelihood."""

    rows: blocks.Rows
    eliminated: blocks.Eliminated
    schur: Float[Array, "shared+1 shared+1"]
    constant: Array
    linearised: Any = None
    gains: Any = None

    @property
    def light(self) -> "Condensed":
        """Without what only the paths need."""
        return self._replace(linearised=None, gains=None)


def condensed(rows: blocks.Rows, constant: Array, weight: Array) -> Condensed:
    eliminated = blocks.eliminate(rows)
    total = weight @ (constant - eliminated.log_determinant / 2)
    return Condensed(rows, eliminated, blocks.schur(rows, eliminated, weight), total)


def rows_in_effects(
    program: Program, study: Study, point: Point, local: Array, columns: Float[Array, "row column"]
) -> blocks.Rows:
    """Restate rows in a subject's coefficients as rows in the parameters and unit effects."""
    coefficients, pull = jax.vjp(
        lambda move: program.centred(study, point, local, move).coefficients, program.still()
    )
    count = len(coefficients.params)
    *by_coefficients, constant = jnp.split(columns, [count, columns.shape[1] - 1], 1)
    (slope,) = jax.vmap(pull)(Coefficients(*by_coefficients))
    shared = jnp.concatenate([slope.parameters, slope.shared], -1)
    return blocks.Rows(shared, slope.local, constant[:, 0] + slope.drop)


@jax.custom_vjp
def _compact(cells: Array, rows: Array, present: Array) -> Array:
    """The listed rows. They are distinct, so the transpose is a gather too, not a slow scatter."""
    return cells.at[rows].get(mode="fill", fill_value=0.0)


def _spread_back(present: Array, slope: Array) -> tuple[Array, None, None]:
    return jnp.where(present[:, None], slope[jnp.cumsum(present) - 1], 0.0), None, None


_compact.defvjp(lambda *args: (_compact(*args), args[2]), _spread_back)


def _data_rows(innovation: Array, record: Record) -> Array:
    """The innovations of the measured cells, and of any further rows at every node."""
    present, width = record.measured.present, innovation.shape[-1]
    if innovation.shape[1] == present.shape[1]:
        return _compact(innovation.reshape(-1, width), record.rows, present.ravel())
    cells, rest = (part.reshape(-1, width) for part in jnp.split(innovation, [present.shape[1]], 1))
    return jnp.concatenate([_compact(cells, record.rows, present.ravel()), rest])


def _annealed(program: Program, study: Study, system: System) -> NDArray:
    """States that the data hold in place, or that a GP drives. Any other would only wander."""
    driven = {index for term in system.terms for index in term.components}
    measured = measured_states(system, study.outputs, program.layout.states)
    return measured | np.isin(np.arange(len(measured)), list(driven))


class Conditions(NamedTuple):
    """How a subject is linearised: its annealed process noise, and the problem's `interaction`."""

    annealing: Array
    interaction: Array


@staged
def subject_innovations(
    program: Program, study: Study, record: Record, at: Linearisation, how: Conditions
) -> tuple[Float[Array, "row column"], Array, tuple[Linearised, kalman.Gains]]:
    """One subject's whitened innovations, linear in its coefficients, and likelihood constant."""
    run = program.at(study, at.point, at.local)
    which = _annealed(program, study, run.system)
    model = linearise(
        run.system, run.coefficients, record, at.path, annealed=which, **how._asdict()
    )
    known = kalman.gains(model.chain)
    innovation = restore(kalman.kalman_filter(model.chain, known).innovation, model.order)
    constant = model.constant - known.log_determinant.sum() / 2
    return _data_rows(innovation, record), constant, (model, known)


def innovations(program: Program, batch: Batch, at: Linearisation, how: Conditions) -> tuple:
    def one(study: Study, record: Record, local: Array, path: Array, how: Conditions) -> tuple:
        return subject_innovations(
            program, study, record, Linearisation(at.point, local, path), how
        )

    return over_subjects(one, batch, at.local, at.path, how)


def all_rows(program: Program, batch: Batch, at: Linearisation, columns: Array) -> blocks.Rows:
    def one(study: Study, _: Record, local: Array, own: Array) -> blocks.Rows:
        return rows_in_effects(program, study, at.point, local, own)

    return over_subjects(one, batch, at.local, columns)


@signed()
def condense_chunk(program: Program, batch: Batch, at: Linearisation, how: Conditions) -> Condensed:
    columns, constant, (model, known) = innovations(program, batch, at, how)
    result = condensed(all_rows(program, batch, at, columns), constant, batch.weight)
    return result._replace(linearised=model, gains=known)


def conditions(problem: Problem, subjects: int, annealing: float = 0.0) -> Conditions:
    return Conditions(np.full(subjects, annealing), np.full(subjects, 1.0 * problem.interaction))


def condense(
    problem: Problem, chunk: Chunk, at: Linearisation, annealing: float = 0.0
) -> Condensed:
    """`at` is the chunk's own."""
    how = conditions(problem, len(chunk.subjects), annealing)
    return condense_chunk(problem.program, chunk.batch, at, how)


class Prior(NamedTuple):
    """The log prior at a point, with its slope and precision in the parameters.

    `of_parameters` is the part of its value that is their own density.
    """

    value: Array
    by_hypers: Array
    by_parameters: Array
    precision: Array
    of_parameters: Array


def prior_terms(program: Program, study: Study, hypers: Array, parameters: Array) -> Prior:
    def density(hypers: Array, parameters: Array) -> tuple[Array, Array]:
        run = program.run(study, hypers, parameters, *program.still()[1:3])
        return run.log_prior(), run.log_prior(program.layout.parameters)

    slope = partial(pruned(jax.value_and_grad(pruned(density), (0, 1), has_aux=True)), hypers)
    if not len(parameters):
        (value, own), slopes = slope(parameters)
        return Prior(value, slopes[0], slopes[1], jnp.zeros((0, 0)), own)
    ((value, own), slopes), (_, (_, curvature)) = jax.vmap(
        lambda unit: jax.jvp(slope, (parameters,), (unit,)), out_axes=(None, 0)
    )(jnp.eye(len(parameters)))
    return Prior(value, slopes[0], slopes[1], -curvature, own)


_prior_terms = signed()(prior_terms)


def prior_at(problem: Problem, point: Point) -> Prior:
    one = problem.study.take(np.zeros(1, int))
    return jax.device_get(_prior_terms(problem.program, one, point.hypers, point.parameters))


def natural_prior(problem: Problem, prior: Prior) -> tuple[NDArray, NDArray]:
    """Precision and linear term over the shared block, made safely convex in the parameters."""
    count, spread = len(prior.by_parameters), problem.parameters.spread
    precision = np.eye(count + size(problem.program.layout.shared))
    if count:
        values, vectors = eigh(prior.precision * np.outer(spread, spread))
        convex = (vectors * np.maximum(values, _LEAST_PRECISION)) @ vectors.T
        precision[:count, :count] = convex / np.outer(spread, spread)
    return precision, np.pad(prior.by_parameters, (0, len(precision) - count))


def before_convexity(problem: Problem, prior: Prior, slope: NDArray) -> NDArray:
    """A slope in the parameters' block of `natural_prior`, as one in `prior.precision`."""
    scale = np.outer(*[problem.parameters.spread] * 2)
    values, vectors = eigh(prior.precision * scale)
    rise, run = (np.subtract.outer(v, v) for v in (np.maximum(values, _LEAST_PRECISION), values))
    ratio = np.where(run == 0, values > _LEAST_PRECISION, rise / np.where(run == 0, 1.0, run))
    return scale * (vectors @ (ratio * (vectors.T @ (slope / scale) @ vectors)) @ vectors.T)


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

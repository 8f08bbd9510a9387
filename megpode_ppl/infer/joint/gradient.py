"""The exact gradient of the objective, with the response of every subject's mode.

A mode v is a zero of the Gauss-Newton step s(v). So the gradient is that of K = J + a . s with v
held still, where the adjoint a solves a = a + dK/dv. One reverse pass gives every derivative of K,
and that equation is iterated from the last adjoint.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...numerics import blocks, kalman
from ...numerics.system import Record, restore
from ..engine import linear
from ..engine.chunks import Batch, Chunk
from ..engine.executables.staging import pruned, staged
from ..engine.mixing import Anderson
from ..engine.problem import Gaussian, Linearisation, Problem, over_subjects
from ..engine.program import CentredEffects, Point, Program
from ..engine.runtime import each
from ..engine.signature import signed
from .linear_model import Beyond, LinearModel
from .modes import Subjects, flat, joined, unflat
from .objective import Evaluation, Kept, Position, population
from .settings import SETTINGS


@staged
def _own_change(program: Program, study: Study, at: Linearisation, units: Array) -> CentredEffects:
    """The first-order change from a subject's centred effects to those of these units."""

    def centred(units: Array, local: Array) -> CentredEffects:
        return program.centred(study, at.point, local, program.still()._replace(local=units))

    return jax.jvp(centred, (jnp.zeros_like(units), at.local), (units, -at.local))[1]


@signed()
def reverse_chunk(
    program: Program,
    batch: Batch,
    at: Linearisation,
    how: linear.Conditions,
    condensed: linear.Condensed,
    shared: Gaussian,
    units: Array,
    adjoint: Subjects,
) -> tuple[Linearisation, Float[Array, "subject shared"]]:
    """Each subject's derivatives of K in the linearisation, and its score for the shared block.

    The factorisations are not differentiated: `row_gradient` stands for the Schur complements, and
    one Newton correction has the derivative of the solve for a subject's effects.
    """
    rows, eliminated = condensed.rows, condensed.eliminated
    on_rows = blocks.row_gradient(rows, eliminated, shared.mean, shared.root @ shared.root.T)

    def one(
        study: Study,
        record: Record,
        local: Array,
        path: Array,
        how: linear.Conditions,
        on_rows: blocks.Rows,
        units: Array,
        root: Array,
        adjoint: Subjects,
    ) -> Linearisation:
        def lagrangian(at: Linearisation) -> Array:
            columns, constant, (model, known) = linear.subject_innovations(
                program, study, record, at, how
            )
            rows = linear.rows_in_effects(program, study, at.point, at.local, columns)
            change = partial(_own_change, program, study, at)
            residual = columns @ jnp.append(jnp.concatenate(change(units).coefficients), 1.0)
            step = change(units - root @ ((units + residual @ rows.local) @ root))
            chain = model.chain.at(jnp.append(jnp.concatenate(step.coefficients), 1.0)[:, None])
            move = kalman.smooth(chain, known, kalman.kalman_filter(chain, known))
            move = restore(move[:, : path.shape[-1], 0], model.order)
            pairs = (*zip(on_rows, rows, strict=True), (adjoint.local, step.local))
            return constant + sum((a * b).sum() for a, b in (*pairs, (adjoint.path, move)))

        return jax.grad(pruned(lagrangian))(Linearisation(at.point, local, path))

    own = (at.local, at.path, how, on_rows, units, eliminated.root, adjoint)
    return over_subjects(one, batch, *own), (on_rows.residual[:, None] @ rows.shared)[:, 0]


class Gradient(NamedTuple):
    """Of the objective. `shared` is in the parameters and then the shared unit effects.

    `hypers` is taken with the shared block following its linear model, as it does in a step.
    `whitened` joins the two, with the shared block in its posterior sds. `scores` is the sum of the
    outer products of the subjects' gradients, hyperparameters first.
    """

    hypers: Float[NDArray, "hyper"]
    shared: Float[NDArray, "shared"]
    whitened: Float[NDArray, "hyper+shared"]
    beyond: Beyond
    scores: Float[NDArray, "hyper+shared hyper+shared"]
    adjoint: Subjects


def no_adjoint(subjects: Subjects) -> Subjects:
    local, path = map(np.zeros_like, subjects[1:])
    return Subjects(local[:, :0], local, path)


class _Pass(NamedTuple):
    """Sums over the subjects: dK in the point, and in the shared block of the linear model.

    `errors` holds dK/dv for each chunk.
    """

    point: Point
    linear: NDArray
    scores: NDArray
    errors: tuple[NDArray, ...]


def _real(chunk: Chunk, path: NDArray) -> NDArray:
    return np.where(chunk.place.real[..., None], path, 0.0)


def _reverse(problem: Problem, model: LinearModel, adjoints: list[Subjects]) -> _Pass:
    def one(pair: tuple[Chunk, Subjects]) -> tuple:
        chunk, own = pair[0], model.subjects.of(pair[0])
        at = own.about(model.point)
        condensed = model.kept.get(id(chunk)) or linear.condense(
            problem, chunk, at, model.annealing
        )
        how = linear.conditions(problem, len(chunk.subjects), model.annealing)
        where = (chunk.batch, at, how, condensed.light, model.shared, own.units, pair[1])
        slope, score = jax.tree.map(np.asarray, reverse_chunk(problem.program, *where))
        # A mean can have first derivatives where it has no second, as (x / k) ** 1.5 has at x = 0.
        # The slope in k is then that of the linear model.
        own_slope, linear_part = slope.point.parameters, score[:, : len(model.point.parameters)]
        own_slope = np.where(np.isfinite(own_slope), own_slope, linear_part)
        error = np.nan_to_num(flat([slope.local, _real(chunk, slope.path)]), posinf=0, neginf=0)
        scores = np.hstack([slope.point.hypers, score])[: chunk.count]
        point = slope.point._replace(parameters=own_slope)
        totals = (part[: chunk.count].sum(0) for part in (*point, score))
        return *totals, scores.T @ scores, error

    *parts, errors = zip(*each(one, zip(problem.chunks, adjoints, strict=True)), strict=True)
    *point, total, scores = map(problem.communicator.sum_chunks, parts)
    return _Pass(Point(*point), total, scores, errors)


def _of_priors(
    problem: Problem, point: Point, shared: Gaussian, on_centred: NDArray
) -> tuple[linear.Prior, Position]:
    """The priors, and the slopes through the centred effects and the prior's precision."""
    count = len(point.parameters)
    position, root = Position(*point[:2], shared.mean[count:]), shared.root[:count]
    prior = population(problem, position).prior
    on_precision = linear.before_convexity(problem, prior, -root @ root.T / 2)
    return prior, population(problem, position, on_centred, on_precision).slope


def _in_hypers(problem: Problem, model: LinearModel, found: _Pass, beyond: Beyond) -> NDArray:
    prior, slope = _of_priors(problem, model.point, model.shared, beyond.centred)
    return found.point.hypers + slope.hypers + prior.by_hypers


def linear_slope(problem: Problem, model: LinearModel, beyond: Beyond) -> NDArray:
    """Of a linear model's own value, in the hyperparameters."""
    adjoints = [no_adjoint(model.subjects.of(chunk)) for chunk in problem.chunks]
    return _in_hypers(problem, model, _reverse(problem, model, adjoints), beyond)


def _keeps_up(problem: Problem, adjoints: list[Subjects], errors: tuple[NDArray, ...]) -> bool:
    """Where Gauss-Newton overshoots a subject's mode, a lagging adjoint grows at every step."""
    squares = [
        np.array([(part[: chunk.count] ** 2).sum() for part in (flat(adjoint), error)])
        for chunk, adjoint, error in zip(problem.chunks, adjoints, errors, strict=True)
    ]
    length, error = np.sqrt(problem.communicator.sum_chunks(squares))
    return bool(error <= SETTINGS.adjoint_share * length)


def gradient(
    problem: Problem,
    here: Evaluation,
    kept: Kept,
    adjoint: Subjects,
    tolerance: float,
    *,
    following: bool = True,
) -> Gradient | None:
    """Or None if it is not finite. Without `following`, `hypers` is the plain partial derivative.

    The adjoint is iterated until the gradient is known to `tolerance`, in posterior sds, or to a
    share of its length. With no finite tolerance, it may lag a step behind.
    """
    position, root, count = here.position, here.root, len(here.position.parameters)
    shared = Gaussian(position.mean, root)
    model = LinearModel(here.point, here.subjects, here.annealing, shared, here.value, kept)
    mixers, last = [Anderson(SETTINGS.mixed) for _ in problem.chunks], np.array(np.inf)
    adjoints = [adjoint.of(chunk) for chunk in problem.chunks]
    adjoints = [
        a._replace(path=_real(c, a.path)) for c, a in zip(problem.chunks, adjoints, strict=True)
    ]
    for _ in range(SETTINGS.adjoint_iterations):
        used, found = adjoints, _reverse(problem, model, adjoints)
        adjoints = [
            unflat(mixer.mix(flat(old) + error, error), old)
            for mixer, old, error in zip(mixers, used, found.errors, strict=True)
        ]
        prior, slope = _of_priors(problem, here.point, shared, found.point.shared)
        by_parameters = found.point.parameters + slope.parameters
        by_units = found.linear[count:] + slope.shared - position.shared
        total = np.concatenate([by_parameters + prior.by_parameters, by_units])
        precision = np.diag(found.scores)[: len(position.hypers)] + problem.hypers.spread**-2.0
        now = np.concatenate([total @ root, found.point.hypers / np.sqrt(precision)])
        if not np.isfinite(now).all():
            return None
        lagging = np.isinf(tolerance)
        length = (
            np.linalg.norm(now) if lagging else np.fmax(tolerance, np.linalg.norm(total @ root))
        )
        if np.linalg.norm(now - last) <= SETTINGS.adjoint_share * length:
            break
        if lagging and _keeps_up(problem, used, found.errors):
            break
        last = now
    beyond = Beyond(by_parameters - found.linear[:count], found.point.shared)
    if following and len(total):
        model = model._replace(shared=Gaussian(position.mean + root @ (total @ root), root))
        found = _reverse(problem, model, used)
    hypers = _in_hypers(problem, model, found, beyond)
    if not np.isfinite(hypers).all():
        return None
    whitened = np.concatenate([hypers, total @ root])
    return Gradient(hypers, total, whitened, beyond, found.scores, joined(problem, adjoints))

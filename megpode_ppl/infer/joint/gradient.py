"""The exact gradient of the objective, with the response of every subject's mode.

A mode v is a zero of the Gauss-Newton step s(v). So the gradient is that of K = J + a . s with v
held still, where the adjoint a solves a = a + dK/dv. One reverse pass gives every derivative of K,
and that equation is iterated from the last adjoint.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...model.program import Point
from ...native import kalman
from ...numerics import blocks
from ..engine import linear
from ..engine.chunks import Chunk
from ..engine.mixing import Anderson
from ..engine.priors import Position, prior_at, prior_slope
from ..engine.problem import Gaussian, Linearisation, Problem
from ..engine.runtime import each
from ..integrals.classes import weighted
from .linear_model import LinearModel, Remainder
from .modes import Subjects, flat, joined, unflat
from .objective import Evaluation, Kept
from .settings import SETTINGS


def reverse_chunk(
    problem: Problem,
    chunk: Chunk,
    model: LinearModel,
    condensed: linear.Condensed,
    adjoint: Subjects,
) -> tuple[Linearisation, Float[NDArray, "subject shared"]]:
    """Each subject's derivatives of K in the linearisation, and its score for the shared block.

    The factorisations are not differentiated: `row_gradient` stands for the Schur complements, and
    one Newton correction has the derivative of the solve for a subject's effects.
    """
    rows, eliminated, chains = condensed.rows, condensed.eliminated, condensed.linearised
    effects, gains, columns = condensed.effects, condensed.gains, condensed.columns
    own, (mean, root) = model.subjects.of(chunk), model.shared
    on_rows = blocks.row_gradient(rows, eliminated, mean, root @ root.T)
    score = (on_rows.residual[:, None] @ rows.shared)[:, 0]
    local, covariance = slice(len(mean), -2), eliminated.root @ eliminated.root.mT

    def moved(units: NDArray) -> tuple[NDArray, NDArray]:
        """From a subject's own effects to these: the move, and the weights of its columns."""
        move = np.zeros((len(units), effects.local.shape[-1], 1))
        move[:, local], move[:, -1] = units, 1.0
        return move, np.concatenate([effects.coefficients @ move, move[:, -1:]], 1)

    # The step s, as a function of the linearised model.
    units = own.units[..., None]
    first, weights = moved(units)
    residual = columns @ weights
    step, stepped = moved(units - covariance @ (units + rows.local.mT @ residual))
    chain, pull = chains.chain.at(stepped), np.zeros((*chains.chain.offset.shape[:3], 1))
    pull[:, :, : own.path.shape[-1], 0] = chains.permute(adjoint.path)
    on_chain = kalman.smoother_slopes(chain, gains, kalman.smoothed(chain, gains), pull)
    # Back through each of those lines.
    on_stepped = sum(
        part.reshape(len(part), -1, part.shape[-1]).mT @ slope.reshape(len(part), -1, 1)
        for part, slope in (
            (chains.chain.offset, on_chain.offset),
            (chains.chain.target, on_chain.target),
        )
    )[:, :-1]  # type: ignore[index]
    on_step = effects.coefficients.mT @ on_stepped + effects.local.mT @ adjoint.local[..., None]
    on_slope = -covariance @ on_step[:, local]
    on_residual = rows.local @ on_slope
    on_rows = on_rows._replace(local=on_rows.local + residual * on_slope.mT)
    on_columns, on_effects = effects.through_rows(columns, on_rows)
    on_columns += on_residual * weights.mT
    on_weights = np.concatenate([on_stepped, (columns.mT @ on_residual)[:, :-1]], -1)
    on_effects.coefficients[:] += on_weights @ np.concatenate([step, first], -1).mT
    on_effects.local[:] = adjoint.local[..., None] * step.mT
    spread = on_chain.at(stepped.mT)
    return linear.pull_back(problem, chunk, condensed, on_columns, on_effects, spread), score


class Gradient(NamedTuple):
    """Of the objective. `shared` is in the parameters and then the shared unit effects.

    `hypers` is taken with the shared block following its linear model, as it does in a step.
    `whitened` joins the two, with the shared block in its posterior sds. `scores` is the sum of the
    outer products of the subjects' gradients, hyperparameters first.
    """

    hypers: Float[NDArray, "hyper"]
    shared: Float[NDArray, "shared"]
    whitened: Float[NDArray, "hyper+shared"]
    remainder: Remainder
    scores: Float[NDArray, "hyper+shared hyper+shared"]
    adjoint: Subjects


def no_adjoint(subjects: Subjects) -> Subjects:
    local, path = np.zeros_like(subjects.local), np.zeros_like(subjects.path)
    return Subjects(local[:, :0], local, path, subjects.steering[..., :0])


class _Pass(NamedTuple):
    """Sums over the subjects: dK in the point, and in the shared block of the linear model.

    For each chunk, `scores` holds its subjects' own dK in the hyperparameters and the shared
    block, and `errors` their dK/dv.
    """

    point: Point
    linear: NDArray
    scores: tuple[NDArray, ...]
    errors: tuple[NDArray, ...]


def _real(chunk: Chunk, path: NDArray) -> NDArray:
    return np.where(chunk.place.real[..., None], path, 0.0)


def _reverse(problem: Problem, model: LinearModel, adjoints: list[Subjects]) -> _Pass:
    def one(pair: tuple[Chunk, Subjects]) -> tuple:
        chunk = pair[0]
        slope, score = reverse_chunk(problem, chunk, model, model.of(problem, chunk), pair[1])
        # A mean can have first derivatives where it has no second, as (x / k) ** 1.5 has at x = 0.
        # The slope in k is then that of the linear model.
        own_slope, linear_part = slope.point.parameters, score[:, : len(model.point.parameters)]
        own_slope = np.where(np.isfinite(own_slope), own_slope, linear_part)
        error = np.nan_to_num(flat([slope.local, _real(chunk, slope.path)]), posinf=0, neginf=0)
        scores = np.hstack([slope.point.hypers, score])
        point, weights = slope.point._replace(parameters=own_slope), model.weights[chunk.subjects]
        totals = (weighted(weights, part).sum(0) for part in (*point, score))
        return *totals, weighted(weights, scores), error

    found = each(one, zip(problem.chunks, adjoints, strict=True))
    *parts, scores, errors = zip(*found, strict=True)
    *point, total = map(problem.communicator.sum_chunks, parts)
    return _Pass(Point(*point), total, scores, errors)


def _after_move(problem: Problem, model: LinearModel, found: _Pass, mean: NDArray) -> _Pass:
    """With the scores and the slope in the hyperparameters for the shared block at `mean`.

    Only the subjects' least sums of squares depend on that, and each of those is one column's.
    """
    means = np.stack([model.shared.mean, mean], 1)

    def one(chunk: Chunk) -> NDArray:
        condensed = model.of(problem, chunk)
        effects, columns = condensed.effects, condensed.columns
        units = blocks.local_mean(condensed.rows, condensed.eliminated, means)
        weights = effects.change(means, units)[0]
        pull = columns @ weights * np.array([1.0, -1.0])
        on_slopes = (columns.mT @ pull)[:, :-1] @ effects.moves(means, units).mT
        on_effects = effects._replace(coefficients=on_slopes, local=np.zeros(effects.local.shape))
        slope = linear.pull_back(
            problem, chunk, condensed, pull, on_effects, alone=True, combined=weights
        )
        scores = np.hstack([slope.point.hypers, (pull.mT @ condensed.rows.shared).sum(1)])
        return weighted(model.weights[chunk.subjects], scores)

    changes, hypers = each(one, problem.chunks), found.point.hypers
    more = problem.communicator.sum_chunks([part[:, : len(hypers)].sum(0) for part in changes])
    scores = tuple(map(np.add, found.scores, changes))
    return found._replace(point=found.point._replace(hypers=hypers + more), scores=scores)


def _of_priors(problem: Problem, point: Point, shared: Gaussian, on_centred: NDArray) -> Position:
    """The slopes of the priors, and those through the centred effects and the prior's precision."""
    count = len(point.parameters)
    position, root = (
        Position(point.hypers, point.parameters, shared.mean[count:]),
        shared.root[:count],
    )
    on_precision = linear.before_convexity(problem, prior_at(problem, position), -root @ root.T / 2)
    return prior_slope(problem, position, value=1.0, centred=on_centred, precision=on_precision)


def _in_hypers(problem: Problem, model: LinearModel, found: _Pass, centred: NDArray) -> NDArray:
    return found.point.hypers + _of_priors(problem, model.point, model.shared, centred).hypers


def linear_slope(problem: Problem, model: LinearModel, remainder: Remainder) -> NDArray:
    """Of a linear model's own value, in the hyperparameters."""
    model = model._replace(
        shared=model.shared._replace(root=model.shared.root * problem.restricted)
    )
    adjoints = [no_adjoint(model.subjects.of(chunk)) for chunk in problem.chunks]
    return _in_hypers(problem, model, _reverse(problem, model, adjoints), remainder.centred)


def _keeps_up(problem: Problem, adjoints: list[Subjects], errors: tuple[NDArray, ...]) -> bool:
    """Where Gauss-Newton overshoots a subject's mode, a lagging adjoint grows at every step."""
    squares = [
        np.array([(part**2).sum() for part in (flat(adjoint), error)])
        for chunk, adjoint, error in zip(problem.chunks, adjoints, errors, strict=True)
    ]
    length, error = np.sqrt(problem.communicator.sum_chunks(squares))
    return bool(error <= SETTINGS.adjoint_share * length)


class _Converged(NamedTuple):
    """The last pass, and the adjoints that it led to."""

    found: _Pass
    adjoints: list[Subjects]
    total: Float[NDArray, "shared"]


def _with_adjoint(
    problem: Problem, model: LinearModel, here: Evaluation, adjoint: Subjects, tolerance: float
) -> _Converged | None:
    """The adjoint is iterated until the gradient is known to `tolerance`, in posterior sds, or to a
    share of its length. With no finite tolerance, it may lag a step behind."""
    position, root, count = here.position, here.root, len(here.position.parameters)
    mixers, last = [Anderson(SETTINGS.mixed) for _ in problem.chunks], np.array(np.inf)
    # In a class that does not suit it, a subject may reach no mode, and then has no adjoint.
    settled = 1.0 * ((here.weights > 1e-6) & (here.distance < 1) | (problem.classes == 1))
    adjoints = [adjoint.of(chunk) for chunk in problem.chunks]
    adjoints = [
        unflat(weighted(settled[c.subjects], flat(a._replace(path=_real(c, a.path)))), a)
        for c, a in zip(problem.chunks, adjoints, strict=True)
    ]
    for _ in range(SETTINGS.adjoint_iterations):
        used, found = adjoints, _reverse(problem, model, adjoints)
        pairs = zip(problem.chunks, found.errors, strict=True)
        found = found._replace(errors=tuple(weighted(settled[c.subjects], e) for c, e in pairs))
        adjoints = [
            unflat(mixer.mix(flat(old) + error, error), old)
            for mixer, old, error in zip(mixers, used, found.errors, strict=True)
        ]
        slope = _of_priors(problem, here.point, model.shared, found.point.shared)
        by_parameters = found.point.parameters + slope.parameters
        by_units = found.linear[count:] + slope.shared - position.shared
        total = np.concatenate([by_parameters, by_units])
        squares = problem.communicator.sum_chunks([(part**2).sum(0) for part in found.scores])
        precision = squares[: len(position.hypers)] + problem.hypers.spread**-2.0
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
    return _Converged(found, adjoints, total)


def _by_integration(
    problem: Problem, model: LinearModel, here: Evaluation, laplace: _Converged
) -> NDArray:
    """What the nodes add to the gradient of the subjects' Laplace approximations."""
    position, none = (
        here.position,
        model._replace(shared=Gaussian(model.shared.mean, 0 * here.root)),
    )
    plain: _Converged | None = laplace
    if problem.restricted:
        plain = _with_adjoint(problem, none, here, joined(problem, laplace.adjoints), 1e-3)
    if plain is None:
        return np.nan * here.slope
    hypers = _in_hypers(problem, none, plain.found, plain.found.point.shared)
    priors = prior_slope(problem, position, value=1.0)
    of_priors = np.concatenate([priors.hypers, priors.parameters, -position.shared])
    return here.slope + of_priors - np.concatenate([hypers, plain.total])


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

    `tolerance` is that of the adjoint.
    """
    position, root, count = here.position, here.root, len(here.position.parameters)
    shared = Gaussian(position.mean, root * problem.restricted)
    model = LinearModel(
        here.point, here.subjects, here.annealing, shared, here.value, kept, here.weights
    )
    integrated = problem.integration != "laplace"
    if not (
        laplace := _with_adjoint(problem, model, here, adjoint, 1e-3 if integrated else tolerance)
    ):
        return None
    found, more = laplace.found, np.zeros(len(position.hypers) + len(root))
    more = _by_integration(problem, model, here, laplace) if integrated else more
    total = laplace.total + more[len(position.hypers) :]
    known = found.linear[:count] + prior_at(problem, position).by_parameters
    remainder = Remainder(
        total[:count] - known, found.point.shared, (total - laplace.total)[count:]
    )
    if following and len(total):
        mean = position.mean + root @ (total @ root)
        found = _after_move(problem, model, found, mean)
        model = model._replace(shared=shared._replace(mean=mean))
    hypers = _in_hypers(problem, model, found, remainder.centred) + more[: len(position.hypers)]
    if not np.isfinite(whitened := np.concatenate([hypers, total @ root])).all():
        return None
    adjoint = joined(problem, laplace.adjoints)
    scores = np.vstack(found.scores)
    scores = problem.communicator.sum(scores.T @ scores)
    return Gradient(hypers, total, whitened, remainder, scores, adjoint)

"""One sweep of `joint`: Gauss-Newton on paths and effects together, and ascent on the evidence.

A sweep linearises, solves exactly, and then moves the reference toward that solution and the
hyperparameters up the marginal likelihood. The first sweeps add a diffusion that fades, so that
the paths stay near the data while the field is still wrong.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ..engine import linear
from ..engine.problem import Gaussian, Problem, Reference, first_reference
from ..engine.program import Point, per_entry
from . import laplace, rprop, scales

_LOOSEST, _TIGHT = 0.5, 2e-3
_LARGEST_MOVE = 1.0
_RENEWAL, _CALM_STRIDE = 0.5, 0.1
# Most leaps come early: while paths are loose, the linear model holds far from its reference.
_LEAPS = (2, 4, 6, 8, 10, 13, 19)
_WORTH_A_LEAP = 2.0
# The evidence may dip by this much just after a leap, without a retreat.
_LEAP_ALLOWANCE = 30.0
_MOST_DAMPING = 300.0


class Approach(NamedTuple):
    """How a search begins, which decides the optimum that it finds when there are several.

    The extra diffusion is multiplied by `tighten` at each sweep, and hyperparameters move from
    sweep `learn_from`. The field's scales start `boldness` of the way from their prior medians to
    their usual start. While loose, a path moves by at most `first_moves`. The grid may be refined
    `refinements` times.
    """

    tighten: float = 0.6
    learn_from: int = 4
    boldness: float = 1.0
    first_moves: float = _LARGEST_MOVE
    refinements: int = 4


class JointState(NamedTuple):
    """`accepted` is the last reference that was solved, with `shared` and `objective` its own.

    `reference` is the next to try. `pace` is each subject's share of a full step, `heading` the
    last proposed change of the paths, and `stride` the largest such change, in state units.
    `drift` is the parameters' in posterior sds, and `promise` the gain that the next step of the
    hyperparameters could make. `tight` says that `accepted` was solved with no looseness. `turn`
    is the parameters' last step, and `damping` the precision that holds the next one back.
    """

    reference: Reference
    accepted: Reference
    shared: Gaussian | None
    objective: float
    log_marginal: float
    looseness: NDArray
    tilt: NDArray
    pace: NDArray
    heading: NDArray
    search: rprop.Rprop
    misfit: NDArray
    stride: NDArray
    residual: NDArray
    turn: NDArray
    approach: Approach
    damping: float = 0.0
    promise: float = np.inf
    drift: float = np.inf
    tight: bool = False
    sweeps: int = 0
    retreats: int = 0


def search_spread(problem: Problem) -> NDArray:
    return np.minimum(problem.hypers.spread, 3 * problem.hypers.reach)


def init(
    problem: Problem, point: Point | None = None, approach: Approach | None = None
) -> JointState:
    reference, ones = first_reference(problem, point), np.ones(problem.data.num_subjects)
    if approach is not None:
        start, centre = problem.hypers[:2]
        field = per_entry(problem.program.layout.hypers, lambda site: site.kind == "field")
        reference = reference.with_hypers(
            start + field * (1 - approach.boldness) * (centre - start)
        )
    return JointState(
        reference=reference,
        accepted=reference,
        shared=None,
        objective=-np.inf,
        log_marginal=-np.inf,
        looseness=_LOOSEST * ones,
        tilt=laplace.unsteered(problem).tilt,
        pace=ones,
        heading=np.zeros_like(reference.path),
        search=rprop.init(search_spread(problem)),
        misfit=0 * ones,
        stride=np.inf * ones,
        approach=approach or Approach(),
        turn=np.zeros_like(problem.parameters.start),
        residual=np.zeros(len(problem.data.observations.time)),
    )


def _retreat(state: JointState) -> JointState:
    """Backtrack: try again from half way between the last good reference and the failed one."""
    good, bad = state.accepted, state.reference
    point = Point(*((a + b) / 2 for a, b in zip(good.point, bad.point, strict=True)))
    halfway = Reference(point, (good.local + bad.local) / 2, (good.path + bad.path) / 2)
    search = state.search._replace(step=state.search.step * 0.7)
    return state._replace(
        reference=halfway, search=search, sweeps=state.sweeps + 1, retreats=state.retreats + 1
    )


def _shortened(change: NDArray, reach: NDArray) -> NDArray:
    """The share of each row of `change` that keeps all its entries within reach."""
    return 1 / np.maximum((np.abs(change) / reach).max(-1, initial=0.0), 1.0)


def by_observation(problem: Problem, values: NDArray) -> NDArray:
    """From one value per (node, output) to one per observation."""
    cells = problem.nodes["cell"]
    listed = np.zeros(len(problem.data.observations.time))
    listed[cells[cells >= 0]] = values[:, : cells.shape[1]][cells >= 0]
    return listed


def move_subjects(problem: Problem, state: JointState, response: linear.Response) -> JointState:
    """Step each subject toward the linear solution: less far if it has just turned back."""
    at, subject = state.reference, problem.nodes["subject"]
    starts = np.searchsorted(subject, np.arange(problem.data.num_subjects))
    size = np.maximum(np.maximum.reduceat(np.abs(at.path), starts) / 3, 1.0)[subject]
    heading = np.nan_to_num(response.path / size, posinf=0.0, neginf=0.0)
    stride = np.maximum.reduceat(np.abs(heading).max(1), starts)
    along, before = (
        np.add.reduceat((state.heading * other).sum(1), starts)
        for other in (heading, state.heading)
    )
    turned = (along < -0.5 * before) & (stride > 1e-2)
    pace = np.clip(state.pace * np.where(turned, 0.5, 1.3), 0.1, 1.0)
    reach = per_entry(problem.program.layout.local, lambda site: site.reach, image=True)
    local = np.nan_to_num(response.local, posinf=0.0, neginf=0.0)
    largest = np.where(state.looseness > 0, state.approach.first_moves, _LARGEST_MOVE)
    share = np.minimum(largest / np.maximum(stride, largest), _shortened(local, reach))
    share = share * pace
    looseness = state.looseness * state.approach.tighten
    return state._replace(
        reference=Reference(
            at.point,
            at.local + share[:, None] * local,
            at.path + share[subject, None] * heading * size,
        ),
        accepted=at,
        tight=not problem.team.any(state.looseness),
        looseness=np.where(looseness < _TIGHT, 0.0, looseness),
        pace=pace,
        heading=heading,
        misfit=np.asarray(response.misfit),
        stride=stride,
        residual=by_observation(problem, np.asarray(response.residual)),
        sweeps=state.sweeps + 1,
        retreats=0,
    )


def _held_back(shared: Gaussian, reach: NDArray, damping: float) -> Gaussian:
    """The solution under an extra pull of the parameters to the reference, as Levenberg's.

    The pull grows until each is within reach. It barely touches well-determined directions, and
    tames those, such as the gap between two exchangeable rates, that linearisation finds flat.
    """
    scaled = shared.root[: len(reach)] / reach[:, None]
    gram, wanted = scaled @ scaled.T, shared.mean[: len(reach)] / reach
    for _ in range(100):
        pull = damping * np.linalg.solve(np.eye(len(reach)) + damping * gram, wanted)
        if np.abs(wanted - gram @ pull).max(initial=0.0) <= 1:
            break
        damping = max(2 * damping, 1e-2)
    return shared._replace(mean=shared.mean - shared.root @ (scaled.T @ pull))


def _finite(problem: Problem, *parts: Any) -> bool:
    return not problem.team.any([not np.isfinite(leaf).all() for leaf in jax.tree.leaves(parts)])


def _calm(state: JointState) -> NDArray:
    """Near 1 for a subject that is nearly still, and near 0 for one whose tilt means little yet."""
    return 1 / (1 + (state.stride[:, None] / _CALM_STRIDE) ** 2)


def _learn(problem: Problem, state: JointState, gradient: linear.Gradient) -> JointState:
    """Step the hyperparameters, and renew the tilts of subjects that are nearly still."""
    step, search = rprop.update(state.search, gradient.hypers, search_spread(problem))
    return state._replace(
        reference=state.reference.with_hypers(state.reference.point.hypers + step),
        search=search,
        tilt=state.tilt + _RENEWAL * _calm(state) * (gradient.tilt - state.tilt),
        promise=float(np.abs(gradient.hypers) @ search.step),
    )


def _leap(problem: Problem, state: JointState, shared: Gaussian) -> JointState:
    """Move the shared scales to a clearly higher peak of the evidence, if one is found."""
    origin = state.accepted.point.hypers
    found, gain = scales.better_scales(problem, origin, shared)
    if not gain > _WORTH_A_LEAP:
        return state
    hypers = np.where(found != origin, found, state.reference.point.hypers)
    return state._replace(
        reference=state.reference.with_hypers(hypers), objective=state.objective - _LEAP_ALLOWANCE
    )


def _move_population(
    problem: Problem, state: JointState, shared: Gaussian, images: NDArray
) -> JointState:
    """Step as far as the subjects did, and hold the parameters back if they have turned."""
    point, share = state.reference.point, problem.team.mean(state.pace)
    change = shared.mean[: len(point.parameters)]
    turn = change / problem.parameters.reach
    turned = turn @ state.turn < -0.5 * state.turn @ state.turn and np.abs(turn).max() > 0.02
    point = Point(point.hypers, point.parameters + share * change, point.shared + share * images)
    sd = np.linalg.norm(shared.root[: len(change)], axis=1)
    return state._replace(
        reference=state.reference._replace(point=point),
        shared=shared,
        turn=turn,
        damping=min(3 * state.damping + 1, _MOST_DAMPING) if turned else 0.8 * state.damping,
        drift=float(np.abs(change / sd).max(initial=0.0)),
    )


def _tilted_afresh(problem: Problem, state: JointState) -> JointState:
    """Find the tilts at this very reference, at the price of solving it twice.

    A GP can cancel a change in a mean's parameters, and the slopes in the two then cancel too. An
    older tilt's no longer do, and the remainder drives the search along that ridge without end.
    """
    at = state.reference
    exact = laplace.solve(problem, at, state.shared, laplace.Steering(state.looseness, state.tilt))
    if exact is None:
        return state
    shared = _held_back(exact.shared, problem.parameters.reach, state.damping)
    gradient = laplace.substitute(problem, at, exact._replace(shared=shared), learn=True)[1]
    if gradient is None or not _finite(problem, gradient):
        return state
    return state._replace(tilt=_calm(state) * gradient.tilt)


def sweep(problem: Problem, state: JointState) -> JointState:
    at, number, layout = state.reference, state.sweeps, problem.program.layout
    if layout.corrective and layout.tilted and number > state.approach.learn_from:
        state = _tilted_afresh(problem, state)
    exact = laplace.solve(problem, at, state.shared, laplace.Steering(state.looseness, state.tilt))
    if exact is None:
        return _retreat(state)
    values = problem.power * len(problem.whole.observations.time)
    fell = exact.objective < state.objective - 5 - 0.02 * values
    if fell and state.retreats < 3 and not problem.team.any(state.looseness):
        return _retreat(state)
    shared = _held_back(exact.shared, problem.parameters.reach, state.damping)
    learn = number >= state.approach.learn_from
    response, gradient = laplace.substitute(problem, at, exact._replace(shared=shared), learn=learn)
    if not _finite(problem, response, gradient):
        return _retreat(state)
    state = move_subjects(problem, state, response)
    state = _move_population(problem, state, shared, response.shared)
    state = state._replace(objective=exact.objective, log_marginal=exact.log_marginal)
    state = state if gradient is None else _learn(problem, state, gradient)
    return _leap(problem, state, exact.shared) if number in _LEAPS else state


def sweep_subjects(problem: Problem, state: JointState, shared: Gaussian) -> JointState:
    """A sweep that holds the population still."""
    held, steering = (
        linear.Prior(*(np.zeros(()),) * 4),
        laplace.Steering(state.looseness, state.tilt),
    )
    solution = laplace.Solution(shared, 0.0, 0.0, held, [None] * len(problem.chunks), steering)
    response, _ = laplace.substitute(problem, state.reference, solution, learn=False)
    if not _finite(problem, response):
        return _retreat(state)
    return move_subjects(problem, state, response)


def restart(problem: Problem, state: JointState, subjects: NDArray) -> JointState:
    """Send these subjects back to their data, loosely, to find the field again from there."""
    fresh, at = first_reference(problem, state.reference.point), state.reference
    reference = Reference(
        at.point,
        np.where(subjects[:, None], fresh.local, at.local),
        np.where(subjects[problem.nodes["subject"], None], fresh.path, at.path),
    )
    return state._replace(
        reference=reference,
        looseness=np.where(subjects, _LOOSEST, state.looseness),
        tilt=np.where(subjects[:, None], 0.0, state.tilt),
        pace=np.where(subjects, 1.0, state.pace),
        objective=-np.inf,
    )

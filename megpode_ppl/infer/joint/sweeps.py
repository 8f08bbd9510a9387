"""One sweep of `joint`: Gauss-Newton on paths and effects together, and ascent on the evidence.

A sweep linearises, solves exactly, and then moves the point toward that solution and the
hyperparameters up the marginal likelihood. The first sweeps add a diffusion that fades, so that
the paths stay near the data while the field is still wrong.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ..engine import linear
from ..engine.problem import Gaussian, Linearisation, Problem, first_linearisation
from ..engine.program import Point, per_entry
from . import laplace, rprop, scales

_FIRST_ANNEALING, _COOLED = 0.5, 2e-3
_LARGEST_MOVE = 1.0
_RENEWAL, _STILL_STRIDE = 0.5, 0.1
# Most mode jumps come early: under annealed noise, the linear model holds far from its point.
_MODE_JUMPS = (2, 4, 6, 8, 10, 13, 19)
_WORTH_A_JUMP = 2.0
# The evidence may dip by this much just after a jump, without backtracking.
_JUMP_ALLOWANCE = 30.0
_MOST_DAMPING = 300.0


class Approach(NamedTuple):
    """How a search begins, which decides the optimum that it finds when there are several.

    The annealed noise is multiplied by `cooling` at each sweep, and hyperparameters move from
    sweep `learn_from`. The field's scales start `boldness` of the way from their prior medians to
    their usual start. Until cool, a path moves by at most `first_moves`. The grid may be refined
    `refinements` times.
    """

    cooling: float = 0.6
    learn_from: int = 4
    boldness: float = 1.0
    first_moves: float = _LARGEST_MOVE
    refinements: int = 4


class JointState(NamedTuple):
    """`accepted` is the last point that was solved, with `shared` and `objective` its own.

    `linearisation` is the next. `pace` is each subject's share of a full step, `heading` the
    last proposed change of the paths, and `stride` the largest such change, in state units.
    `drift` is the parameters' in posterior sds, and `promise` the gain that the next step of the
    hyperparameters could make. `cooled` says that `accepted` was solved with no annealing. `turn`
    is the parameters' last step, and `damping` the precision that holds the next one back.
    """

    linearisation: Linearisation
    accepted: Linearisation
    shared: Gaussian | None
    objective: float
    log_marginal: float
    annealing: NDArray
    logdet_slope: NDArray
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
    cooled: bool = False
    sweeps: int = 0
    backtracks: int = 0


def search_spread(problem: Problem) -> NDArray:
    return np.minimum(problem.hypers.spread, 3 * problem.hypers.trust_radius)


def init(
    problem: Problem, point: Point | None = None, approach: Approach | None = None
) -> JointState:
    linearisation, ones = first_linearisation(problem, point), np.ones(problem.data.num_subjects)
    if approach is not None:
        start, centre = problem.hypers[:2]
        field = per_entry(problem.program.layout.hypers, lambda site: site.kind == "field")
        linearisation = linearisation.with_hypers(
            start + field * (1 - approach.boldness) * (centre - start)
        )
    return JointState(
        linearisation=linearisation,
        accepted=linearisation,
        shared=None,
        objective=-np.inf,
        log_marginal=-np.inf,
        annealing=_FIRST_ANNEALING * ones,
        logdet_slope=laplace.unsteered(problem).logdet_slope,
        pace=ones,
        heading=np.zeros_like(linearisation.path),
        search=rprop.init(search_spread(problem)),
        misfit=0 * ones,
        stride=np.inf * ones,
        approach=approach or Approach(),
        turn=np.zeros_like(problem.parameters.start),
        residual=np.zeros(len(problem.data.observations.time)),
    )


def _backtrack(state: JointState) -> JointState:
    """Try again from half way between the last good point and the failed one."""
    good, bad = state.accepted, state.linearisation
    point = Point(*((a + b) / 2 for a, b in zip(good.point, bad.point, strict=True)))
    halfway = Linearisation(point, (good.local + bad.local) / 2, (good.path + bad.path) / 2)
    search = state.search._replace(step=state.search.step * 0.7)
    return state._replace(
        linearisation=halfway,
        search=search,
        sweeps=state.sweeps + 1,
        backtracks=state.backtracks + 1,
    )


def _shortened(change: NDArray, trust_radius: NDArray) -> NDArray:
    """The share of each row of `change` that keeps all its entries within the trust radius."""
    return 1 / np.maximum((np.abs(change) / trust_radius).max(-1, initial=0.0), 1.0)


def by_observation(problem: Problem, values: NDArray) -> NDArray:
    """From one value per (node, output) to one per observation."""
    cells = problem.grid["cell"]
    listed = np.zeros(len(problem.data.observations.time))
    listed[cells[cells >= 0]] = values[:, : cells.shape[1]][cells >= 0]
    return listed


def move_subjects(problem: Problem, state: JointState, response: linear.Response) -> JointState:
    """Step each subject toward the linear solution: less far if it has just turned back."""
    at, subject = state.linearisation, problem.grid["subject"]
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
    trust_radius = per_entry(
        problem.program.layout.local, lambda site: site.trust_radius, centred=True
    )
    local = np.nan_to_num(response.local, posinf=0.0, neginf=0.0)
    largest = np.where(state.annealing > 0, state.approach.first_moves, _LARGEST_MOVE)
    share = np.minimum(largest / np.maximum(stride, largest), _shortened(local, trust_radius))
    share = share * pace
    annealing = state.annealing * state.approach.cooling
    return state._replace(
        linearisation=Linearisation(
            at.point,
            at.local + share[:, None] * local,
            at.path + share[subject, None] * heading * size,
        ),
        accepted=at,
        cooled=not problem.communicator.any(state.annealing),
        annealing=np.where(annealing < _COOLED, 0.0, annealing),
        pace=pace,
        heading=heading,
        misfit=np.asarray(response.misfit),
        stride=stride,
        residual=by_observation(problem, np.asarray(response.residual)),
        sweeps=state.sweeps + 1,
        backtracks=0,
    )


def _held_back(shared: Gaussian, trust_radius: NDArray, damping: float) -> Gaussian:
    """The solution with Levenberg's damping of the parameters.

    It grows until each is in its trust radius. It barely touches well-determined directions, and
    tames those, such as the gap between two exchangeable rates, that linearisation finds flat.
    """
    scaled = shared.root[: len(trust_radius)] / trust_radius[:, None]
    gram, wanted = scaled @ scaled.T, shared.mean[: len(trust_radius)] / trust_radius
    for _ in range(100):
        pull = damping * np.linalg.solve(np.eye(len(trust_radius)) + damping * gram, wanted)
        if np.abs(wanted - gram @ pull).max(initial=0.0) <= 1:
            break
        damping = max(2 * damping, 1e-2)
    return shared._replace(mean=shared.mean - shared.root @ (scaled.T @ pull))


def _finite(problem: Problem, *parts: Any) -> bool:
    return not problem.communicator.any(
        [not np.isfinite(leaf).all() for leaf in jax.tree.leaves(parts)]
    )


def _stillness(state: JointState) -> NDArray:
    """Near 1 for a subject that is nearly still, and near 0 for one whose slope means little."""
    return 1 / (1 + (state.stride[:, None] / _STILL_STRIDE) ** 2)


def _learn(problem: Problem, state: JointState, gradient: linear.Gradient) -> JointState:
    """Step the hyperparameters, and renew the log-determinant gradients of still subjects."""
    step, search = rprop.update(state.search, gradient.hypers, search_spread(problem))
    return state._replace(
        linearisation=state.linearisation.with_hypers(state.linearisation.point.hypers + step),
        search=search,
        logdet_slope=state.logdet_slope
        + _RENEWAL * _stillness(state) * (gradient.logdet_slope - state.logdet_slope),
        promise=float(np.abs(gradient.hypers) @ search.step),
    )


def _jump_modes(problem: Problem, state: JointState, shared: Gaussian) -> JointState:
    """Move the shared scales to a clearly higher peak of the evidence, if one is found."""
    origin = state.accepted.point.hypers
    found, gain = scales.better_scales(problem, origin, shared)
    if not gain > _WORTH_A_JUMP:
        return state
    hypers = np.where(found != origin, found, state.linearisation.point.hypers)
    return state._replace(
        linearisation=state.linearisation.with_hypers(hypers),
        objective=state.objective - _JUMP_ALLOWANCE,
    )


def _move_population(
    problem: Problem, state: JointState, shared: Gaussian, centred: NDArray
) -> JointState:
    """Step as far as the subjects did, and hold the parameters back if they have turned."""
    point, share = state.linearisation.point, problem.communicator.mean(state.pace)
    change = shared.mean[: len(point.parameters)]
    turn = change / problem.parameters.trust_radius
    turned = turn @ state.turn < -0.5 * state.turn @ state.turn and np.abs(turn).max() > 0.02
    point = Point(point.hypers, point.parameters + share * change, point.shared + share * centred)
    sd = np.linalg.norm(shared.root[: len(change)], axis=1)
    return state._replace(
        linearisation=state.linearisation._replace(point=point),
        shared=shared,
        turn=turn,
        damping=min(3 * state.damping + 1, _MOST_DAMPING) if turned else 0.8 * state.damping,
        drift=float(np.abs(change / sd).max(initial=0.0)),
    )


def _with_fresh_slopes(problem: Problem, state: JointState) -> JointState:
    """Find the log-determinant gradients at this very point, at the price of solving it twice.

    A GP can cancel a change in a mean's parameters, and the slopes in the two then cancel too. An
    older one's no longer do, and the remainder drives the search along that ridge without end.
    """
    at = state.linearisation
    exact = laplace.solve(
        problem, at, state.shared, laplace.Steering(state.annealing, state.logdet_slope)
    )
    if exact is None:
        return state
    shared = _held_back(exact.shared, problem.parameters.trust_radius, state.damping)
    gradient = laplace.substitute(problem, at, exact._replace(shared=shared), learn=True)[1]
    if gradient is None or not _finite(problem, gradient):
        return state
    return state._replace(logdet_slope=_stillness(state) * gradient.logdet_slope)


def sweep(problem: Problem, state: JointState) -> JointState:
    at, number, layout = state.linearisation, state.sweeps, problem.program.layout
    if layout.corrective and layout.logdet_size and number > state.approach.learn_from:
        state = _with_fresh_slopes(problem, state)
    exact = laplace.solve(
        problem, at, state.shared, laplace.Steering(state.annealing, state.logdet_slope)
    )
    if exact is None:
        return _backtrack(state)
    values = problem.power * len(problem.whole.observations.time)
    fell = exact.objective < state.objective - 5 - 0.02 * values
    if fell and state.backtracks < 3 and not problem.communicator.any(state.annealing):
        return _backtrack(state)
    shared = _held_back(exact.shared, problem.parameters.trust_radius, state.damping)
    learn = number >= state.approach.learn_from
    response, gradient = laplace.substitute(problem, at, exact._replace(shared=shared), learn=learn)
    if not _finite(problem, response, gradient):
        return _backtrack(state)
    state = move_subjects(problem, state, response)
    state = _move_population(problem, state, shared, response.shared)
    state = state._replace(objective=exact.objective, log_marginal=exact.log_marginal)
    state = state if gradient is None else _learn(problem, state, gradient)
    return _jump_modes(problem, state, exact.shared) if number in _MODE_JUMPS else state


def sweep_subjects(problem: Problem, state: JointState, shared: Gaussian) -> JointState:
    """A sweep that holds the population still."""
    held, steering = (
        linear.Prior(*(np.zeros(()),) * 4),
        laplace.Steering(state.annealing, state.logdet_slope),
    )
    solution = laplace.Solution(shared, 0.0, 0.0, held, [None] * len(problem.chunks), steering)
    response, _ = laplace.substitute(problem, state.linearisation, solution, learn=False)
    if not _finite(problem, response):
        return _backtrack(state)
    return move_subjects(problem, state, response)


def restart(problem: Problem, state: JointState, subjects: NDArray) -> JointState:
    """Send these subjects back to their data, under annealed noise, to find the field again."""
    fresh, at = first_linearisation(problem, state.linearisation.point), state.linearisation
    linearisation = Linearisation(
        at.point,
        np.where(subjects[:, None], fresh.local, at.local),
        np.where(subjects[problem.grid["subject"], None], fresh.path, at.path),
    )
    return state._replace(
        linearisation=linearisation,
        annealing=np.where(subjects, _FIRST_ANNEALING, state.annealing),
        logdet_slope=np.where(subjects[:, None], 0.0, state.logdet_slope),
        pace=np.where(subjects, 1.0, state.pace),
        objective=-np.inf,
    )

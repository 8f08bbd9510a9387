"""What the parameters of a user's equations can do to the field, which its GPs must leave to them.

It is judged at the estimates of a brief fit without the GPs, and at the states that were visited.
"""

from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..data.population import inputs_at
from ..design.formulation import MARKOV
from ..design.grid import standardise
from ..design.study import Study
from ..model.mapping import once, per_subject
from ..model.program import Point, Program, per_entry, size
from ..numerics.gp.orthogonal import Directions
from ..numerics.system import Context
from ..primitives.field import WithoutGPs
from .engine.method import FitError, Progress
from .engine.problem import Problem, first_linearisation, set_up
from .engine.runtime import working
from .engine.start import placed, start_from
from .integrals.classes import gathered
from .joint.method import Joint
from .subsets import evenly

_SUBJECTS, _UPDATES, _POINTS = 32, 6, 48
# A direction is new if this share of it is left by those before it.
_NEW = 1e-2


@per_subject("")
def _tangents(program: Program, study: Study, point: Point) -> tuple[Array, tuple]:
    """A subject's params, and their derivatives in the parameters and in its own effects."""
    shared, local = (np.zeros(size(sites)) for sites in program.layout.sites[2:])

    def params(parameters: Array, local: Array) -> Array:
        return program.run(study, point.hypers, parameters, shared, local).coefficients.params

    return params(point.parameters, local), jax.jacfwd(params, (0, 1))(point.parameters, local)


@once
def _slopes(program: Program, study: Study, point: Point, params: Array, *where: Array) -> Array:
    system = program.at(study, point, np.zeros(size(program.layout.local, centred=True))).system
    return jax.vmap(jax.jacfwd(system.mean, 1), (0, None, 0))(where[0], params, Context(*where[1:]))


def _pilot(problem: Problem) -> Progress:
    """Equations that cannot be fitted alone are left at their priors' medians."""
    method = Joint(trial=True)
    progress = method.init(problem)
    with suppress(FitError):
        for _ in range(_UPDATES):
            progress = method.update(progress)
    return progress


def _at_samples(problem: Problem, path: NDArray) -> NDArray:
    cells = problem.grid["cell"]
    return path[np.nonzero(cells >= 0)[0][np.argsort(cells[cells >= 0])]]


def _orthonormal(columns: Float[NDArray, "row column"]) -> tuple[NDArray, list[int]]:
    """By Gram and Schmidt: combinations of the columns, and which column brought each in."""
    mixes = np.zeros((0, columns.shape[1]))
    kept: list[int] = []
    for index, unit in enumerate(np.eye(columns.shape[1])):
        mix = unit - (mixes @ columns.T @ columns[:, index]) @ mixes
        if (left := np.linalg.norm(columns @ mix)) > _NEW * np.linalg.norm(columns[:, index]):
            mixes, kept = np.vstack([mixes, mix / left]), [*kept, index]
    return mixes, kept


def _directions(whole: Problem) -> Directions | None:
    data, model, layout = whole.data, whole.program.model, whole.program.layout
    measured = np.unique(data.observations.subject)
    rows = measured[evenly(len(measured), _SUBJECTS)]
    pilot = _pilot(set_up(WithoutGPs(model), data, whole.study.under(MARKOV)).among(rows))
    alike = np.ones(pilot.problem.data.num_subjects)
    (plain, at, _), some = gathered(pilot.problem, pilot.linearisation, alike), whole.among(rows)
    start = start_from(plain.program.layout, at.point)
    parameters = placed(start, layout.parameters, whole.parameters.start)
    point = Point(whole.hypers.start, parameters, np.zeros(size(layout.shared, centred=True)))
    seen, guessed = some.data.observations, first_linearisation(some, point).path
    states = np.where(layout.measured, _at_samples(some, guessed), _at_samples(plain, at.path))
    chosen = evenly(len(states), _POINTS)
    # Rounded and averaged, since a saved fit may be passed on without its subjects' records.
    where = [
        np.vectorize(lambda x: float(f"{x:.2g}"), otypes=[float])(part[chosen])
        for part in (states, standardise(seen.time, some.study.scaling), inputs_at(some.data, seen))
    ]
    found = _tangents(plain.program, plain.study, at.point)
    params, (common, own) = jax.tree.map(lambda part: np.mean(part, 0), found)
    own = own[:, per_entry(plain.program.layout.local, lambda site: site.kind != "factor") > 0]
    tangents = np.hstack([own, common])
    slopes = np.nan_to_num(
        _slopes(plain.program, plain.single, at.point, params, *where) @ tangents
    )
    mixes, kept = _orthonormal(slopes.reshape(-1, slopes.shape[-1]) if slopes.size else slopes[0])
    if not kept:
        return None
    varying = 1.0 * (np.array(kept) < own.shape[1])
    return Directions(params, mixes @ tangents.T, varying, *where, slopes @ mixes.T)  # type: ignore[arg-type,call-arg]


def with_directions(problem: Problem) -> Problem:
    field = problem.program.edition.path.field
    if not (field and field.terms and field.mean and field.corrective):
        return problem
    with working():
        study = replace(problem.study, directions=_directions(problem))
    return set_up(problem.program.model, problem.data, study)

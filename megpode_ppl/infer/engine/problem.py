"""A model bound to a study and a grid, and a point about which to linearise it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...data.population import DataError, PopulationData
from ...design.grid import changed, fitting_grid
from ...design.padding import guess_at
from ...design.reference import Reference, reference_of
from ...design.study import Study
from ...model.discovery import PriorSummary, discover_on, prior_summaries
from ...model.mapping import per_subject
from ...model.program import Point, Program, size
from ...model.recording import recorded
from ...model.staging import models_unchanged
from ...numerics.likelihood import Tails, tails_of
from ...numerics.schedule import Schedule
from ...primitives.distribution import first_path
from ...primitives.likelihoods.support import check_support, in_words, outside
from .chunks import Chunk, by_node, make_chunks
from .communicator import Communicator
from .runtime import each


def _renumbered(index: NDArray, kept: NDArray) -> NDArray:
    """Row numbers into a table after only its `kept` rows remain; -1 stays -1."""
    return np.append(np.cumsum(kept) - 1, -1)[index]


@dataclass(frozen=True)
class Problem:
    """Without `interaction`, linearising holds each error sd still, as some saved fits need.

    A problem that is being `searched` holds no draws, and so has wide chunks. Its `fineness`
    multiplies the tolerances of the solver and the grid, which began with `first_nodes` a subject.
    """

    program: Program
    data: PopulationData
    study: Study
    grid: NDArray
    hypers: PriorSummary
    parameters: PriorSummary
    reference: Reference
    communicator: Communicator = field(default_factory=Communicator)
    interaction: bool = True
    searched: bool = False
    fineness: float = 1.0
    first_nodes: float = np.inf

    @cached_property
    def chunks(self) -> tuple[Chunk, ...]:
        layout = self.program.layout
        states, shared, local = len(layout.states), size(layout.shared), size(layout.local)
        columns = size(layout.parameters) + max(shared, local) + 1
        entries = (states * (columns + 2 * states), (columns + local) * (columns + local))
        return make_chunks(self.data, self.study, self.grid, entries if self.searched else None)

    @property
    def whole(self) -> PopulationData:
        """The study of all processes together."""
        return self.communicator.whole or self.data

    @cached_property
    def single(self) -> Study:
        """Of one subject, for what is the same for all."""
        return self.study.take(np.zeros(1, int))

    @cached_property
    def measured_subjects(self) -> int:
        return len(np.unique(self.whole.observations.subject))

    @cached_property
    def has_noise(self) -> bool:
        """Whether a path takes more than its subject's effects: diffusion, or a later start."""
        layout = self.program.layout
        return layout.noisy or (
            any(layout.learned_start) and bool(self.whole.occasions.occasion.any())
        )

    def on(self, grid: NDArray) -> "Problem":
        return replace(self, grid=grid)

    def among(self, rows: NDArray) -> "Problem":
        """Of these subjects alone, which must be in the study's order, under the same scaling."""
        data = self.data
        nodes = self.grid[np.isin(self.grid["subject"], rows)]
        nodes["subject"] = np.searchsorted(rows, nodes["subject"])
        nodes["cell"] = _renumbered(nodes["cell"], np.isin(data.observations.subject, rows))
        for name in ("input_row", "given_row"):
            nodes[name] = _renumbered(nodes[name], np.isin(data.inputs.subject, rows))
        chosen = data.select([data.subjects[row] for row in rows])
        return replace(self, data=chosen, study=self.study.take(rows), grid=nodes)

    def without(self, hidden: NDArray) -> "Problem":
        """The same grid, with these observations taken off it."""
        cells = self.grid["cell"]
        return self.on(changed(self.grid, cell=np.where(np.append(hidden, True)[cells], -1, cells)))


class Linearisation(NamedTuple):
    """`local` holds each subject's centred effects, and `path` a state at each node of the grid."""

    point: Point
    local: Float[NDArray, "subject local_centred"]
    path: Float[NDArray, "node state"]

    def with_hypers(self, hypers: NDArray) -> "Linearisation":
        return self._replace(point=self.point._replace(hypers=hypers))

    def of(self, chunk: Chunk) -> "Linearisation":
        return Linearisation(self.point, self.local[chunk.subjects], self.path[chunk.place.rows])


AT = Linearisation("", "s", "sn")  # type: ignore[arg-type]


class Gaussian(NamedTuple):
    """Over the parameters' departure from the linearisation, and then the shared unit effects."""

    mean: Float[NDArray, "shared"]
    root: Float[NDArray, "shared shared"]


@per_subject()
def _endpoint_values(program: Program, study: Study) -> list[Array]:
    return program.run(study, *(np.zeros(size(sites)) for sites in program.layout.sites)).endpoints


def _check_endpoints(program: Program, study: Study, data: PopulationData) -> None:
    layout = program.layout
    values = _endpoint_values(program, study) if layout.endpoints else []
    for name, law, value in zip(layout.native.endpoints, layout.endpoints, values, strict=True):
        value, support = np.asarray(value, float), law.support
        for row in np.flatnonzero(outside(support, value, float(support.high)))[:1]:
            raise DataError(
                f"Subject {data.subjects[row]!r} has the endpoint {name} = {value[row]:g}, but its "
                f"distribution gives only {in_words(support)}."
            )


@models_unchanged()
def set_up(
    model: Callable,
    data: PopulationData,
    study: Study,
    nodes: NDArray | None = None,
    reference: Reference | None = None,
) -> Problem:
    """`reference` is of the study that the population came from, if that is another."""
    reference = reference or reference_of(data)
    with jax.enable_x64(True):
        program, study = discover_on(model, study, data, reference)
        tails = Tails(
            *np.transpose([tails_of(getattr(law, "df", np.inf)) for law in program.layout.laws])
        )
        study = replace(study, tails=None if study.description.censored else tails)
        program = recorded(program, study)
        priors = prior_summaries(program, study)
    return bound(program, data, study, nodes, priors, reference)


def bound(
    program: Program,
    data: PopulationData,
    study: Study,
    nodes: NDArray | None,
    priors: tuple[PriorSummary, PriorSummary],
    reference: Reference,
) -> Problem:
    """A model that is set up already, on data that are checked to suit it."""
    check_support(program.layout.laws, program.layout.strict, data)
    _check_endpoints(program, study, data)
    if nodes is None:
        nodes = fitting_grid(
            data, study.scaling, program.layout.grid_options, exact=program.layout.exact
        )
    each_has = len(nodes) / data.num_subjects
    return Problem(program, data, study, nodes, *priors, reference, first_nodes=each_has)


@per_subject("", "sn", "sn")
def _first_paths(
    program: Program, study: Study, point: Point, schedule: Schedule, guess: Array
) -> Array:
    run = program.at(study, point, np.zeros(size(program.layout.local, centred=True)))
    where = (run.coefficients, run.space, study, schedule, guess)
    return first_path(run.system, *where, solved=not program.layout.rolled)


def first_linearisation(problem: Problem, point: Point | None = None) -> Linearisation:
    """Every subject at the population's values, with a path drawn through its own data.

    A path that will be rolled out needs that only as something to steer toward.
    """
    layout = problem.program.layout
    if point is None:
        shared = np.zeros(size(layout.shared, centred=True))
        point = Point(problem.hypers.start, problem.parameters.start, shared)
    local = np.zeros((problem.data.num_subjects, size(layout.local, centred=True)))
    if layout.rolled and not (layout.noisy and any(layout.measured)):
        return Linearisation(point, local, np.zeros((len(problem.grid), len(layout.states))))
    nodes = changed(problem.grid, subject=problem.grid["subject"] + problem.communicator.first)
    guess = guess_at(nodes, problem.whole, problem.study.scaling)

    def first(chunk: Chunk) -> NDArray:
        given = (point, chunk.record.schedule, guess[chunk.place.rows])
        return _first_paths(problem.program, chunk.study, *given, lengths=chunk.lengths)

    paths = each(first, problem.chunks)
    return Linearisation(point, local, by_node(problem.chunks, paths, len(problem.grid)))


def named(problem: Problem, chosen: np.ndarray) -> str:
    labels = [repr(problem.data.subjects[index]) for index in np.flatnonzero(chosen)]
    return ", ".join(labels[:5]) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")

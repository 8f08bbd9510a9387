"""A model bound to a study and a grid, and a point about which to linearise it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...data.population import DataError, PopulationData, copies
from ...design.grid import changed, fitting_grid
from ...design.node_table import counting
from ...design.padding import bounds, guess_at
from ...design.reference import Reference, reference_of
from ...design.study import Study
from ...model.discovery import PriorSummary, discover_on, prior_summaries
from ...model.mapping import per_subject
from ...model.program import Point, Program, class_effects, size
from ...model.recording import recorded
from ...model.staging import models_unchanged
from ...numerics.likelihood import Tails, tails_of
from ...numerics.schedule import Schedule
from ...primitives.distribution import first_path
from ...primitives.likelihoods.support import check_support, in_words, outside
from .chunks import Chunk, by_node, make_chunks
from .communicator import Communicator
from .runtime import each


def _renumbered(index: NDArray, subject: NDArray, rows: NDArray, owner: NDArray) -> NDArray:
    """Row numbers into a table of these `subject`s, once it holds only those in `rows`.

    `owner` is the place in `rows` of each number's subject. A number of -1 stays so.
    """
    first, last = np.searchsorted(subject, [rows, rows + 1])
    shift = np.cumsum(last - first) - last
    return np.where(index < 0, -1, index + shift[owner].reshape(-1, *[1] * (index.ndim - 1)))


@dataclass(frozen=True)
class Problem:
    """Without `interaction`, linearising holds each error sd still, as some saved fits need.

    A problem that is being `searched` holds no draws, and so has wide chunks. Its `fineness`
    multiplies the tolerances of the solver and the grid, which began with `first_nodes` a subject.
    `integration` is the rule for a subject's effects. Each is listed once for each of `classes`.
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
    integration: str = "laplace"
    classes: int = 1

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
        return len(np.unique(self.whole.observations.subject)) // self.classes

    @property
    def restricted(self) -> bool:
        """Whether the shared block is integrated out, as in REML, or else maximised over.

        Under flat priors that gives the maximum likelihood. In a mixture, the precision of the
        block is not a sum over subjects, so it is used only if there are shared effects.
        """
        layout = self.program.layout
        return bool(layout.shared) or not (layout.flat or layout.native.classes)

    @property
    def no_effects(self) -> Float[NDArray, "subject local_centred"]:
        """Zeros, but for the centred effects that put each copy of a subject in its class."""
        effects = class_effects(self.program.layout, centred=True)[: self.classes]
        return effects[np.arange(self.data.num_subjects) % self.classes] * (self.classes > 1)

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
        """Of these subjects alone, who may repeat, under the same scaling."""
        data, edges = self.data, bounds(self.grid, self.data.num_subjects)
        counts = np.diff(edges)[rows]
        nodes = self.grid[edges[rows].repeat(counts) + counting(counts)]
        nodes["subject"] = owner = np.arange(len(rows)).repeat(counts)
        nodes["cell"] = _renumbered(nodes["cell"], data.observations.subject, rows, owner)
        for name in ("input_row", "given_row"):
            nodes[name] = _renumbered(nodes[name], data.inputs.subject, rows, owner)
        chosen = copies(data, rows, [data.subjects[row] for row in rows])
        return replace(self, data=chosen, study=self.study.take(rows), grid=nodes)

    def some(self, count: int) -> "Problem":
        """Of at most so many of the measured subjects, evenly spread, each in all its classes."""
        measured = np.unique(self.data.observations.subject).reshape(-1, self.classes)
        places = np.unique(np.linspace(0, len(measured) - 1, count).round().astype(int))
        return self.among(measured[places].ravel())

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
    local = problem.no_effects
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

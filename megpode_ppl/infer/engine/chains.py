"""A chunk's subjects as linear Gaussian chains about a point, and as rows in their effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Move, Point, Program
from ...native.function import Taped
from ...native.kalman import Chains
from ...numerics.blocks import Rows
from ...numerics.collocation import linearise
from ...numerics.kalman import Chain, Feedback, feedback
from ...numerics.likelihood import Measured
from ...numerics.schedule import Schedule
from ...numerics.steps import Legs
from ...numerics.system import Record, System
from . import paths
from .chunks import Chunk
from .paths import About
from .problem import AT, Linearisation, Problem

_feedback = Taped(lambda _, a, root, h: feedback(Chain(a, a, root, h, h)), ["sn"] * 3)


class Linearised(NamedTuple):
    """As in `numerics.collocation`, for subjects that use the first `counts` nodes of the chains.

    `back` has the place of each node in the chain, and `order` the node at each place.
    """

    chain: Chains
    constant: Float[NDArray, "subject"]
    counts: Int[NDArray, "subject"]
    order: Int[NDArray, "subject node"]
    back: Int[NDArray, "subject node"]
    defect: Float[NDArray, "subject node state"]
    time: Float[NDArray, "subject node"]
    length: Float[NDArray, "subject node"]

    def restore(self, values: Float[NDArray, "subject node ..."]) -> NDArray:
        """In the schedule's order. Unused slots repeat a subject's last node."""
        slot = np.minimum(np.arange(values.shape[1]), self.counts[:, None] - 1)
        subject = np.arange(len(values))[:, None]
        return values[subject, self.back[subject, slot]]

    def permute(self, values: Float[NDArray, "subject node ..."]) -> NDArray:
        return values[np.arange(len(values))[:, None], self.order]

    def feedback(self, *, noisy: bool) -> Feedback:
        """In the chain's order."""
        a, _, root, h, _ = self.chain
        return _feedback(None, a, root if noisy else None, h, lengths={"n": self.counts})

    def data_rows(self, record: Record) -> tuple[NDArray, NDArray]:
        """The rows of the measured cells, and then any further rows at every node.

        Each is an index into all the rows of all the chains, with whether it is one at all.
        """
        (subjects, nodes, rows), outputs = (
            self.chain.design.shape[:3],
            record.measured.present.shape[2],
        )
        (node, output), subject = np.divmod(record.rows, outputs), np.arange(subjects)[:, None]
        index, real = self.back[subject, np.minimum(node, nodes - 1)] * rows + output, node < nodes
        if rows > outputs:
            further = np.arange(nodes * rows).reshape(nodes, rows)[:, outputs:].ravel()
            index = np.hstack([index, np.tile(further, (subjects, 1))])
            real = np.hstack([real, np.ones((subjects, len(further)), bool)])
        return index + subject * nodes * rows, real


class Conditions(NamedTuple):
    """How a subject is linearised: its annealed process noise, and the problem's `interaction`."""

    annealing: float
    interaction: float


def _annealed(program: Program, system: System) -> NDArray:
    """States that the data hold in place, or that a GP drives. Any other would only wander."""
    driven = [index for term in system.terms for index in term.components]
    return np.array(program.layout.measured) | np.isin(np.arange(system.size), driven)


@per_subject(AT, "sn", "sn", "sn", "", moving=[0])
def _chains(
    program: Program,
    study: Study,
    at: Linearisation,
    schedule: Schedule,
    measured: Measured,
    legs: Legs | None,
    how: Conditions,
) -> Linearised:
    run, record = program.at(study, at.point, at.local), Record(schedule, measured, None)  # type: ignore[arg-type]
    eased = {"annealed": _annealed(program, run.system), "span": study.scaling.span}
    chain, constant, order, *rest = linearise(
        run.system, run.coefficients, record, at.path, legs=legs, **eased, **how._asdict()
    )
    orders = [jnp.arange(len(at.path))] * 2 if order is None else (order, jnp.argsort(order))
    return Linearised(Chains(*chain), constant, jnp.array(len(at.path)), *orders, *rest)  # type: ignore[arg-type]


def about(problem: Problem, chunk: Chunk, at: Linearisation, annealing: float = 0.0) -> About:
    """A path as it stands, whether or not it is a solution. `at` is the chunk's own."""
    layout = problem.program.layout
    if layout.exact or not layout.rolled:
        return About(at, annealing)
    return About(at, annealing, paths.solve(problem, chunk, at, None).legs)


def _given(problem: Problem, chunk: Chunk, where: About) -> tuple:
    how = Conditions(1.0 * where.annealing, 1.0 * problem.interaction)
    return (
        problem.program,
        chunk.study,
        where.at,
        chunk.record.schedule,
        chunk.record.measured,
        where.legs,
        how,
    )


def linearised(problem: Problem, chunk: Chunk, where: About) -> Linearised:
    return _chains(*_given(problem, chunk, where), lengths=chunk.lengths)


def through_chains(
    problem: Problem, chunk: Chunk, where: About, weights: Linearised
) -> Linearisation:
    """Each subject's derivatives of its weighted chain and constant."""
    given = _given(problem, chunk, where)
    return _chains.pull_back(*given, weights=weights, lengths=chunk.lengths)[0]


class Effects(NamedTuple):
    """The slopes of a subject's coefficients, and of its centred effects.

    The columns are the shared block, the subject's unit effects, the dropping of all the present
    effects, and the dropping of its own alone.
    """

    coefficients: Float[NDArray, "subject coefficient shared+local+2"]
    local: Float[NDArray, "subject local_centred shared+local+2"]

    def rows(self, columns: Float[NDArray, "subject row coefficient+1"], local: int) -> Rows:
        """Restate rows in the coefficients as rows in the shared block and `local` unit effects."""
        rows = columns[..., :-1] @ self.coefficients
        shared = rows.shape[-1] - local - 2
        return Rows(rows[..., :shared], rows[..., shared:-2], columns[..., -1] + rows[..., -2])

    def through_rows(self, columns: NDArray, weights: Rows) -> tuple[NDArray, "Effects"]:
        """The derivatives of the weighted `rows`, in the columns and in these slopes."""
        last = weights.residual[..., None]
        joined = np.concatenate([weights.shared, weights.local, last, np.zeros_like(last)], -1)
        slopes = Effects(columns[..., :-1].mT @ joined, np.zeros(self.local.shape))
        return np.concatenate([joined @ self.coefficients.mT, last], -1), slopes

    def moves(self, shared: NDArray, own: NDArray) -> Float[NDArray, "subject shared+local+2 draw"]:
        """The weights of the slopes in a `change`."""
        moves = np.zeros((len(own), self.local.shape[-1], own.shape[-1]))
        moves[:, : len(shared)], moves[:, len(shared) : -2], moves[:, -2] = shared, own, 1.0
        return moves

    def change(
        self, shared: Float[NDArray, "shared draw"], own: Float[NDArray, "subject local draw"]
    ) -> tuple[Float[NDArray, "subject coefficient+1 draw"], NDArray]:
        """To first order, from the present effects to those of these unit values.

        Gives the weights of a chain's columns, and the change of the centred effects.
        """
        moves = self.moves(shared, own)
        return np.concatenate([self.coefficients @ moves, moves[:, -2:-1]], 1), self.local @ moves


@per_subject("", "s", moving=[0, 1])
def effect_slopes(program: Program, study: Study, point: Point, local: Array) -> Effects:
    ends = np.cumsum([each.size for each in program.still()])

    def centred(flat: Array) -> Effects:
        *units, drop, own = jnp.split(flat, ends)
        moved = program.centred(study, point, (1 - own[0]) * local, Move(*units, drop[0]))  # type: ignore[call-arg]
        return Effects(jnp.concatenate(moved.coefficients), moved.local)  # type: ignore[arg-type]

    return jax.jacfwd(centred)(jnp.zeros(ends[-1] + 1))

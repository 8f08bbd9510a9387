"""The Gaussian posterior that `joint` ends with, and new subjects under it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.study import Study
from ...numerics import blocks, kalman
from ...numerics.collocation import Linearised
from ...numerics.small import matmul, previous
from ...numerics.system import Record, restore
from ..engine import linear
from ..engine.chunks import Batch, Chunk
from ..engine.posterior import Individuals, Population, Random, gaussian_population, shared_draws
from ..engine.problem import Gaussian, Linearisation, Problem, over_subjects
from ..engine.program import Program, per_entry, size
from ..engine.runtime import compiled
from . import laplace, refinement, sweeps

_ADAPT_SWEEPS = 60
_NUDGE = 0.05
_MOST_REPORTED = 60


@compiled()
def _draw(
    program: Program,
    batch: Batch,
    at: Linearisation,
    condensed: linear.Condensed,
    shared: Array,
    noise: tuple[Array, Array, Array],
) -> Individuals:
    eliminated = condensed.eliminated
    units = blocks.local_mean(condensed.rows, eliminated, shared) + eliminated.root @ noise[0]

    def one(
        study: Study,
        _: Record,
        local: Array,
        path: Array,
        own: Array,
        model: Linearised,
        *rest: Any,
    ) -> Individuals:
        change = linear.centred_change(program, study, at.point, local, shared, own)
        chain = model.chain.at(linear.as_columns(change.coefficients))
        move = kalman.sample_smoothed(chain, *rest)
        drawn = path + restore(move[:, : path.shape[-1]], model.order).transpose(2, 0, 1)
        layout = program.layout
        if not (layout.solved and (layout.noisy or any(layout.learned_start))):
            return Individuals(own.T, drawn)
        steps = move - matmul(chain.transition, previous(move)) - chain.offset
        steps, gain = (restore(part, model.order) for part in (steps, kalman.feedback(chain)))
        return Individuals(own.T, drawn, steps.transpose(2, 0, 1), gain)

    arrays = (at.local, at.path, units, condensed.linearised, condensed.gains, *noise[1:])
    return over_subjects(one, batch, *arrays)


@dataclass(frozen=True)
class JointPosterior:
    """The Gaussian posterior of the model at its `linearisation`.

    Each subject's factors are recomputed when needed, so that memory does not grow with the study.
    """

    problem: Problem
    linearisation: Linearisation
    shared: Gaussian
    inherited_root: Callable[[], NDArray] | None = None

    @property
    def gaussian(self) -> "JointPosterior":
        return self

    @property
    def local_sd(self) -> NDArray:
        return np.ones(size(self.problem.program.layout.local))

    def condense(self, chunk: Chunk) -> linear.Condensed:
        return laplace.condense(self.problem, chunk, self.linearisation)._replace(pullback=None)

    def population(self, random: Random) -> Population:
        return gaussian_population(self.linearisation, self.shared, random)

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        condensed = self.condense(chunk)
        nodes, rows, states = condensed.linearised.chain.design.shape[1:]
        shapes = {"local": self.local_sd.shape, "steps": (nodes, states), "rows": (nodes, rows)}
        noise = tuple(
            np.moveaxis(random.each(purpose, shape, self.problem, chunk), 1, -1)
            for purpose, shape in shapes.items()
        )
        shared = shared_draws(self.shared, random).T
        at = self.linearisation.of(chunk)
        return _draw(self.problem.program, chunk.batch, at, condensed, shared, noise)

    @cached_property
    def hyper_root(self) -> NDArray:
        """A root of the Laplace covariance of the reported hyperparameters, the others held."""
        if self.inherited_root is not None:
            return self.inherited_root()
        problem, at = self.problem, self.linearisation
        reported = per_entry(
            problem.program.layout.hypers, lambda s: s.kind in ("reported", "user")
        )
        chosen = np.flatnonzero(reported)[:_MOST_REPORTED]
        spread = sweeps.search_spread(problem)
        axes = (np.eye(len(spread)) * spread)[:, chosen]

        def slope(nudge: NDArray) -> NDArray:
            moved = at.with_hypers(at.point.hypers + nudge)
            solution = laplace.solve(problem, moved, self.shared)
            if solution is None:
                return np.zeros(len(chosen))
            gradient = laplace.substitute(problem, moved, solution, learn=True)[1]
            assert gradient is not None
            return gradient.hypers @ axes

        here = slope(0 * spread)
        curvature = np.reshape([here - slope(_NUDGE / 4 * a) for a in axes.T], (len(chosen),) * 2)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) * 2 / _NUDGE)
        # No direction is taken to be less certain than its prior.
        return axes @ vectors / np.sqrt(np.maximum(values, 1.0))

    def hyper_draws(self, random: Random) -> NDArray:
        root = self.hyper_root
        return self.linearisation.point.hypers + random.normal("hypers", root.shape[1:]) @ root.T

    def adapt(self, problem: Problem) -> tuple["JointPosterior", bool]:
        state, rounds = sweeps.init(problem, self.linearisation.point), 0
        # With the field known, there is little to protect the paths from.
        state = state._replace(
            annealing=state.annealing / 5, approach=sweeps.Approach(cooling=0.25)
        )
        for _ in range(_ADAPT_SWEEPS):
            cooled = not state.annealing.any()
            state = sweeps.sweep_subjects(problem, state, self.shared)
            if cooled and state.stride.max() < 2e-3:
                if rounds == 3 or (finer := refinement.refine(problem, state)) is None:
                    break
                (problem, state), rounds = finer, rounds + 1
        adapted = JointPosterior(problem, state.accepted, self.shared, lambda: self.hyper_root)
        return adapted, bool(state.stride.max() < 0.05)

    def without(self, hidden: NDArray) -> "JointPosterior":
        problem = self.problem.without(hidden)
        state = sweeps.init(problem, self.linearisation.point)
        state = state._replace(linearisation=self.linearisation, annealing=0 * state.annealing)
        for _ in range(_ADAPT_SWEEPS // 3):
            state = sweeps.sweep_subjects(problem, state, self.shared)
            if state.stride.max() < 0.05:
                break
        return replace(self, problem=problem, linearisation=state.linearisation)

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "JointPosterior":
        return self

"""What inference hands to the results: something that can draw every unknown jointly."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..numerics import blocks, kalman
from ..numerics.collocation import Linearised
from ..numerics.small import matmul, previous
from ..numerics.system import Record, restore
from ..primitives.study import Study
from . import joint, linear, review, sweeps
from .chunks import Batch, Chunk
from .problem import Gaussian, Problem, Reference, over_subjects
from .program import Program, per_entry, size
from .runtime import compiled

_ADAPT_SWEEPS = 60
_NUDGE = 0.05
_MOST_REPORTED = 60


class Population(NamedTuple):
    """Draws of what subjects share. Hyperparameters held at one value have no draw axis."""

    hypers: Float[NDArray, "*draw hyper"]
    parameters: Float[NDArray, "draw parameter"]
    shared: Float[NDArray, "draw shared"]


class Individuals(NamedTuple):
    """Draws for the subjects of a chunk, joint with the population's of the same seed.

    With `noise` and `gain`, which make a `flow.Steering`, `path` is only the linearised draw.
    """

    local: Float[NDArray, "subject draw local"]
    path: Float[NDArray, "subject draw node state"]
    noise: Float[NDArray, "subject draw node state"] | None = None
    gain: Float[NDArray, "subject node state state"] | None = None


class Random:
    """Normal numbers from a stream per subject, so that none depends on who else is in the study.

    When `paired`, the second half of the draws mirrors the first, which makes means far steadier.
    """

    def __init__(self, seed: int, count: int, *, paired: bool = True) -> None:
        self.seed, self.count, self.paired = seed, count, paired

    def stream(self, purpose: str, label: str = "") -> np.random.Generator:
        words = [zlib.crc32(text.encode(errors="replace")) for text in (purpose, label)]
        return np.random.default_rng([self.seed, *words])

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        """Shaped (draw, *shape). Growing the first axis of `shape` keeps the earlier numbers."""
        count = (self.count + 1) // 2 if self.paired else self.count
        numbers = np.moveaxis(self.stream(purpose, label).standard_normal((*shape, count)), -1, 0)
        return np.concatenate([numbers, -numbers])[: self.count] if self.paired else numbers

    def each(self, purpose: str, shape: tuple[int, ...], problem: Problem, chunk: Chunk) -> NDArray:
        """Shaped (subject, draw, *shape)."""
        labels = (problem.data.subjects[subject] for subject in chunk.members)
        numbers = np.stack([self.normal(purpose, shape, label) for label in labels])
        return np.resize(numbers, (len(chunk.subjects), *numbers.shape[1:]))


class Posterior(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def reference(self) -> Reference:
        """The best single value of everything."""

    @property
    def local_sd(self) -> NDArray:
        """The sd of a new subject's unit effects."""

    def population(self, random: Random) -> Population: ...

    def individuals(self, chunk: Chunk, random: Random) -> Individuals: ...

    def hyper_draws(self, random: Random) -> Float[NDArray, "draw hyper"]:
        """Draws that show the uncertainty of the hyperparameters, where that is known."""

    def adapt(self, problem: Problem) -> tuple["Posterior", bool]:
        """The posterior of new subjects under this population, and whether it converged."""

    def without(self, hidden: NDArray) -> "Posterior":
        """Under this population, had the observations marked `hidden` not been made."""

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "Posterior":
        """A posterior for forecasting. One that smooths on a longer grid calls `nodes` for that
        grid and a first path on it."""


def shared_draws(shared: Gaussian, random: Random) -> Float[NDArray, "draw shared"]:
    return shared.mean + random.normal("shared", shared.mean.shape) @ shared.root.T


def gaussian_population(reference: Reference, shared: Gaussian, random: Random) -> Population:
    point, draws = reference.point, shared_draws(shared, random)
    count = len(point.parameters)
    return Population(point.hypers, point.parameters + draws[:, :count], draws[:, count:])


@compiled()
def _draw(
    program: Program,
    batch: Batch,
    at: Reference,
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
        change = linear.linear_images(program, study, at.point, local, shared, own)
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
    """The Gaussian posterior of the model linearised at `reference`.

    Each subject's factors are recomputed when needed, so that memory does not grow with the study.
    """

    problem: Problem
    reference: Reference
    shared: Gaussian
    inherited_root: Callable[[], NDArray] | None = None

    @property
    def local_sd(self) -> NDArray:
        return np.ones(size(self.problem.program.layout.local))

    def condense(self, chunk: Chunk) -> linear.Condensed:
        return joint.condense(self.problem, chunk, self.reference)._replace(pullback=None)

    def population(self, random: Random) -> Population:
        return gaussian_population(self.reference, self.shared, random)

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        condensed = self.condense(chunk)
        nodes, rows, states = condensed.linearised.chain.design.shape[1:]
        shapes = {"local": self.local_sd.shape, "steps": (nodes, states), "rows": (nodes, rows)}
        noise = tuple(
            np.moveaxis(random.each(purpose, shape, self.problem, chunk), 1, -1)
            for purpose, shape in shapes.items()
        )
        shared = shared_draws(self.shared, random).T
        at = self.reference.of(chunk)
        return _draw(self.problem.program, chunk.batch, at, condensed, shared, noise)

    @cached_property
    def hyper_root(self) -> NDArray:
        """A root of the Laplace covariance of the reported hyperparameters, the others held."""
        if self.inherited_root is not None:
            return self.inherited_root()
        problem, at = self.problem, self.reference
        reported = per_entry(
            problem.program.layout.hypers, lambda s: s.kind in ("reported", "user")
        )
        chosen = np.flatnonzero(reported)[:_MOST_REPORTED]
        spread = sweeps.search_spread(problem)
        axes = (np.eye(len(spread)) * spread)[:, chosen]

        def slope(nudge: NDArray) -> NDArray:
            moved = at.with_hypers(at.point.hypers + nudge)
            solution = joint.solve(problem, moved, self.shared)
            if solution is None:
                return np.zeros(len(chosen))
            gradient = joint.substitute(problem, moved, solution, learn=True)[1]
            assert gradient is not None
            return gradient.hypers @ axes

        here = slope(0 * spread)
        curvature = np.reshape([here - slope(_NUDGE / 4 * a) for a in axes.T], (len(chosen),) * 2)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) * 2 / _NUDGE)
        # No direction is taken to be less certain than its prior.
        return axes @ vectors / np.sqrt(np.maximum(values, 1.0))

    def hyper_draws(self, random: Random) -> NDArray:
        root = self.hyper_root
        return self.reference.point.hypers + random.normal("hypers", root.shape[1:]) @ root.T

    def adapt(self, problem: Problem) -> tuple["JointPosterior", bool]:
        state, rounds = sweeps.init(problem, self.reference.point), 0
        # With the field known, there is little to protect the paths from.
        state = state._replace(
            looseness=state.looseness / 5, approach=sweeps.Approach(tighten=0.25)
        )
        for _ in range(_ADAPT_SWEEPS):
            tight = not state.looseness.any()
            state = sweeps.sweep_subjects(problem, state, self.shared)
            if tight and state.stride.max() < 2e-3:
                plain = problem.program.layout.published or rounds == 3
                if plain or (finer := review.refine(problem, state)) is None:
                    break
                (problem, state), rounds = finer, rounds + 1
        adapted = JointPosterior(problem, state.accepted, self.shared, lambda: self.hyper_root)
        return adapted, bool(state.stride.max() < 0.05)

    def without(self, hidden: NDArray) -> "JointPosterior":
        problem = self.problem.without(hidden)
        state = sweeps.init(problem, self.reference.point)
        state = state._replace(reference=self.reference, looseness=0 * state.looseness)
        for _ in range(_ADAPT_SWEEPS // 3):
            state = sweeps.sweep_subjects(problem, state, self.shared)
            if state.stride.max() < 0.05:
                break
        return replace(self, problem=problem, reference=state.reference)

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "JointPosterior":
        return self

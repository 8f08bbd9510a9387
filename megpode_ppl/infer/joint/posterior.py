"""The posterior that `joint` ends with, and new subjects under it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...numerics import blocks, kalman
from ...numerics.collocation import Linearised
from ...numerics.small import matmul, previous
from ...numerics.system import Record, restore
from ..engine import linear
from ..engine.chunks import Batch, Chunk
from ..engine.posterior import Individuals, Population, Random, shared_draws
from ..engine.problem import Gaussian, Linearisation, Problem, over_subjects
from ..engine.program import Program, size
from ..engine.ridges import shortened
from ..engine.signature import signed
from . import refinement
from .settings import SETTINGS
from .settling import Held
from .uncertainty import Uncertainty, held
from .warm_start import Approach, as_subjects


@signed()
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
    """The posterior of the model at its `linearisation`: a mixture of Gaussians.

    `shared` is for the best hyperparameters. `uncertainty` gives their other values, when first
    asked. Each subject's factors are recomputed when needed, so that memory does not grow with the
    study. Draws are fit to be solved, unless they take in `whole_ridges`, as the parameters'
    intervals should.
    """

    problem: Problem
    linearisation: Linearisation
    shared: Gaussian
    uncertainty: Callable[[], Uncertainty]
    mixed: bool = True
    whole_ridges: bool = False

    @property
    def gaussian(self) -> "JointPosterior":
        return self

    @property
    def at_best(self) -> "JointPosterior":
        return replace(self, mixed=False)

    @property
    def local_sd(self) -> NDArray:
        return np.ones(size(self.problem.program.layout.local))

    @property
    def hyper_root(self) -> NDArray:
        return self.uncertainty().root

    def condense(self, chunk: Chunk) -> linear.Condensed:
        return linear.condense(self.problem, chunk, self.linearisation.of(chunk))

    def _components(self, random: Random) -> Uncertainty:
        """There are none for a source that leaves the hyperparameters alone."""
        if not (self.mixed and random.normal("hypers", (1,)).any()):
            return held(np.zeros((0, 0)), 0)
        root, hypers, shared = self.uncertainty()
        return Uncertainty(root, hypers[: random.count], shared)

    def _drawn_from(self, shared: Gaussian) -> Gaussian:
        reach = SETTINGS.linear * self.problem.parameters.trust_radius
        return shared if self.whole_ridges else shortened(shared, reach)

    @cached_property
    def _best(self) -> Gaussian:
        return self._drawn_from(self.shared)

    @cached_property
    def _mixture(self) -> list[Gaussian]:
        return [self._drawn_from(each) for each in map(Gaussian, *self.uncertainty().shared)]

    def _shared_draws(self, random: Random) -> Float[NDArray, "draw shared"]:
        if not (count := len(self._components(random).hypers)):
            return shared_draws(self._best, random)
        draws = random.normal("shared", self.shared.mean.shape).copy()
        for number, (mean, root) in enumerate(self._mixture[:count]):
            draws[number::count] = mean + draws[number::count] @ root.T
        return draws

    def population(self, random: Random) -> Population:
        point, hypers = self.linearisation.point, self._components(random).hypers
        change, shared = np.split(self._shared_draws(random), [len(point.parameters)], 1)
        return Population(
            hypers if len(hypers) else point.hypers, point.parameters + change, shared
        )

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        problem, at = self.problem, self.linearisation.of(chunk)
        hypers = list(self._components(random).hypers) or [at.point.hypers]
        draws, parts = [self._shared_draws(random).T], []
        # Draw j is of component j, counting round. All get as many, so that they share code.
        dealt = np.arange(-(-random.count // len(hypers)) * len(hypers)) % random.count
        for number, own in enumerate(hypers):
            condensed = linear.condense(problem, chunk, at.with_hypers(own))
            if not number:
                nodes, rows, states = condensed.linearised.chain.design.shape[1:]
                shapes = (self.local_sd.shape, (nodes, states), (nodes, rows))
                draws += [
                    np.moveaxis(random.each(purpose, shape, problem, chunk), 1, -1)
                    for purpose, shape in zip(("local", "steps", "rows"), shapes, strict=True)
                ]
            shared, *noise = (part[..., dealt[number :: len(hypers)]] for part in draws)
            where = (chunk.batch, at.with_hypers(own), condensed, shared, tuple(noise))
            parts.append(jax.device_get(_draw(problem.program, *where)))

        def in_turn(*arrays: NDArray) -> NDArray:
            subjects, each, *rest = arrays[0].shape
            return np.stack(arrays, 2).reshape(subjects, each * len(arrays), *rest)[
                :, : random.count
            ]

        # The feedback only corrects a solve for its curvature, and one component's serves them all.
        drawn = jax.tree.map(in_turn, *(part._replace(gain=None) for part in parts))
        return drawn._replace(gain=parts[0].gain)

    def hyper_draws(self, random: Random) -> NDArray:
        root = self.hyper_root
        return self.linearisation.point.hypers + random.normal("hypers", root.shape[1:]) @ root.T

    def adapt(self, problem: Problem) -> tuple["JointPosterior", bool]:
        point = self.linearisation.point
        problem = replace(problem, interaction=self.problem.interaction)
        aim = (point, self.shared.mean, SETTINGS.adapted)
        subjects, distance = Held(problem, *aim).highest()
        for _ in range(Approach().refinements):
            if (finer := refinement.refine(problem, point, subjects)) is None:
                break
            problem = finer[0]
            subjects, distance = Held(problem, *aim).settle(finer[1])
        adapted = replace(self, problem=problem, linearisation=subjects.about(point))
        return adapted, bool(distance.max() < SETTINGS.loosest)

    def without(self, hidden: NDArray) -> "JointPosterior":
        problem, at = self.problem.without(hidden), self.linearisation
        population = Held(problem, at.point, self.shared.mean, SETTINGS.loosest)
        subjects = population.settle(as_subjects(problem, at))[0]
        return replace(self, problem=problem, linearisation=subjects.about(at.point))

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "JointPosterior":
        return self

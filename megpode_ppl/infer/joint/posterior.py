"""The posterior that `joint` ends with, and new subjects under it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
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
from ..engine.draws import blockwise, dealt
from ..engine.posterior import Individuals, Population, Random, shared_draws
from ..engine.problem import Gaussian, Linearisation, Problem, over_subjects
from ..engine.program import Program, per_entry, size
from ..engine.ridges import shortened
from ..engine.signature import signed
from . import refinement
from .settings import SETTINGS
from .settling import Held
from .uncertainty import Uncertainty, held, strata
from .warm_start import Approach, as_subjects


@signed()
def _draw(
    program: Program,
    batch: Batch,
    at: Linearisation,
    condensed: linear.Condensed,
    shared: Float[Array, "shared draw"],
    drawn: tuple[Array, Array, Array],
) -> Individuals:
    """`drawn` holds unit effects, and unit noise of the steps and the rows, by subject and draw."""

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
        states = slice(path.shape[-1])
        return Individuals(
            own.T, drawn, steps[:, states].transpose(2, 0, 1), gain[:, states, states]
        )

    units, *noise = (jnp.moveaxis(part, 1, -1) for part in drawn)
    arrays = (at.local, at.path, units, condensed.linearised, condensed.gains, *noise)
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

    def with_components(self) -> "JointPosterior":
        """If it has none, as in a large study, the noise and the sds between subjects get some.

        The shared block stays as it is, so the scales of the shared field must too.
        """
        root, hypers, _ = self.uncertainty()
        if len(hypers) or not root.size:
            return self
        moving = per_entry(self.problem.program.layout.hypers, lambda site: site.kind != "field")
        units = strata(root.shape[1], SETTINGS.components, np.random.default_rng(0))
        hypers = self.linearisation.point.hypers + moving * (units @ root.T)
        shared = Gaussian(*(np.broadcast_to(p, (len(hypers), *p.shape)) for p in self.shared))
        return replace(self, uncertainty=lambda: Uncertainty(root, hypers, shared), mixed=True)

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

    def _given_hypers(self, chunk: Chunk, random: Random) -> tuple[list[NDArray], Callable]:
        """The draws in blocks; and for a block, its linear model and its draws of all effects."""
        problem, at = self.problem, self.linearisation.of(chunk)
        hypers = list(self._components(random).hypers) or [at.point.hypers]
        shared, noise = (
            self._shared_draws(random),
            random.each("local", self.local_sd.shape, problem, chunk),
        )

        @lru_cache(maxsize=1)
        def linearised(component: int) -> tuple[Linearisation, linear.Condensed]:
            own = at.with_hypers(hypers[component])
            return own, linear.condense(problem, chunk, own)

        def effects(block: NDArray) -> tuple[Linearisation, linear.Condensed, NDArray, NDArray]:
            own, condensed = linearised(block[0] % len(hypers))
            rows, eliminated = jax.tree.map(np.asarray, condensed[:2])
            mean = blocks.local_mean(rows, eliminated, shared[block].T)
            return own, condensed, shared[block].T, mean.mT + noise[:, block] @ eliminated.root.mT

        return dealt(random.count, len(hypers)), effects

    def effects(self, chunk: Chunk, random: Random) -> NDArray:
        each_block, given = self._given_hypers(chunk, random)
        return blockwise(lambda block: given(block)[-1], each_block)

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        (each_block, given), problem, gains = self._given_hypers(chunk, random), self.problem, []
        nodes, rows, states = given(each_block[0])[1].linearised.chain.design.shape[1:]
        shapes = {"steps": (nodes, states), "rows": (nodes, rows)}
        noises = (random.each(purpose, shape, problem, chunk) for purpose, shape in shapes.items())

        def paths(block: NDArray, *noise: NDArray) -> Individuals:
            *where, units = given(block)
            drawn = _draw(problem.program, chunk.batch, *where, (units, *noise))
            gains.append(drawn.gain)
            return drawn._replace(gain=None)

        # The feedback only corrects a solve for its curvature, and one component's serves them all.
        return blockwise(paths, each_block, *noises)._replace(gain=gains[0])

    def hyper_draws(self, random: Random) -> NDArray:
        root = self.hyper_root
        return self.linearisation.point.hypers + random.normal("hypers", root.shape[1:]) @ root.T

    def adapt(self, problem: Problem) -> tuple["JointPosterior", bool]:
        point = self.linearisation.point
        problem = replace(problem, interaction=self.problem.interaction)
        aim = (point, self.shared.mean, SETTINGS.adapted)
        subjects, distance = Held(problem, *aim).highest()
        for left in reversed(range(Approach().refinements + 1)):
            coarse, finer = refinement.refine(problem, point, subjects)
            if finer is None or not left:
                break
            problem = finer[0]
            subjects, distance = Held(problem, *aim).settle(finer[1])
        adapted = replace(self, problem=problem, linearisation=subjects.about(point))
        return adapted, bool(distance.max() < SETTINGS.loosest) and not coarse

    def without(self, hidden: NDArray) -> "JointPosterior":
        problem, at = self.problem.without(hidden), self.linearisation
        population = Held(problem, at.point, self.shared.mean, SETTINGS.loosest)
        subjects = population.settle(as_subjects(problem, at))[0]
        return replace(self, problem=problem, linearisation=subjects.about(at.point))

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "JointPosterior":
        return self

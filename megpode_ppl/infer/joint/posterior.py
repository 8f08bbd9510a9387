"""The posterior that `joint` ends with, and new subjects under it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ...model.program import per_entry, size
from ...native import kalman
from ...numerics import blocks
from ..engine import linear
from ..engine.chunks import Chunk, by_subject
from ..engine.posterior import Individuals, Population, Random, shared_draws
from ..engine.problem import Gaussian, Linearisation, Problem
from ..engine.ridges import shortened
from ..engine.runtime import each, working
from ..integrals.classes import Classes, by_class, gathered, own_terms, shares, spread_out, weighted
from ..integrals.quadrature import log_terms, mean_less_mode, redrawn, rule_of, usual_rule
from .fixed_population import FixedPopulation
from .modes import as_subjects
from .settings import SETTINGS
from .uncertainty import Uncertainty, held, strata


@dataclass(frozen=True)
class JointPosterior:
    """The posterior of the model at its `linearisation`: a mixture of Gaussians.

    `shared` is for the best hyperparameters. `uncertainty` gives their other values, when first
    asked. Each subject's factors are recomputed when needed, so that memory does not grow with the
    study. Draws are fit to be solved, unless they take in `whole_ridges`, as the parameters'
    intervals should. In a mixture, the `linearisation` has each subject in its likeliest class.
    If Laplace's method is `corrected`, a subject's draws centre on its mean, and not its mode.
    """

    problem: Problem
    linearisation: Linearisation
    shared: Gaussian
    uncertainty: Callable[[], Uncertainty]
    mixed: bool = True
    whole_ridges: bool = False
    classes: Classes | None = None
    corrected: bool = False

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
        root, hypers, *_ = self.uncertainty()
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
        return (found := self.uncertainty())._replace(hypers=found.hypers[: random.count])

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

    @cached_property
    def _log_terms(self) -> Float[NDArray, "subject node"]:
        problem, given = self.problem, (self.shared.mean, rule_of(self.problem))
        with working():  # in this thread, which may be one of the pool's
            parts = [log_terms(problem, c, self.condense(c), *given) for c in problem.chunks]
        return by_subject(problem.chunks, parts, problem.data.num_subjects)

    def beyond_laplace(self, chunk: Chunk) -> NDArray | float:
        """What integration over nodes adds to each subject's log likelihood."""
        if self.problem.integration == "laplace":
            return 0.0
        laplace = own_terms(self.condense(chunk)).at(self.shared.mean)
        return special.logsumexp(self._log_terms[chunk.subjects], 1) - laplace

    @cached_property
    def in_each_class(self) -> list["JointPosterior"]:
        if self.classes is None:
            return [self]
        modes = zip(
            self.classes.local.swapaxes(0, 1), self.classes.path.swapaxes(0, 1), strict=True
        )
        point = self.linearisation.point
        return [replace(self, linearisation=Linearisation(point, *m), classes=None) for m in modes]

    def _drawn_classes(self, chunk: Chunk, random: Random, parts: list[NDArray]) -> NDArray:
        """From draws in each class, by (subject, draw), those of the class that is drawn."""
        assert self.classes is not None
        probability = self.classes.probability[chunk.subjects]
        luck = random.each("class", (), self.problem, chunk)
        drawn = (special.ndtr(luck)[..., None] > probability.cumsum(1)[:, None, :-1]).sum(-1)
        drawn = drawn if luck.any() else 0 * drawn + probability.argmax(1)[:, None]
        return np.stack(parts)[drawn, *np.indices(drawn.shape)]

    def _given_hypers(
        self, chunk: Chunk, random: Random
    ) -> Iterator[tuple[slice, linear.Condensed, NDArray, NDArray]]:
        """For each component: its draws, its linear model, and their shared and unit effects."""
        problem, at = self.problem, self.linearisation.of(chunk)
        hypers = list(self._components(random).hypers) or [at.point.hypers]
        shared = self._shared_draws(random)
        noise = random.each("local", self.local_sd.shape, problem, chunk)
        if problem.integration != "laplace" and noise.any():
            luck, terms = random.each("node", (), problem, chunk), self._log_terms[chunk.subjects]
            noise = redrawn(rule_of(problem), special.softmax(terms, 1), luck, noise)
        elif self.corrected and noise.any() and usual_rule(problem):
            lean = mean_less_mode(problem, chunk, self.condense(chunk), self.shared.mean)
            noise = noise + lean[:, None]
        sites = problem.program.layout.local
        fixed = [
            per_entry(sites, lambda s: s.kind == "class", centred=c) > 0 for c in (False, True)
        ]
        for first, own in enumerate(hypers):
            draws = slice(first, None, len(hypers))
            condensed = linear.condense(problem, chunk, at.with_hypers(own))
            mean = blocks.local_mean(condensed.rows, condensed.eliminated, shared[draws].T)
            units = mean + condensed.eliminated.root @ noise[:, draws].mT
            units[:, fixed[0]] = at.local[:, fixed[1], None]
            yield draws, condensed, shared[draws].T, units

    def effects(self, chunk: Chunk, random: Random) -> NDArray:
        if self.classes is not None:
            parts = [each.effects(chunk, random) for each in self.in_each_class]
            return self._drawn_classes(chunk, random, parts)
        found = np.empty((len(chunk.subjects), random.count, len(self.local_sd)))
        for draws, *_, units in self._given_hypers(chunk, random):
            found[:, draws] = units.mT
        return found

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        """A path is the smoothed mean of its chain, with both kinds of noise added."""
        if self.classes is not None:
            *drawn, gain = zip(
                *(e.individuals(chunk, random) for e in self.in_each_class), strict=True
            )
            mixed = (
                p[0] if p[0] is None else self._drawn_classes(chunk, random, list(p)) for p in drawn
            )
            best = self.classes.probability[chunk.subjects].argmax(1)
            gain = None if gain[0] is None else np.stack(gain)[best, np.arange(len(best))]
            return Individuals(*mixed, gain)  # type: ignore[call-arg,arg-type]
        problem, path = self.problem, self.linearisation.of(chunk).path
        layout, states = problem.program.layout, slice(path.shape[-1])
        noises: list[NDArray] = []
        steered = layout.solved and (layout.noisy or any(layout.learned_start))
        local = np.empty((len(path), random.count, len(self.local_sd)))
        moves, gain = np.empty((1 + steered, len(path), random.count, *path.shape[1:])), None
        for draws, condensed, shared, units in self._given_hypers(chunk, random):
            model, local[:, draws] = condensed.linearised, units.mT
            a, offset, root, h, target = model.chain.at(condensed.effects.change(shared, units)[0])
            shapes = {"steps": offset.shape[1:3], "rows": target.shape[1:3]}
            noises = noises or [random.each(*each, problem, chunk) for each in shapes.items()]
            steps, rows = (np.moveaxis(noise[:, draws], 1, -1) for noise in noises)
            steps = root @ steps
            found = kalman.smoothed(
                kalman.Chains(a, offset + steps, root, h, target + rows), condensed.gains
            )
            parts = (
                [found.mean, steps + root @ (root.mT @ found.costate)] if steered else [found.mean]
            )
            for whole, part in zip(moves, parts, strict=True):
                whole[:, draws] = np.moveaxis(model.restore(part[:, :, states]), -1, 1)
            # It only corrects a solve for its curvature, so one component's serves them all.
            if steered and gain is None:
                gain = model.restore(model.feedback(noisy=True).gain[..., states, states])
        if steered:
            moves[1] *= chunk.place.real[:, None, :, None]
        return Individuals(local, path[:, None] + moves[0], moves[1] if steered else None, gain)

    def hyper_draws(self, random: Random) -> NDArray:
        found = self.uncertainty()
        units = found.skewed(random.normal("hypers", found.root.shape[1:]))
        return self.linearisation.point.hypers + units @ found.root.T

    @property
    def symmetric(self) -> "JointPosterior":
        """With Laplace's approximation of the hyperparameters, whose median is their mode."""
        return replace(self, uncertainty=lambda: self.uncertainty()._replace(widths=None))

    def _with_modes(self, problem: Problem, at: Linearisation) -> "JointPosterior":
        """Of other subjects, who are listed by class if there are any."""
        found = replace(self, problem=problem, linearisation=at, classes=None)
        if problem.classes == 1:
            return found

        def one(chunk: Chunk) -> NDArray:
            return own_terms(found.condense(chunk)).at(self.shared.mean) + found.beyond_laplace(
                chunk
            )

        values = by_subject(problem.chunks, each(one, problem.chunks), problem.data.num_subjects)
        problem, at, classes = gathered(problem, at, shares(problem, values))
        return replace(self, problem=problem, linearisation=at, classes=classes)

    def adapt(self, problem: Problem) -> tuple["JointPosterior", bool]:
        point, fitted = self.linearisation.point, self.problem
        rule = fitted.integration if usual_rule(problem) else "laplace"
        problem = by_class(replace(problem, interaction=fitted.interaction, integration=rule))
        population = FixedPopulation(problem, point, self.shared.mean, SETTINGS.adapted)
        population, (subjects, distance), coarse = population.refined(population.highest())
        adapted = self._with_modes(population.problem, subjects.about(point))
        if adapted.classes is not None:
            distance = weighted(adapted.classes.probability.ravel(), distance)
        return adapted, bool(distance.max() < SETTINGS.loosest) and not coarse

    def without(self, hidden: NDArray) -> "JointPosterior":
        problem, at = spread_out(self.problem.without(hidden), self.linearisation, self.classes)
        population = FixedPopulation(problem, at.point, self.shared.mean, SETTINGS.loosest)
        return self._with_modes(
            problem, population.settle(as_subjects(problem, at))[0].about(at.point)
        )

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "JointPosterior":
        return self

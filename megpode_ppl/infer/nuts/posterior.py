"""The draws of Markov chains, as a posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..engine.chunks import Chunk
from ..engine.posterior import Individuals, Population, Random
from ..engine.problem import Linearisation, Problem
from ..joint.posterior import JointPosterior


class Draw(NamedTuple):
    population: Population
    local: Float[NDArray, "draw subject local"]
    path: Float[NDArray, "draw node state"]


@dataclass(frozen=True)
class SampledPosterior:
    """Draws from `chains` Markov chains, one after another. `gaussian` is where they started."""

    gaussian: JointPosterior
    draws: Draw
    chains: int
    sample_stats: dict[str, NDArray]

    @property
    def problem(self) -> Problem:
        return self.gaussian.problem

    @property
    def linearisation(self) -> Linearisation:
        return self.gaussian.linearisation

    @property
    def local_sd(self) -> NDArray:
        return self.gaussian.local_sd

    @property
    def at_best(self) -> JointPosterior:
        return self.gaussian.at_best

    @property
    def total(self) -> int:
        return len(self.draws.local)

    def _chosen(self, values: NDArray, random: Random) -> NDArray:
        """Evenly thinned or repeated draws; the mean, for a source that has no noise."""
        if not random.normal("shared", (1,)).any():
            return np.repeat(values.mean(0, keepdims=True), random.count, axis=0)
        return values[np.arange(random.count) * self.total // random.count]

    def population(self, random: Random) -> Population:
        return Population(*(self._chosen(part, random) for part in self.draws.population))

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        own = (self.draws.local[:, chunk.subjects], self.draws.path[:, chunk.place.rows])
        return Individuals(*(self._chosen(part, random).swapaxes(0, 1) for part in own))

    def effects(self, chunk: Chunk, random: Random) -> NDArray:
        return self._chosen(self.draws.local[:, chunk.subjects], random).swapaxes(0, 1)

    def hyper_draws(self, random: Random) -> NDArray:
        return self.population(random).hypers

    def adapt(self, problem: Problem) -> tuple[JointPosterior, bool]:
        """New subjects are adapted to the Gaussian fit that the chains started from."""
        return self.gaussian.adapt(problem)

    def without(self, hidden: NDArray) -> JointPosterior:
        return self.gaussian.without(hidden)

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "SampledPosterior":
        return self

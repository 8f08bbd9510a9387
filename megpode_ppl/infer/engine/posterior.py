"""What inference hands to the results: something that can draw every unknown jointly."""

import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .chunks import Chunk
from .problem import Gaussian, Linearisation, Problem


class Population(NamedTuple):
    """Draws of what subjects share. Hyperparameters held at one value have no first axis.

    Otherwise draw j has row j of `hypers`, counting round if there are fewer.
    """

    hypers: Float[NDArray, "*component hyper"]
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
        labels = (problem.data.subjects[subject] for subject in chunk.subjects)
        return np.stack([self.normal(purpose, shape, label) for label in labels])


class Posterior(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def linearisation(self) -> Linearisation:
        """The best single value of everything."""

    @property
    def local_sd(self) -> NDArray:
        """The sd of a new subject's unit effects."""

    @property
    def gaussian(self) -> "Posterior":
        """Itself or, after MCMC, the approximation from which the chains started."""

    @property
    def at_best(self) -> "Posterior":
        """`gaussian`, with the hyperparameters held at their best values."""

    def population(self, random: Random) -> Population: ...

    def individuals(self, chunk: Chunk, random: Random) -> Individuals: ...

    def effects(self, chunk: Chunk, random: Random) -> Float[NDArray, "subject draw local"]:
        """The `local` of `individuals`, without the cost of the paths."""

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


def gaussian_population(
    linearisation: Linearisation, shared: Gaussian, random: Random
) -> Population:
    point, draws = linearisation.point, shared_draws(shared, random)
    count = len(point.parameters)
    return Population(point.hypers, point.parameters + draws[:, :count], draws[:, count:])

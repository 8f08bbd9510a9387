"""Sources of random numbers that hold, nest or nudge the noises behind a posterior draw."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ..infer.engine.posterior import Random
from ..primitives.states import MOST_STATES

SHARED = "shared"
INNER = 4
NUDGE = 1e-5
_MOST_COLUMNS = 1024


class KnownPopulation(Random):
    """Ordinary draws of the subjects, with the population at its centre."""

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        return super().normal(purpose, shape, label) * (purpose not in (SHARED, "hypers"))


class OnlyHypers(Random):
    """One draw from each component of a mixture, at its centre."""

    def __init__(self, count: int) -> None:
        super().__init__(0, count)

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        return np.full((self.count, *shape), 1.0 * (purpose == "hypers"))


class Nested(Random):
    """Runs of `INNER` draws with the same population; within a run, mirrored pairs."""

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        rng = self.stream(f"nested {purpose}", label)
        if purpose == SHARED:
            return rng.standard_normal((self.count // INNER, *shape)).repeat(INNER, 0)
        half = rng.standard_normal((self.count // 2, *shape))
        return np.stack([half, -half], 1).reshape(self.count, *shape)


class Census(Random):
    """Gives zeros, and notes each size of noise that it is asked for."""

    def __init__(self) -> None:
        super().__init__(0, 1)
        self.asked: set[tuple[str, int]] = set()

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        self.asked.add((purpose, math.prod(shape)))
        return np.zeros((self.count, *shape))

    def nudges(self, most_draws: int, *, diffusion: bool = True) -> Iterator["Nudged"]:
        """Blocks of draws that between them move every noise once."""
        # A target feels only its own bridge, so targets can share columns without any error.
        most = {"bridge": MOST_STATES} if diffusion else {"bridge": 0, "onward": 0}
        spans, used = {}, 0
        for purpose, entries in dict(sorted(self.asked)).items():
            spans[purpose] = range(used, used + min(entries, most.get(purpose, _MOST_COLUMNS)))
            used = spans[purpose].stop
        firsts = range(0, used, most_draws)
        return (Nudged(min(most_draws, used - first), first, spans) for first in firsts)


class Nudged(Random):
    """Draw k moves the noise numbered `first` + k by `NUDGE`, giving one column of a Jacobian.

    A noise with more entries than its span has columns shares them out, with random signs, so that
    sums of squares stay unbiased.
    """

    def __init__(self, count: int, first: int, spans: Mapping[str, range]) -> None:
        super().__init__(0, count)
        self.first, self.spans = first, spans

    @property
    def moves_population(self) -> NDArray:
        return np.isin(self.first + np.arange(self.count), self.spans.get(SHARED, ()))

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        span, entries = self.spans[purpose], math.prod(shape)
        draw = span.start + np.arange(entries) % max(len(span), 1) - self.first
        signs = self.stream(purpose).choice([-NUDGE, NUDGE], entries) * bool(span)
        return (signs * (np.arange(self.count)[:, None] == draw)).reshape(self.count, *shape)

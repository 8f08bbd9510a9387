"""Chains of NUTS that can be run on for as long as is needed."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from tqdm import tqdm

from ...model.program import per_entry
from ..engine.method import FitError
from ..engine.runtime import side_by_side, working
from ..joint.posterior import JointPosterior
from .posterior import SampledPosterior
from .target import Target
from .transition import DEPTH, Visit, transition

_ACCEPTANCE = 0.8
# Until the mass matrix is roughly known, longer trajectories are mostly wasted.
_EARLY_DEPTH = 5
# The shares of the warm-up after which the mass matrix is estimated again.
_WINDOWS = np.array([0.06, 0.15, 0.35, 0.7])
# Nats for each coordinate by which a cheaper whitening may lower a chain's log density.
_HARMLESS = 0.04


def inverse_mass(
    positions: Float[NDArray, "draw entry"], gradients: Float[NDArray, "draw entry"]
) -> Float[NDArray, "entry"]:
    """The sd of the positions over that of the gradients (Seyboldt, Carlson and Carpenter).

    For independent normals this is their variance exactly, however few and sticky the draws are.
    The positions' own covariance is not: it closes the directions that a chain has yet to explore.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = positions.std(0) / gradients.std(0)
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)


@dataclass
class _Chain:
    target: Target
    rng: np.random.Generator
    step_size: float = 0.1
    kept: list = field(default_factory=list)

    def __post_init__(self) -> None:
        self.variance, self.at = np.ones(self.target.size), self._first()

    def _first(self) -> Visit:
        for reach in (0.3, 0.1, 0.0):
            at = self.target.visit(reach * self.rng.standard_normal(self.target.size))
            if np.isfinite(at.density + at.slope.sum()):
                return at
        raise FitError("MCMC cannot begin: the model has no finite gradient at the fit.")

    def advance(self, depth: int = DEPTH) -> dict[str, float]:
        how = (self.variance, self.step_size, self.rng, depth)
        self.at, statistics = transition(self.target.visit, self.at, *how)
        return statistics

    def _hold_if_harmless(self, seen: list[Visit]) -> None:
        held = self.target.holding()
        again = [held.visit(at.position) for at in seen]
        losses = [old.density - new.density for old, new in zip(seen, again, strict=True)]
        if np.median(losses) < _HARMLESS * held.size and np.isfinite(losses[-1]):
            self.target, self.at = held, again[-1]

    def warm_up(self, steps: int, tick: Callable[[], None]) -> None:
        """The log of the step size follows Robbins and Monro, and ends as its later average."""
        seen, sizes, since, ends = [], [], 0, np.round(steps * _WINDOWS)
        for step in range(1, steps + 1):
            drawn = self.advance(_EARLY_DEPTH if step <= ends[2] else DEPTH)
            surplus, since = drawn["acceptance_rate"] - _ACCEPTANCE, since + 1
            self.step_size *= np.exp(2 * surplus / (since + 2) ** 0.75)
            seen.append(self.at)
            sizes.append(self.step_size)
            tick()
            if step in ends and step > 3:
                positions, _, slopes = map(np.array, zip(*seen[step // 4 :], strict=True))
                self.variance, since = inverse_mass(positions, slopes), since // 3
            if step == ends[1] and not self.target.held:
                self._hold_if_harmless(seen[step // 4 :])
        self.step_size = np.exp(np.log(sizes[steps // 2 :]).mean())


class Chains:
    """Without `hyperparameters`, the scales of the field's prior stay at their best values."""

    def __init__(
        self,
        start: JointPosterior,
        seed: int,
        warmup: int,
        count: int,
        *,
        explicit: bool,
        hyperparameters: bool,
    ) -> None:
        hypers = start.problem.program.layout.hypers
        sampled = per_entry(hypers, lambda site: hyperparameters or site.kind != "field")
        with working():
            target = Target(start, explicit=explicit, sampled=sampled.astype(bool))
            self._chains = [_Chain(target, np.random.default_rng([seed, k])) for k in range(count)]
        self._start, self._warmup = start, warmup

    def extend(self, draws: int, bar: tqdm, deadline: float = np.inf) -> SampledPosterior:
        """All the draws, once each chain has this many or `time.monotonic` passes the deadline."""
        ended = threading.Event()

        def tick() -> None:
            if ended.is_set():
                raise CancelledError
            bar.update()

        def run(chain: _Chain) -> int:
            if not chain.kept:
                chain.warm_up(self._warmup, tick)
            while len(chain.kept) < draws and time.monotonic() < deadline:
                statistics = chain.advance()
                chain.kept.append((chain.target.draw(chain.at.position, chain.rng), statistics))
                tick()
            return len(chain.kept)

        try:
            length, count = min(side_by_side(run, self._chains)), len(self._chains)
        finally:
            ended.set()
        kept = [pair for chain in self._chains for pair in chain.kept[:length]]
        values, statistics = jax.tree.map(lambda *parts: np.stack(parts), *kept)
        by_chain = {name: value.reshape(count, -1) for name, value in statistics.items()}
        return SampledPosterior(self._start, values, count, by_chain)

"""One draw of the No-U-Turn sampler, in its multinomial form (Betancourt 2017).

NumPyro's runs inside XLA, and so cannot call the engine for its gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DEPTH = 7
# An error in the energy beyond which a trajectory has diverged.
_DIVERGENT = 1000.0


class Visit(NamedTuple):
    """A position, with the log density and its gradient there."""

    position: NDArray
    density: float
    slope: NDArray


class _Tree(NamedTuple):
    """Its two `ends`, earlier first, and their `momenta`; the `total` of all its momenta; the
    visit `chosen` from it, with its `energy`; and the log of the sum of its visits' weights."""

    ends: tuple[Visit, Visit]
    momenta: tuple[NDArray, NDArray]
    total: NDArray
    chosen: Visit
    energy: float
    weight: float


@dataclass
class _Trajectory:
    visit: Callable[[NDArray], Visit]
    variance: NDArray
    step_size: float
    rng: np.random.Generator
    first_energy: float = 0.0
    steps: int = 0
    accepted: float = 0.0
    diverging: bool = False

    def leaf(self, at: Visit, momentum: NDArray) -> _Tree:
        energy = momentum @ (self.variance * momentum) / 2 - at.density
        weight = self.first_energy - energy if np.isfinite(energy) else -np.inf
        return _Tree((at, at), (momentum, momentum), momentum, at, energy, weight)

    def beyond(self, tree: _Tree, side: int, depth: int) -> _Tree | None:
        """The next 2^depth leapfrog steps on one side; or None if they diverge or turn."""
        if depth:
            near = self.beyond(tree, side, depth - 1)
            far = near and self.beyond(near, side, depth - 1)
            if near is None or far is None:
                return None
            both = self.joined(near, far, side, np.logaddexp(near.weight, far.weight))
            return None if self.turns(near, far, side) else both
        at, step = tree.ends[side], (2 * side - 1) * self.step_size
        half = tree.momenta[side] + step / 2 * at.slope
        at = self.visit(at.position + step * self.variance * half)
        leaf = self.leaf(at, half + step / 2 * at.slope)
        self.steps, self.accepted = self.steps + 1, self.accepted + np.exp(min(leaf.weight, 0.0))
        self.diverging = leaf.weight < -_DIVERGENT
        return None if self.diverging else leaf

    def joined(self, near: _Tree, far: _Tree, side: int, against: float) -> _Tree:
        """The far one's choice is taken at the odds of its weight `against` this."""
        first, last = (near, far) if side else (far, near)
        taken = far if far.weight - against > -self.rng.standard_exponential() else near
        return taken._replace(
            ends=(first.ends[0], last.ends[1]),
            momenta=(first.momenta[0], last.momenta[1]),
            total=near.total + far.total,
            weight=np.logaddexp(near.weight, far.weight),
        )

    def turns(self, near: _Tree, far: _Tree, side: int) -> bool:
        """Over both, or over either with the nearest step of the other."""
        (outer, inner), (next_to, last) = (t.momenta[:: 2 * side - 1] for t in (near, far))
        spans = (
            (outer, last, near.total + far.total),
            (outer, next_to, near.total + next_to),
            (inner, last, inner + far.total),
        )
        return any(end @ (self.variance * total) <= 0 for *ends, total in spans for end in ends)


def transition(
    visit: Callable[[NDArray], Visit],
    start: Visit,
    variance: NDArray,
    step_size: float,
    rng: np.random.Generator,
    most_depth: int = DEPTH,
) -> tuple[Visit, dict[str, float]]:
    """With ArviZ's statistics. `variance` is the inverse of the diagonal mass matrix."""
    path = _Trajectory(visit, variance, step_size, rng)
    tree = path.leaf(start, rng.standard_normal(len(variance)) / np.sqrt(variance))
    path.first_energy, tree = tree.energy, tree._replace(weight=0.0)
    for depth in range(most_depth):
        if (far := path.beyond(tree, side := int(rng.integers(2)), depth)) is None:
            break
        turned, tree = path.turns(tree, far, side), path.joined(tree, far, side, tree.weight)
        if turned:
            break
    return tree.chosen, {
        "diverging": path.diverging,
        "energy": tree.energy,
        "n_steps": path.steps,
        "acceptance_rate": path.accepted / path.steps,
        "step_size": step_size,
    }

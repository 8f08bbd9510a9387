"""Whether a simple formula lies within what the posterior allows of a function.

The function is known by its draws at some points. A formula's misfit is its squared Mahalanobis
distance from their mean, and each of its free numbers costs `PRICE` nats.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ...numerics.symmetric import eigh

# Odds of 20 to 1 against a term before the data, which is what a correction must beat too.
PRICE = 3.0
MOST_TERMS = 6
_BEAM = 60
# Few features leave most shapes with no variance at all. Any shape is therefore given this share
# of the pointwise sd, and no point an sd under this share of its value.
_ANY_SHAPE, _FINEST = 0.3, 0.01


def whitener(draws: Float[NDArray, "draw point"]) -> Float[NDArray, "point point"]:
    """Applied to a difference from the draws' mean, it gives independent unit errors."""
    size = np.abs(draws.mean(0))
    sd = np.hypot(draws.std(0), _FINEST * (size + np.median(size))) + 1e-3 * draws.std(0).mean()
    unit = (draws - draws.mean(0)) / (sd := sd + 1e-150)
    values, vectors = eigh(unit.T @ unit / len(draws))
    return (vectors / np.sqrt(np.maximum(values, 0) + _ANY_SHAPE**2 * len(sd))).T / sd


class Selection(NamedTuple):
    """The columns `kept`; by column, the probability of being needed; and the best's misfit."""

    kept: tuple[int, ...]
    probability: NDArray
    misfit: float


def select(design: Float[NDArray, "point term"], target: Float[NDArray, "point"]) -> Selection:
    """Of whitened columns, by a beam search over their subsets."""
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    gram, pull, count = design.T @ design, design.T @ target, design.shape[1]
    misfits: dict[tuple[int, ...], float] = {(): target @ target}
    beam: list[tuple[int, ...]] = [()]
    for size in range(1, min(MOST_TERMS, count) + 1):
        larger = {tuple(sorted({*kept, new})) for kept in beam for new in range(count)}
        subsets = np.array(sorted(each for each in larger if len(each) == size))
        blocks = gram[subsets[:, :, None], subsets[:, None]] + 1e-12 * np.eye(size)
        solved = np.linalg.solve(blocks, pull[subsets][..., None])[..., 0]
        left = target @ target - (solved * pull[subsets]).sum(1)
        misfits |= dict(zip(map(tuple, subsets.tolist()), left, strict=True))
        beam = list(map(tuple, subsets[np.argsort(left)[:_BEAM]].tolist()))
    weights = special.softmax([-misfit / 2 - PRICE * len(each) for each, misfit in misfits.items()])
    probability = np.zeros(count)
    for subset, weight in zip(misfits, weights, strict=True):
        probability[list(subset)] += weight
    best = list(misfits)[weights.argmax()]
    return Selection(best, probability.clip(max=1), misfits[best])

"""Resilient ascent: each hyperparameter keeps its own step, and uses only its gradient's sign.

The objective shifts whenever the model is linearised again, which spoils the curvature pairs and
line searches of quasi-Newton methods. Signs survive that, and geometrically growing steps carry
a scale that the data do not want down many orders of magnitude in a few sweeps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_GROW, _SHRINK = 1.3, 0.5
_FIRST, _LARGEST = 0.08, 0.25
_FLAT = 1e-7


class Rprop(NamedTuple):
    step: NDArray
    sign: NDArray


def init(spread: NDArray) -> Rprop:
    """`spread` is each prior's sd, of which the steps are a fraction."""
    return Rprop(_FIRST * spread, np.zeros_like(spread))


def update(state: Rprop, gradient: NDArray, spread: NDArray) -> tuple[NDArray, Rprop]:
    """The move to make. A coordinate that overshot rests for one sweep."""
    sign = np.where(np.abs(gradient * spread) > _FLAT, np.sign(gradient), 0.0)
    agreement = sign * state.sign
    factor = np.select([agreement > 0, agreement < 0], [_GROW, _SHRINK], 1.0)
    step = np.clip(state.step * factor, 1e-4 * spread, _LARGEST * spread)
    sign = np.where(agreement < 0, 0.0, sign)
    return sign * step, Rprop(step, sign)

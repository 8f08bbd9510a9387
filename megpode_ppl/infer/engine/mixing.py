"""Anderson's acceleration of a fixed-point iteration, for many independent rows at once."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

# Keeps the least squares solvable when successive errors are parallel.
_RIDGE = 1e-6


class Anderson:
    """Each row's next iterate is the affine mixture of its recent images whose error is least."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.history: list[tuple[NDArray, NDArray, NDArray]] = []

    def mix(
        self,
        image: Float[NDArray, "row entry"],
        error: Float[NDArray, "row error"],
        valid: Bool[NDArray, "row"] | bool = True,
    ) -> Float[NDArray, "row entry"]:
        """`image` is where a plain step leads, and `error` any linear measure of that step.

        Rows that are not `valid` are neither mixed nor remembered.
        """
        valid = np.broadcast_to(valid, len(image))
        error = np.where(valid[:, None], error, 0.0)
        past, self.history = self.history, self.history[-self.depth + 1 :]
        self.history.append((image, error, valid))
        if not past:
            return image
        images, errors, usable = (np.stack(part, 1) for part in zip(*past, strict=True))
        moved, changed = (
            np.where(usable[..., None], now[:, None] - then, 0.0)
            for now, then in ((image, images), (error, errors))
        )
        gram = changed @ changed.mT
        gram += np.eye(len(past)) * (_RIDGE * gram + 1e-300)
        return image - (np.linalg.solve(gram, changed @ error[..., None]).mT @ moved)[:, 0]

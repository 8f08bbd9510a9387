"""Candidate terms, and the few of them that stand for one function of the states."""

import keyword
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...numerics.gp.kernels import monomial_factors
from .laws import LAWS, Law
from .selection import select, whitener

# What the text of a term may call.
_RESERVED = {"log"}
# A sum of terms stands for a function if it misses less than the first share of it; or less than
# the second, and by no more than this misfit, which is one of about two sds at every point.
_CLOSE, _LOOSE, _MOST_MISFIT = 0.05, 0.25, 40.0
# A coefficient varies if its sd between subjects is over this share of it.
VARIES = 0.03


def holds(unexplained: float, misfit: float) -> bool:
    return unexplained <= (_LOOSE if misfit <= _MOST_MISFIT else _CLOSE)


def is_name(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


def identifiers(names: Sequence[str]) -> list[str]:
    """Each name, or if it would not do for a Python variable, one made from its place."""
    taken, result = set(names), []
    for place, name in enumerate(names, 1):
        if not is_name(name) or name in _RESERVED or name.startswith("__"):
            name = f"x{place}"
            while name in taken:
                name += "_"
        result.append(name)
    return result


def times(first: str, second: str) -> str:
    """The product of two expressions, without a factor of 1."""
    return first if second == "1" else f"{first} * {second}".replace(" * 1 / ", " / ")


class Term(NamedTuple):
    """A product of variables, given by their places; perhaps times a `law` in the variable `of`."""

    factors: tuple[int, ...]
    law: Law | None = None
    of: int = 0
    constants: tuple[float, float] = (1.0, 1.0)

    def values(self, points: Float[NDArray, "point variable"]) -> NDArray:
        product = points[:, list(self.factors)].prod(1)
        if self.law is None:
            return product
        level = np.maximum(points[:, self.of], 1e-9 * points[:, self.of].max())
        return product * self.law.shape(level, *map(np.array, self.constants))

    def text(self, names: Sequence[str]) -> str:
        powers = Counter(self.factors).items()
        parts = [names[place] + f"**{power}" * (power > 1) for place, power in powers]
        if self.law is not None:
            numbers = {key: f"{v:.4g}" for key, v in zip("Kn", self.constants, strict=True)}
            parts.append(self.law.text.format(u=names[self.of], **numbers))
        return reduce(times, parts) if parts else "1"


def monomials(points: Float[NDArray, "point variable"]) -> list[Term]:
    """As many as the automatic kernel has. A single positive state may also follow Gompertz."""
    count = points.shape[1]
    degree = 3 if count <= 2 else 2 if count <= 6 else 1
    terms = [Term(factors) for factors in monomial_factors(count, degree)]
    if count == 1 and points.min() > 0:
        gompertz = next(law for law in LAWS if law.name == "Gompertz")
        terms.append(Term((), gompertz, 0, (float(f"{points.max():.2g}"), 1.0)))
    return terms


class Sum(NamedTuple):
    """Terms, with their coefficients for each draw of the `typical` subject and of `new` ones,
    and for the typical one with its covariates `shifted`.
    """

    terms: list[Term]
    probability: NDArray
    typical: Float[NDArray, "draw term"]
    new: Float[NDArray, "draw term"]
    shifted: Float[NDArray, "setting term"]
    unexplained: float
    misfit: float

    @property
    def holds(self) -> bool:
        return holds(self.unexplained, self.misfit)


def shorten(
    library: list[Term],
    points: NDArray,
    form: NDArray,
    typical: NDArray,
    new: NDArray,
    shifted: NDArray,
) -> Sum:
    """The best few terms for a function whose draws at the points are `form`."""
    if not form.any():
        return Sum([], np.zeros(0), typical[:, :0], new[:, :0], shifted[:, :0], 0.0, 0.0)
    columns, white = np.stack([term.values(points) for term in library], 1), whitener(form)
    mean = form.mean(0)
    kept, probability, misfit = select(white @ columns, white @ mean)
    design = columns[:, list(kept)]
    sizes = np.linalg.norm(white @ design, axis=0)
    projection = np.linalg.pinv(white @ design / sizes) @ white / sizes[:, None]
    missed = float(np.linalg.norm(mean - design @ projection @ mean) / np.linalg.norm(mean))
    coefficients = (typical @ projection.T, new @ projection.T, shifted @ projection.T)
    return Sum([library[k] for k in kept], probability[list(kept)], *coefficients, missed, misfit)

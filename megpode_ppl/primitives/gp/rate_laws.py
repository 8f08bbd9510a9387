"""Kernels whose features are the terms of common rate laws, and so hold beyond the data.

Unless `amplitude` is set, each term of each component learns a scale of its own, and most fade.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from jaxtyping import Array

from ...numerics.gp import kernels
from ...numerics.gp.bases import Features
from ..sites import ModelError, Setting, hyperparameter
from ..states import Domain
from .amplitudes import Block, Place, one_amplitude, own_scales
from .bases import Shape
from .kernels import Kernel


def _on_own_scale(terms: Callable[[Array, Array], Array], domain: Domain) -> Features:
    """`terms` is given the inputs over their size: as they are, and levelled off past the data."""
    margin = (domain.high - domain.low) / 4
    low, high = domain.low - margin, domain.high + margin
    return lambda x: terms(x / domain.size, kernels.level_off(x, low, high) / domain.size)


def _inner_product(features: Features) -> Shape:
    return Shape(lambda x, y: features(x) @ features(y))


@dataclass(frozen=True)
class Polynomial(Kernel):
    """Monomials up to `degree`, as exact features. Products level off beyond the data's range."""

    degree: int = 2

    def _terms(self, domain: Domain) -> Features:
        if not (isinstance(self.degree, int) and 0 <= self.degree <= 5):
            raise ModelError(f"A polynomial's degree must be from 0 to 5, not {self.degree!r}.")
        return _on_own_scale(lambda x, bounded: kernels.monomials(x, bounded, self.degree), domain)

    def shape(self, name: str, domain: Domain) -> Shape:
        return _inner_product(self._terms(domain))

    def block(self, name: str, place: Place) -> Block:
        features, names = self._terms(place.domain), place.domain.names
        key = (self.degree, names, place.components)
        if self.amplitude is not None:
            return one_amplitude(name, self.amplitude, place, features, key)
        degrees = [len(each) for each in kernels.monomial_factors(len(names), self.degree)]
        return own_scales(name, degrees, place, features, key)


@dataclass(frozen=True)
class Linear(Polynomial):
    """A constant and a linear term in each input."""

    degree: int = field(default=1, init=False)


@dataclass(frozen=True)
class Saturating(Kernel):
    """x / (half + |x|) for each input x, alone and times each other input.

    These are the Michaelis-Menten, Monod and Holling laws, and beside monomials they come close to
    logarithms, roots and sines. Unless either sets `half`, a local field takes the shared field's.
    """

    half: Setting = None

    def _terms(self, name: str, domain: Domain) -> Features:
        size = domain.size * domain.unit
        half = hyperparameter(
            f"{name}.half", self.half, 0.6 * size, 0.8, kind="field", labels=domain.names
        )
        return _on_own_scale(lambda x, bounded: kernels.saturating(x, bounded, half / size), domain)

    def shape(self, name: str, domain: Domain) -> Shape:
        return _inner_product(self._terms(name, domain))

    def block(self, name: str, place: Place) -> Block:
        common = ("saturating", place.domain.names, place.components)
        follows = self.half is None and common in place.shared
        key = common if follows or (self.half is None and not place.local) else name
        features = place.shared[key].features if follows else self._terms(name, place.domain)
        if self.amplitude is not None:
            return one_amplitude(name, self.amplitude, place, features, key)
        # They resemble linear terms, which should have the first claim on the data.
        degrees = [1.5] * len(place.domain.names) ** 2
        return own_scales(name, degrees, place, features, key, head_start=0.3)

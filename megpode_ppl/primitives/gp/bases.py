"""Ways to turn a kernel into finitely many features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.scaling import ANCHORS
from ...numerics.gp import bases
from ..sites import ModelError
from ..states import Domain


class Spectrum(NamedTuple):
    """Of a stationary kernel. `draw` maps uniform numbers to frequencies at unit length-scale."""

    lengthscale: Array
    log_density: Callable[[Array], Array]
    draw: Callable[[NDArray], NDArray]


class Shape(NamedTuple):
    """A kernel of unit amplitude on standardised inputs, with its hyperparameters chosen."""

    covariance: bases.Covariance
    spectrum: Spectrum | None = None


@dataclass(frozen=True)
class Basis:
    """`shared` and `local` count the features per kernel; by default they suit the inputs."""

    shared: int | None = None
    local: int | None = None

    def __post_init__(self) -> None:
        for size in (self.shared, self.local):
            if size is not None and not (isinstance(size, int) and 2 <= size <= 4096):
                raise ModelError(f"A basis needs from 2 to 4096 features, not {size!r}.")

    def sizes(self, inputs: int) -> tuple[int, int]:
        """The default numbers of shared and local features."""
        return {1: (10, 6), 2: (32, 16)}.get(inputs, (48, 16))

    def size(self, inputs: int, *, local: bool) -> int:
        return (self.local if local else self.shared) or self.sizes(inputs)[local]

    def features(self, shape: Shape, domain: Domain, size: int) -> bases.Features:
        raise TypeError("Use Inducing, Fourier or Hilbert, or define features() in a subclass.")

    def _spectrum(self, shape: Shape) -> Spectrum:
        if shape.spectrum is None:
            raise ModelError(
                f"The {type(self).__name__} basis needs an RBF or Matern kernel, or a sum of them "
                'and polynomials. Use basis="inducing" for any other.'
            )
        return shape.spectrum


@dataclass(frozen=True)
class Inducing(Basis):
    """Whitened inducing points, spread over where the data lie."""

    def sizes(self, inputs: int) -> tuple[int, int]:
        return {1: (10, 6), 2: (20, 10)}.get(inputs, (24, 10))

    def features(self, shape: Shape, domain: Domain, size: int) -> bases.Features:
        if len(domain.names) == 1:
            points = domain.low + (domain.high - domain.low) * np.linspace(0, 1, size)[:, None]
        elif size > ANCHORS:
            raise ModelError(f"At most {ANCHORS} inducing points can be placed, not {size}.")
        else:
            points = domain.anchors[:size]
        return bases.inducing_features(shape.covariance, points)  # type: ignore[return-value]


@dataclass(frozen=True)
class Fourier(Basis):
    """Random Fourier features, from a scrambled low-discrepancy sequence with a fixed seed."""

    def features(self, shape: Shape, domain: Domain, size: int) -> bases.Features:
        from scipy.stats import qmc

        spectrum = self._spectrum(shape)
        uniform = qmc.Halton(len(domain.names) + 1, seed=0).random(size // 2)
        return bases.fourier_features(spectrum.draw(uniform) / spectrum.lengthscale)


@dataclass(frozen=True)
class Hilbert(Basis):
    """Laplace eigenfunctions on a box `margin` times as wide as the data."""

    margin: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 < self.margin < np.inf:
            raise ModelError(
                f"A Hilbert basis is zero at the edge of its box, so its margin must be above 1, "
                f"not {self.margin!r}."
            )

    def features(self, shape: Shape, domain: Domain, size: int) -> bases.Features:
        spectrum, centre = self._spectrum(shape), (domain.low + domain.high) / 2
        half_width = self.margin * (domain.high - centre) / spectrum.lengthscale
        features = bases.hilbert_features(spectrum.log_density, half_width, size)
        return lambda x: features(jnp.asarray((x - centre) / spectrum.lengthscale))


_NAMED = {"inducing": Inducing, "fourier": Fourier, "hilbert": Hilbert}


def as_basis(basis: str | Basis) -> Basis:
    if isinstance(basis, Basis):
        return basis
    if basis not in _NAMED:
        raise ModelError(f"Unknown basis {basis!r}; choose one of {', '.join(_NAMED)}.")
    return _NAMED[basis]()

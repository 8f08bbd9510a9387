"""Kernels as a model declares them. Each turns itself into features and a prior on their weights.

A setting is a NumPyro prior, a fixed value, or None for a weak prior on the data's own scale.
Length-scales and periods are in the units of the inputs, one per input. An amplitude is in state
units per unit time, one per component of the field. `inputs` names the states, time-varying inputs
or time ("t") that the kernel sees: by default, all but time.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from scipy import special

from ...numerics.gp import kernels
from ..sites import ModelError, Setting, hyperparameter
from ..states import Domain
from .amplitudes import Block, Place, one_amplitude
from .bases import Shape, Spectrum


@dataclass(frozen=True)
class Kernel:
    """Base of all kernels. A subclass defines `shape`; `+` and `*` combine kernels."""

    _: KW_ONLY
    amplitude: Setting = None
    inputs: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.inputs is not None:
            names = [self.inputs] if isinstance(self.inputs, str) else self.inputs
            object.__setattr__(self, "inputs", tuple(names))

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum((*self.summands(), *other.summands()))

    def __mul__(self, other: "Kernel") -> "Kernel":
        pairs = [Product((a, b)) for a in self.summands() for b in other.summands()]
        return pairs[0] if len(pairs) == 1 else Sum(tuple(pairs))

    def summands(self) -> tuple["Kernel", ...]:
        return (self,)

    def sees(self, default: tuple[str, ...]) -> tuple[str, ...]:
        return default if self.inputs is None else tuple(self.inputs)

    def shape(self, name: str, domain: Domain) -> Shape:
        raise TypeError(f"{type(self).__name__} does not define a covariance function.")

    def amplitude_setting(self) -> Setting:
        return self.amplitude

    def block(self, name: str, place: Place) -> Block:
        size = place.basis.size(len(place.domain.names), local=place.local)
        features = place.basis.features(self.shape(name, place.domain), place.domain, size)
        return one_amplitude(name, self.amplitude_setting(), place, features, name)


def _lengthscale(name: str, setting: Setting, domain: Domain) -> Array:
    median = 0.4 * (domain.high - domain.low) * domain.unit * len(domain.names) ** 0.25
    start = domain.first_length and domain.first_length * domain.unit
    chosen = hyperparameter(
        name, setting, median, 0.6, start=start, kind="field", labels=domain.names
    )
    return chosen / domain.unit


@dataclass(frozen=True)
class RBF(Kernel):
    """The squared-exponential kernel, with a length-scale per input."""

    lengthscale: Setting = None

    def shape(self, name: str, domain: Domain) -> Shape:
        scale = _lengthscale(f"{name}.lengthscale", self.lengthscale, domain)
        spectrum = Spectrum(
            scale,
            lambda w: 0.5 * (len(w) * math.log(2 * math.pi) - (w**2).sum()),
            lambda uniform: special.ndtri(uniform[:, :-1]),
        )
        return Shape(lambda x, y: kernels.rbf(x / scale, y / scale), spectrum)


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matern kernel of smoothness 1.5 or 2.5. A rougher field could not be linearised."""

    nu: float = 2.5
    lengthscale: Setting = None

    def shape(self, name: str, domain: Domain) -> Shape:
        if self.nu not in kernels.MATERN_ORDERS:
            raise ModelError(f"A Matern kernel needs nu of 1.5 or 2.5, not {self.nu!r}.")
        scale, nu = _lengthscale(f"{name}.lengthscale", self.lengthscale, domain), self.nu
        power = nu + len(domain.names) / 2
        constant = math.lgamma(power) - math.lgamma(nu) + nu * math.log(2 * nu)
        constant += len(domain.names) * math.log(4 * math.pi) / 2
        spectrum = Spectrum(
            scale,
            lambda w: constant - power * jnp.log(2 * nu + (w**2).sum()),
            lambda u: special.ndtri(u[:, :-1]) / np.sqrt(special.gammaincinv(nu, u[:, -1:]) / nu),
        )
        return Shape(lambda x, y: kernels.matern(x / scale, y / scale, nu), spectrum)


@dataclass(frozen=True)
class Periodic(Kernel):
    """Repeats every `period` along each input. Its length-scale has no unit."""

    period: Setting = None
    lengthscale: Setting = None

    def shape(self, name: str, domain: Domain) -> Shape:
        width, names = (domain.high - domain.low) * domain.unit, domain.names
        period = hyperparameter(f"{name}.period", self.period, width, 0.5, labels=names)
        scale = hyperparameter(
            f"{name}.lengthscale", self.lengthscale, 1.5 * jnp.ones_like(width), 0.6, kind="field"
        )
        return Shape(lambda x, y: kernels.periodic((x - y) * domain.unit / period, scale))


@dataclass(frozen=True)
class Custom(Kernel):
    """`covariance(x, y, **params)` on two points, each an array of the inputs.

    The points are in the inputs' own units, up to a shift. `params` maps each further argument to
    a prior or a value. The function must be differentiable, and near 1 where x equals y.
    """

    covariance: Callable[..., Array]
    params: Mapping[str, Setting] = field(default_factory=dict, hash=False)

    def shape(self, name: str, domain: Domain) -> Shape:
        values = {
            key: numpyro.sample(f"{name}.{key}", v) if isinstance(v, dist.Distribution) else v
            for key, v in self.params.items()
        }
        return Shape(lambda x, y: self.covariance(x * domain.unit, y * domain.unit, **values))


@dataclass(frozen=True)
class Sum(Kernel):
    parts: tuple[Kernel, ...]

    def summands(self) -> tuple[Kernel, ...]:
        return self.parts


@dataclass(frozen=True)
class Product(Kernel):
    """Its amplitude is that of the one factor that sets it, if any does."""

    parts: tuple[Kernel, ...]

    def sees(self, default: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.sees(default)))

    def amplitude_setting(self) -> Setting:
        given = [s for part in self.parts if (s := part.amplitude_setting()) is not None]
        if len(given) > 1:
            raise ModelError("Set the amplitude of a product of kernels on one factor only.")
        return given[0] if given else None

    def shape(self, name: str, domain: Domain) -> Shape:
        default = tuple(name for name in domain.names if name != domain.time) or domain.names
        factors = []
        for number, part in enumerate(self.parts, 1):
            names = part.sees(default)
            index = np.array([domain.names.index(each) for each in names])
            factors.append((part.shape(f"{name}.{number}", domain.only(names)).covariance, index))
        return Shape(lambda x, y: math.prod(k(x[i], y[i]) for k, i in factors))

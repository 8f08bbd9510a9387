"""Kernels for a curve in time that a state follows, and relaxes back to when it has strayed.

A state that relaxes at the rate r follows the curve c(t) if its field holds c'(t) + r c(t). These
kernels have features of that form, so their weights describe the curve itself, which is bounded.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.gp import bases, kernels
from ..primitives.gp.amplitudes import Block, Place
from ..primitives.gp.kernels import RBF, Kernel
from ..primitives.sites import hyperparameter

_POINTS = {False: 20, True: 8}
# A subject's velocity stays uncertain for a while after the study, and then fades.
_OVERHANG = {False: 1.1, True: 1.4}


def _relax(place: Place) -> Array:
    assert place.relax is not None and len(place.components) == 1
    return place.relax[0]


def _block(name: str, place: Place, features: bases.Features, count: int, median: Array) -> Block:
    amplitude = hyperparameter(
        f"{name}.amplitude", None, median * jnp.ones(1), 1.5, kind="field", labels=place.components
    )
    return Block(features, amplitude[:, None] * jnp.ones(count), name, None)


@dataclass(frozen=True)
class Course(Kernel):
    """A curve whose slope is a Matern-3/2 process in time. Beyond the data the slope fades."""

    def block(self, name: str, place: Place) -> Block:
        span, unit, relax = place.domain.high[0], place.domain.unit[0], _relax(place)
        median = 0.3 * span * unit
        length = hyperparameter(f"{name}.lengthscale", None, median, 1.0, kind="field") / unit
        # Closer together early on, where studies sample most and change is fastest.
        points = span * _OVERHANG[place.local] * np.linspace(0, 1, _POINTS[place.local]) ** 1.3
        rate = math.sqrt(3) / length
        whitener = bases.whitener(
            lambda a, b: kernels.matern(a / length, b / length, 1.5), points[:, None]
        )

        def bumps(time: Array | float) -> tuple[Array, Array]:
            """The kernel about each point, and its integral."""
            far = rate * jnp.abs(time - points)
            fade = jnp.exp(-far)
            return (1 + far) * fade, jnp.sign(time - points) * (2 - (2 + far) * fade) / rate

        origin = bumps(0.0)[1]

        def features(time: Array) -> Array:
            slope, area = bumps(time[0])
            return (slope + relax * (area - origin)) @ whitener.T

        return _block(name, place, features, len(points), (0.5 if place.local else 1.5) / span)


@dataclass(frozen=True)
class Level(Kernel):
    """A curve that is constant."""

    def block(self, name: str, place: Place) -> Block:
        return _block(name, place, lambda time: _relax(place)[None], 1, 0.3 if place.local else 1.0)


@dataclass(frozen=True)
class Bend(RBF):
    """A bounded function of the state. It starts small, as the curves have the first claim.

    Over the data's range it has no straight part, with which it could cancel the relaxation.
    """

    def block(self, name: str, place: Place) -> Block:
        block, domain = super().block(name, place._replace(backup=True)), place.domain

        def line(state: Array) -> Array:
            return jnp.append(jnp.tanh((2 * state - domain.low - domain.high) / width), 1.0)

        width = 2 * (domain.high - domain.low)
        grid = jnp.linspace(domain.low, domain.high, 17)
        lines, curves = jax.vmap(line)(grid), jax.vmap(block.features)(grid)
        # The grid is symmetric, so the two columns of `lines` are orthogonal.
        straight = lines.T @ curves / (lines**2).sum(0)[:, None]
        return block._replace(features=lambda x: block.features(x) - line(x) @ straight, key=name)

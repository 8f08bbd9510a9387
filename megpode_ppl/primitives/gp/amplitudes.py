"""How large a field's weights are before the data: one sd for a kernel, or one for each feature."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.formulation import Formulation
from ...numerics.gp.bases import Features
from ..sites import Setting, hyperparameter
from ..states import Domain
from .bases import Basis

_SPREAD = 3.0


class Block(NamedTuple):
    """Features, and the prior sd of their weights. Blocks with equal keys have equal features.

    `site` names the scales if they have the default prior, so that inference may search them.
    """

    features: Features
    scale: Float[Array, "component feature"]
    key: Hashable
    site: str | None


class Place(NamedTuple):
    """Where a kernel is used. `rate` is one standardised rate of each component, in its units.

    `corrective` says that a mean with parameters comes first, and `backup` that monomials do.
    `shared` holds the shared field's blocks by key, where a local field is to follow them.
    `relax` is each component's standardised rate of relaxation, if it has one. A local field is
    kept `apart` from the shared one if it must leave other directions to the parameters.
    """

    domain: Domain
    components: tuple[str, ...]
    rate: Float[Array, "component"]
    basis: Basis
    local: bool
    corrective: bool
    formulation: Formulation
    shared: Mapping[Hashable, Block]
    backup: bool = False
    relax: Float[Array, "component"] | None = None
    apart: bool = False


def _scales(place: Place, degree: NDArray | None = None) -> tuple[NDArray, NDArray]:
    """The prior median and starting value of standardised amplitudes, or of monomials' scales.

    The median is small, so that what the data do not ask for fades away, and smaller for the more
    intricate features; less so with one input, where there are few and most are needed. The start
    is not small, since a feature that starts switched off shows little evidence for itself; except
    where something else should have the first claim on the data.
    """
    size = np.full(() if degree is None else degree.shape, 0.2 if place.local else 1.0)
    several = len(place.domain.names) > 1
    median: Any
    if fixed := place.formulation.amplitudes:
        return size * fixed[0], np.full(size.shape, fixed[1 + place.local])
    if place.corrective:
        # The local field starts higher, or the shared one grows to explain how subjects differ.
        median, start = 0.006, 0.5 if place.local else 0.05
        start = start * (0.5 if degree is None else _halving(degree))
    elif degree is None:
        median = 0.003 if place.backup and several and not place.local else 0.02
        start = 0.03 if place.backup else 0.5
    else:
        medians = [0.02, 0.003, 0.001] if several else [0.3, 0.05, 0.01]
        median, start = np.interp(degree, [1, 2, 3], medians), _halving(degree)
    return size * median, size * start


def _halving(degree: NDArray) -> Any:
    return 0.5 ** np.maximum(degree - 1, 0)


def one_amplitude(
    name: str, setting: Setting, place: Place, features: Features, key: Hashable
) -> Block:
    """All the features of a component have one sd, which is declared in the data's units."""
    site, (median, start) = f"{name}.amplitude", (scale * place.rate for scale in _scales(place))
    amplitude = hyperparameter(
        site, setting, median, _SPREAD, start=start, kind="field", labels=place.components
    )
    count = jax.eval_shape(features, place.domain.low).shape[0]
    scale = jnp.outer(amplitude / place.rate, jnp.ones(count))
    return Block(features, scale, key, site if setting is None else None)


def own_scales(
    name: str,
    degrees: Sequence[float],
    place: Place,
    features: Features,
    key: Hashable,
    *,
    head_start: float = 1.0,
) -> Block:
    """Each feature of each component learns its sd, under the prior of a monomial of its degree.

    In a local field that is a ratio to the shared field's, if it has the same features: subjects
    mostly differ in the rates of terms that they all have.
    """
    table = np.tile(np.array(degrees, float), (len(place.components), 1))
    if key in place.shared:
        median = np.full(table.shape, 0.1)
        ratio = hyperparameter(f"{name}.ratio", None, median, 2.0, start=2 * median, kind="field")
        return Block(features, place.shared[key].scale * ratio, key, None)
    (median, start), site = _scales(place, table), f"{name}.scale"
    scale = hyperparameter(site, None, median, _SPREAD, start=head_start * start, kind="field")
    return Block(features, scale, key, site)

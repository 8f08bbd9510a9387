"""Any NumPyro distribution of one number as a law. Its own numbers become the arguments."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpy.typing import NDArray
from numpyro.distributions import constraints
from scipy import special

from .family import Family
from .law import Arguments, Kind, Measured, Support

# Newton's method cannot settle in a corner, so a Laplace law's is rounded over this many scales.
_ROUNDING = 0.2
# On the log or logit scale of a bounded law, wider nodes than this would round to its bounds.
_WIDEST = 1.5
# Draws that stand in for a distribution function that NumPyro lacks, over all sets of arguments.
_DRAWS = 2048
_CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits)
_OPEN = (constraints.greater_than, constraints.less_than, constraints.open_interval)


def _support(law: dist.Distribution) -> Support:
    """As far as it is given by plain numbers."""
    support: Any = law.support
    if support is constraints.boolean:
        return Support(0, 1, whole=True)
    low, high = (
        default if isinstance(bound := getattr(support, name, default), jax.core.Tracer) else bound
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    closed = isinstance(support, constraints.greater_than_eq)
    open_ends = isinstance(support, _OPEN) and not closed
    return Support(float(np.min(low)), float(np.max(high)), support.is_discrete, open_ends)


def _moments(law: Any) -> tuple[Array, Array]:
    """NaN where they are not known."""
    if isinstance(law, _CATEGORICAL):
        levels = jnp.arange(law.probs.shape[-1])
        return (mean := law.probs @ levels), law.probs @ (levels - mean) ** 2
    found = []
    for name in ("mean", "variance"):
        found.append(jnp.array(jnp.nan))
        with suppress(NotImplementedError):
            found[-1] = jnp.asarray(getattr(law, name), float)
    return found[0], found[1]


def _or_attribute(value: Array, law: Any, name: str, default: Any) -> Array:
    own = getattr(law, name, getattr(getattr(law, "base_dist", None), name, default))
    return jnp.where(jnp.isfinite(value), value, own)


def _works(function: Any, *arguments: Any) -> bool:
    try:
        jax.eval_shape(function, *arguments)
    except (NotImplementedError, ImportError):
        return False
    return True


@dataclass(frozen=True)
class Wrapped(Family):
    """After the mean, the arguments are the entries of the distribution's leaves, in order."""

    name: str
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], bool], ...]
    values: Support
    varying: tuple[int, ...]
    censored: bool = False

    @property
    def kind(self) -> Kind:
        if not self.values.whole:
            return "continuous"
        if self.values.ends == (0, 1):
            return "binary"
        return "ordinal" if self.name.startswith(("Categorical", "Ordered")) else "count"

    @property
    def support(self) -> Support:
        return self.values

    @property
    def moving(self) -> tuple[int, ...]:
        return self.varying

    @property
    def direct(self) -> bool:
        return self.kind == "continuous"

    @property
    def takes_limits(self) -> bool:
        return self.censored

    def distribution(self, arguments: Arguments) -> Any:
        entries, leaves = iter(arguments[1:]), []
        for shape, whole in self.leaves:
            leaf = jnp.reshape(jnp.array([next(entries) for _ in range(math.prod(shape))]), shape)
            leaves.append(jnp.round(leaf).astype(int) if whole else leaf)
        return self.structure.unflatten(leaves)

    def log_prob(self, arguments: Arguments, value: Array) -> Array:
        law = self.distribution(arguments)
        if type(law) is dist.Laplace:
            mass = 2 * _ROUNDING * special.k1(_ROUNDING) * law.scale
            return -jnp.hypot((value - law.loc) / law.scale, _ROUNDING) - jnp.log(mass)
        return law.log_prob(jnp.round(value).astype(int) if self.values.whole else value)

    def cdf_of(self, arguments: Arguments, value: Array) -> Array:
        if self.kind in ("binary", "ordinal"):
            levels = jnp.arange(self.values.low, float(self.values.high) + 1)
            shares = jnp.exp(jax.vmap(self.log_prob, (None, 0))(arguments, levels))
            return shares @ (levels <= value)
        # At and beyond the ends of its support, a distribution function may not be defined.
        below = (value < self.values.low) | ((value == self.values.low) & (not self.values.whole))
        above = value >= self.values.high
        within = jnp.where(below | above, self.mean_of(arguments), value)
        share = self.distribution(arguments).cdf(jnp.floor(within) if self.values.whole else within)
        return jnp.where(below, 0.0, jnp.where(above, 1.0, share))

    def log_mass(self, arguments: Arguments, measured: Measured) -> Array:
        density = self.log_prob(arguments, measured.value)
        if not self.censored:
            return density
        bounded = measured.lower < measured.upper
        mass = self.cdf_of(arguments, measured.upper) - self.cdf_of(arguments, measured.lower)
        return jnp.where(bounded, jnp.log(jnp.where(bounded, mass, 1.0) + 1e-300), density)

    def mean_of(self, arguments: Arguments) -> Array:
        law = self.distribution(arguments)
        return _or_attribute(_moments(law)[0], law, "loc", arguments[0])

    def variance_of(self, arguments: Arguments) -> Array:
        variance = _moments(self.distribution(arguments))[1]
        return jnp.where(jnp.isnan(variance), 1.0 if self.values.whole else jnp.inf, variance)

    def points(self, arguments: Arguments, units: Array) -> tuple[Array, Array]:
        law, centre = self.distribution(arguments), self.mean_of(arguments)
        variance = self.variance_of(arguments)
        known = jnp.isfinite(variance)
        sd = jnp.where(known, jnp.sqrt(jnp.where(known, variance, 1.0)), jnp.nan)
        sd = _or_attribute(sd, law, "scale", jnp.abs(centre))
        if law.support is constraints.real:
            return centre + sd * units, 0 * units
        bounded = dist.biject_to(law.support)
        free = bounded.inv(centre)
        free += (
            jnp.minimum(sd / jnp.exp(bounded.log_abs_det_jacobian(free, centre)), _WIDEST) * units
        )
        return bounded(free), bounded.log_abs_det_jacobian(free, bounded(free))

    def sample(self, arguments: Arguments, key: Array) -> Array:
        return self.distribution(arguments).sample(key).astype(float)

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        if _works(self.cdf_of, (0.0,) * len(arguments), 0.0):
            return self.on_host("cdf_of", arguments, value)
        rng, each = np.random.default_rng(0), -(-_DRAWS // np.shape(arguments[0])[-1])
        return np.mean([self.measure(arguments, rng) <= value for _ in range(each)], 0)


def wrap(law: dist.Distribution, centre: Array, *, censored: bool) -> tuple[Wrapped, Arguments]:
    """Call it while tracing: what is traced may move. `centre` stands in for a missing mean."""
    leaves, structure = jax.tree.flatten(law)
    shapes, entries = [], [jnp.asarray(centre, float)]
    moving: list[int] = []
    for leaf in leaves:
        whole = not jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        shapes.append((jnp.shape(leaf), whole and law.support.is_discrete))
        if isinstance(leaf, jax.core.Tracer) and not whole:
            moving += range(len(entries), len(entries) + jnp.size(leaf))
        entries += list(jnp.ravel(jnp.asarray(leaf, float)))
    family = Wrapped(
        type(law).__name__, structure, tuple(shapes), _support(law), tuple(moving) or (0,)
    )
    arguments = (family.mean_of(tuple(entries)), *entries[1:])

    def at_limit(moved: list) -> Array:
        changed = dict(zip(family.moving, moved, strict=True))
        return family.cdf_of(tuple(changed.get(k, a) for k, a in enumerate(arguments)), centre)

    smooth = censored and not family.values.whole
    smooth = smooth and _works(jax.hessian(at_limit), [arguments[k] for k in family.moving])
    return replace(family, censored=smooth), arguments

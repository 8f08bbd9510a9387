"""The likelihood of an output, and the five errors of a continuous one.

A setting is a prior, a fixed value, one value for each subject, or None for a weak prior.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array

from ...design.study import Study
from ...numerics.likelihood import Arguments, Noise, Scatter
from ...numerics.likelihood.wrapped import wrap
from ...numerics.system import Context, Outcome
from ..functions import Parameters, at_occasion, bind, per_occasion
from ..sites import ModelError, Setting, hyperparameter


class OutputScale(NamedTuple):
    """The sd of an output's values, a level far below the smallest positive one, and the share of
    that sd at which the search for an additive error starts."""

    sd: Array
    floor: Array
    start: float


class Measuring(NamedTuple):
    """One output of an `observe`. `name` begins the names of its sites."""

    name: str
    study: Study
    scale: OutputScale
    params: Mapping[str, ArrayLike] | None


class Declared(NamedTuple):
    """An `Outcome` here takes a subject's slice of `values` in the place of all its params."""

    noise: Noise | Outcome
    values: Any = ()


def _sd(name: str, setting: Setting, median: ArrayLike, start: ArrayLike) -> Array:
    if isinstance(setting, jax.Array) and setting.ndim:
        return setting
    return hyperparameter(name, setting, median, 2.0, start=start)


def _absolute(name: str, setting: Setting, scale: OutputScale, start: float) -> Array:
    return _sd(f"{name}.sd", setting, 0.1 * scale.sd, start * scale.sd)


def _relative(name: str, setting: Setting) -> Array:
    return _sd(f"{name}.cv", setting, 0.1, 0.15)


def _degrees(df: float) -> float:
    if not df > 2:
        raise ModelError(f"Student-t error needs df above 2 to have an sd, not {df!r}.")
    return float(df)


class Likelihood:
    """Any NumPyro distribution of an output: `Likelihood(lambda m, p: dist.Gamma(k, k / m))`.

    `m` is the output, and `p` holds the `params` of `observe`, the inputs and the time `t`. The
    function may also use sampled values. Its density must be smooth in whatever is learned.
    """

    def __init__(self, distribution: Callable[[Array, Parameters], dist.Distribution]) -> None:
        if not callable(distribution) or isinstance(distribution, dist.Distribution | type):
            raise needs_function(distribution)
        self.distribution = distribution

    @property
    def needs_positive(self) -> bool:
        return False

    def declare(self, output: Measuring) -> Declared:
        """Declare any sites that it has."""
        laws = []

        def arguments(m: Array, p: Parameters) -> Array:
            given = self.distribution(m[0], p)
            if not isinstance(given, dist.Distribution) or given.shape():
                raise ModelError(
                    f"The likelihood of {output.name!r} must give a NumPyro distribution of one "
                    "number. Pass per-subject values in the params= of observe."
                )
            law, found = wrap(given, m[0], censored=output.study.description.censored)
            laws.append(law)
            return jnp.stack(found)

        bound = bind(arguments, output.params, output.study, ["m"])
        outcome = Outcome(laws[-1], lambda m, own, at: tuple(bound.apply(m[None], own, at)))
        return Declared(outcome, bound.values)


def needs_function(given: Any) -> ModelError:
    """For a distribution, or its class, in the place of a likelihood."""
    kind = given if isinstance(given, type) else type(given)
    name = kind.__name__ if issubclass(kind, dist.Distribution) else "Laplace"
    return ModelError(
        "A likelihood is a function of the output m, and not a fixed distribution. Write "
        f"error=mp.Likelihood(lambda m, p: dist.{name}(m, ...)), with m in the place of its "
        "location or mean."
    )


@dataclass(frozen=True)
class Error(Likelihood):
    """The errors whose rows are known in closed form."""

    def noise(self, name: str, scale: OutputScale) -> Noise:
        raise TypeError("Use one of the error models, or define noise() in a subclass.")

    def declare(self, output: Measuring) -> Declared:
        noise, study = self.noise(output.name, output.scale), output.study
        if not any(map(jnp.ndim, noise.scales)):
            return Declared(noise)

        def arguments(m: Array, own: tuple, at: Context) -> Arguments:
            return (m, *(at_occasion(sd, study, at) for sd in own), noise.floor)

        sds = (sd[0] if jnp.shape(sd) == (1,) else sd for sd in noise.scales)
        values = tuple(per_occasion(f"The noise of {output.name!r}", sd, study) for sd in sds)
        law = Scatter(noise.log, noise.df, study.description.censored)
        return Declared(Outcome(law, arguments), values)


@dataclass(frozen=True)
class Additive(Error):
    """y = m + sd u, with u standard normal."""

    sd: Setting = None

    def noise(self, name: str, scale: OutputScale) -> Noise:
        return Noise(_absolute(name, self.sd, scale, scale.start), jnp.zeros(()), scale.floor)


@dataclass(frozen=True)
class Proportional(Error):
    """y = m (1 + cv u)."""

    cv: Setting = None

    @property
    def needs_positive(self) -> bool:
        return True

    def noise(self, name: str, scale: OutputScale) -> Noise:
        return Noise(jnp.zeros(()), _relative(name, self.cv), scale.floor)


@dataclass(frozen=True)
class Combined(Error):
    """y = m + sqrt(sd^2 + cv^2 m^2) u. With `df`, u is Student-t."""

    sd: Setting = None
    cv: Setting = None
    df: float | None = None

    def noise(self, name: str, scale: OutputScale) -> Noise:
        sds = _absolute(name, self.sd, scale, 0.05), _relative(name, self.cv)
        return Noise(*sds, scale.floor, df=math.inf if self.df is None else _degrees(self.df))


@dataclass(frozen=True)
class LogNormal(Proportional):
    """y = m exp(cv u)."""

    def noise(self, name: str, scale: OutputScale) -> Noise:
        return Noise(_relative(name, self.cv), jnp.zeros(()), scale.floor, log=True)


@dataclass(frozen=True)
class StudentT(Additive):
    """y = m + sd u, with u Student-t on `df` degrees of freedom, which forgives outliers."""

    df: float = 4.0

    def noise(self, name: str, scale: OutputScale) -> Noise:
        return super().noise(name, scale)._replace(df=_degrees(self.df))

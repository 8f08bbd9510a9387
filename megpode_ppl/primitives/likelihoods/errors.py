"""The likelihood of an output, and the five errors of a continuous one.

A setting is a prior, a fixed value, one value for each subject, or None for a weak prior. The sd of
`Additive` may also be a function `sd(x, p)` of the states and parameters.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array

from ...design.study import Study
from ...numerics.likelihood import Arguments, Law, Noise, Scatter
from ...numerics.likelihood.wrapped import wrap
from ...numerics.system import Context, Outcome
from ..functions import Parameters, as_vector, at_occasion, bind, per_occasion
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
    states: tuple[str, ...]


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


def _is_function(setting: Any) -> bool:
    return callable(setting) and not isinstance(setting, dist.Distribution)


def _degrees(df: float) -> float:
    if not df > 2:
        raise ModelError(f"Student-t error needs df above 2 to have an sd, not {df!r}.")
    return float(df)


class Likelihood:
    """Any NumPyro distribution of an output: `Likelihood(lambda m, p: dist.Gamma(k, k / m))`.

    `m` is the output, and `p` holds the `params` of `observe`, the inputs and the time `t`. The
    function may also use sampled values. Its density must be smooth in whatever is learned.
    With `states`, the function takes the states `x` in the place of `m`, and needs no output.
    """

    states = False

    def __init__(
        self,
        distribution: Callable[[Array, Parameters], dist.Distribution],
        *,
        states: bool = False,
    ) -> None:
        if not callable(distribution) or isinstance(distribution, dist.Distribution | type):
            raise needs_function(distribution)
        self.distribution, self.states = distribution, states

    @property
    def needs_positive(self) -> bool:
        return False

    def declare(self, output: Measuring) -> Declared:
        """Declare any sites that it has."""
        laws = []

        def arguments(m: Array, p: Parameters) -> Array:
            given = self.distribution(m if self.states else m[0], p)
            if not isinstance(given, dist.Distribution) or given.shape():
                raise ModelError(
                    f"The likelihood of {output.name!r} must give a NumPyro distribution of one "
                    "number. Pass per-subject values in the params= of observe."
                )
            law, found = wrap(given, m[0], censored=output.study.description.censored)
            laws.append(law)
            return jnp.stack(found)

        if self.states:
            return of_states(arguments, output, lambda: laws[-1], lambda _, found: tuple(found))
        bound = bind(arguments, output.params, output.study, ["m"])
        outcome = Outcome(laws[-1], lambda m, own, at: tuple(bound.apply(m[None], own, at)))
        return Declared(outcome, bound.values)


def of_states(
    function: Callable, output: Measuring, law: Callable[[], Law], arguments: Callable
) -> Declared:
    """A law whose `arguments` come from the output and from `function(x, p)`."""
    bound = bind(function, output.params, output.study, output.states)

    def given(pair: tuple, own: Any, at: Context) -> Arguments:
        m, x = pair  # a correction may have added states after the model's own
        return arguments(m, bound.apply(x[: len(output.states)], own, at))

    return Declared(Outcome(law(), given, of_states=True), bound.values)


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

    sd: Setting | Callable[[Array, Parameters], Array] = None

    def noise(self, name: str, scale: OutputScale) -> Noise:
        sd: Any = 1.0 if _is_function(self.sd) else self.sd
        return Noise(_absolute(name, sd, scale, scale.start), jnp.zeros(()), scale.floor)

    def declare(self, output: Measuring) -> Declared:
        if not _is_function(self.sd):
            return super().declare(output)
        noise, function = self.noise(output.name, output.scale), cast(Callable, self.sd)
        return of_states(
            lambda x, p: as_vector(function(x, p), ("sd",), f"The sd of {output.name!r}"),
            output,
            lambda: Scatter(df=noise.df, censored=output.study.description.censored, follows=True),
            lambda m, sd: (
                m,
                jnp.hypot(sd[0], 1e-6 * noise.floor),
                noise.proportional,
                noise.floor,
            ),
        )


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

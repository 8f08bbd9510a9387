"""Measurement error models. A setting is a prior, a fixed value, or None for a weak prior."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.likelihood import Noise
from .sites import ModelError, Setting, hyperparameter


class OutputScale(NamedTuple):
    """The sd of an output's values, and a level far below the smallest positive one."""

    sd: Array
    floor: Array


def _absolute(name: str, setting: Setting, scale: OutputScale, start: float = 0.15) -> Array:
    return hyperparameter(f"{name}.sd", setting, 0.1 * scale.sd, 2.0, start=start * scale.sd)


def _relative(name: str, setting: Setting) -> Array:
    return hyperparameter(f"{name}.cv", setting, 0.1, 2.0, start=0.15)


def _degrees(df: float) -> float:
    if not df > 2:
        raise ModelError(f"Student-t error needs df above 2 to have an sd, not {df!r}.")
    return float(df)


@dataclass(frozen=True)
class Error:
    """Base of the error models."""

    @property
    def needs_positive(self) -> bool:
        return False

    def noise(self, name: str, scale: OutputScale) -> Noise:
        raise TypeError("Use one of the error models, or define noise() in a subclass.")


@dataclass(frozen=True)
class Additive(Error):
    """y = m + sd u, with u standard normal."""

    sd: Setting = None

    def noise(self, name: str, scale: OutputScale) -> Noise:
        return Noise(_absolute(name, self.sd, scale), jnp.zeros(()), scale.floor)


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


ERRORS: dict[str, type[Error]] = {
    "additive": Additive,
    "proportional": Proportional,
    "combined": Combined,
    "lognormal": LogNormal,
    "student_t": StudentT,
}
Errors = str | Error | Mapping[str, str | Error] | Sequence[str | Error]


def _as_error(error: str | Error) -> Error:
    if isinstance(error, Error):
        return error
    key = str(error).lower().replace("-", "_").replace("log_n", "logn")
    if key not in ERRORS:
        raise ModelError(f"Unknown error model {error!r}; choose one of {', '.join(ERRORS)}.")
    return ERRORS[key]()


def per_output(error: Errors, outputs: tuple[str, ...]) -> tuple[Error, ...]:
    """One error model for each output. A mapping leaves those that it omits additive."""
    if isinstance(error, str | Error):
        return (_as_error(error),) * len(outputs)
    if not isinstance(error, Mapping):
        if len(error) != len(outputs):
            raise ModelError(f"Give one error model for each of {', '.join(outputs)}.")
        return tuple(map(_as_error, error))
    for name in error:
        if name not in outputs:
            raise ModelError(f"error= names {name!r}, but the outputs are {', '.join(outputs)}.")
    return tuple(_as_error(error.get(name, "additive")) for name in outputs)

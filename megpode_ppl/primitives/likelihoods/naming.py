"""From what is given as `error=` to one likelihood for each output."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..sites import ModelError
from .errors import (
    Additive,
    Combined,
    Likelihood,
    LogNormal,
    Proportional,
    StudentT,
    needs_function,
)
from .outcomes import Bernoulli, Event, NegativeBinomial, Poisson

ERRORS: dict[str, Any] = {
    "additive": Additive,
    "proportional": Proportional,
    "combined": Combined,
    "lognormal": LogNormal,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "event": Event,
}
Errors = str | Likelihood | Mapping[str, str | Likelihood] | Sequence[str | Likelihood]


def _as_error(error: str | Likelihood) -> Likelihood:
    if isinstance(error, Likelihood):
        return error
    if isinstance(error, type) and issubclass(error, Likelihood):
        raise ModelError(f"error= needs an instance, as in error=mp.{error.__name__}(...).")
    if callable(error):
        raise needs_function(error)
    key = str(error).lower().replace("-", "_").replace("log_n", "logn")
    if key not in ERRORS:
        raise ModelError(f"Unknown error model {error!r}; choose one of {', '.join(ERRORS)}.")
    return ERRORS[key]()


def per_output(error: Errors, outputs: tuple[str, ...]) -> tuple[Likelihood, ...]:
    """One error model for each output. A mapping leaves those that it omits additive."""
    if isinstance(error, str | Likelihood) or callable(error):
        return (_as_error(error),) * len(outputs)
    if not isinstance(error, Mapping):
        if len(error) != len(outputs):
            raise ModelError(f"Give one error model for each of {', '.join(outputs)}.")
        return tuple(map(_as_error, error))
    for name in error:
        if name not in outputs:
            raise ModelError(f"error= names {name!r}, but the outputs are {', '.join(outputs)}.")
    return tuple(_as_error(error.get(name, "additive")) for name in outputs)

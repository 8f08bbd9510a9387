"""How outputs are measured: what `observe` takes as `error=`."""

from .errors import Additive, Combined, Likelihood, LogNormal, Proportional, StudentT
from .naming import ERRORS, Errors, per_output
from .outcomes import Bernoulli, Binomial, Event, LogLikelihood, NegativeBinomial, Ordinal, Poisson

__all__ = [
    "ERRORS",
    "Additive",
    "Bernoulli",
    "Binomial",
    "Combined",
    "Errors",
    "Event",
    "Likelihood",
    "LogLikelihood",
    "LogNormal",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Proportional",
    "StudentT",
    "per_output",
]

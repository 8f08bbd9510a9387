"""The laws of measurements, as fitting, MCMC, prediction and the checks all use them."""

from .errors import Expansion, Noise, Scatter, Tails, expand, log_density, tails_of
from .law import Arguments, Law, Measured

__all__ = [
    "Arguments",
    "Expansion",
    "Law",
    "Measured",
    "Noise",
    "Scatter",
    "Tails",
    "expand",
    "log_density",
    "tails_of",
]

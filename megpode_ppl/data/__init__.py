"""Tables in, PopulationData out; bundled and simulated studies."""

from .examples.datasets import theophylline
from .examples.simulated import SimulatedStudy, simulate_study
from .options import add_read_options, read_options
from .population import DataError, PopulationData
from .reader import read_data
from .schedule import read_schedule
from .summary import counts, describe

__all__ = [
    "DataError",
    "PopulationData",
    "SimulatedStudy",
    "add_read_options",
    "counts",
    "describe",
    "read_data",
    "read_options",
    "read_schedule",
    "simulate_study",
    "theophylline",
]

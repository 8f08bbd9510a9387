"""Plots of a fit. Each draws on `ax`, or on a new figure, and returns a flat array of axes.

`ax` is one `Axes`, or as many as the plot has panels. Labels are drawn as they were written.
"""

from .checks import calibration, convergence, npde, ode_defect, predictions, residuals, vpc
from .effects import effects, forest
from .fields import departure, field
from .functions import learned_function
from .paths import subjects, variance_split
from .population import contrast, population

__all__ = [
    "calibration",
    "contrast",
    "convergence",
    "departure",
    "effects",
    "field",
    "forest",
    "learned_function",
    "npde",
    "ode_defect",
    "population",
    "predictions",
    "residuals",
    "subjects",
    "variance_split",
    "vpc",
]

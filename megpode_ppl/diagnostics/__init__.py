"""What a fit learned, where its uncertainty comes from, and whether to believe it."""

from ..analysis.effects import covariate_effects
from . import plots
from .checks import calibration, epsilon_shrinkage, npde, npde_tests, predictions, residuals
from .discovery.functions import learned_function
from .dynamics import deviation_bound, ode_defect
from .export import to_arviz
from .holdout import cross_validate
from .predictive import vpc
from .ratios import importance
from .reports.page import write_report
from .shrinkage import local_dof, shrinkage_factors
from .variance import variance_decomposition
from .variation import between_subject_variation, cross_subject_correlation

__all__ = [
    "between_subject_variation",
    "calibration",
    "covariate_effects",
    "cross_subject_correlation",
    "cross_validate",
    "deviation_bound",
    "epsilon_shrinkage",
    "importance",
    "learned_function",
    "local_dof",
    "npde",
    "npde_tests",
    "ode_defect",
    "plots",
    "predictions",
    "residuals",
    "shrinkage_factors",
    "to_arviz",
    "variance_decomposition",
    "vpc",
    "write_report",
]

"""Every name of `mp`."""

from .api import CoordinateAscent, covariate_search, fit, load
from .auto.default import DefaultModel
from .data import DataError, PopulationData, read_data, simulate_study, theophylline
from .design.study import covariate
from .diagnostics.reports.comparison import compare
from .diagnostics.validation import validate
from .fit import Fit
from .infer.engine.method import FitError
from .infer.mean_field.method import MeanField
from .nonmem.reader import read_nonmem
from .predict.prediction import FitWarning
from .primitives.compartments import compartments
from .primitives.covariates import Power
from .primitives.distribution import KalmanMarginal
from .primitives.effects import about, random_effect, random_effects
from .primitives.field import hierarchical_field
from .primitives.flat import Flat
from .primitives.gp.bases import Fourier, Hilbert, Inducing
from .primitives.gp.kernels import RBF, Custom, Matern, Periodic
from .primitives.gp.rate_laws import Linear, Polynomial, Saturating
from .primitives.learned.function import learned_function
from .primitives.likelihoods import (
    Additive,
    Bernoulli,
    Binomial,
    Combined,
    Event,
    Likelihood,
    LogLikelihood,
    LogNormal,
    NegativeBinomial,
    Ordinal,
    Poisson,
    Proportional,
    StudentT,
)
from .primitives.observe import observe
from .primitives.ode import ode
from .primitives.path import collocation, iwp_trajectory, matern_trajectory
from .primitives.routes import Route
from .primitives.sites import ModelError
from .primitives.states import State

__all__ = [  # noqa: RUF022
    "Additive", "Bernoulli", "Binomial", "Combined", "CoordinateAscent", "Custom", "DataError",
    "DefaultModel", "Event", "Fit", "FitError", "FitWarning", "Flat", "Fourier", "Hilbert",
    "Inducing", "KalmanMarginal",
    "Likelihood", "Linear",
    "LogLikelihood", "LogNormal", "Matern", "MeanField", "ModelError",
    "NegativeBinomial", "Ordinal", "Periodic", "Poisson", "Polynomial", "PopulationData", "Power",
    "Proportional", "RBF", "Route", "Saturating", "State", "StudentT", "about", "collocation",
    "compare", "compartments", "covariate", "covariate_search", "fit", "hierarchical_field",
    "iwp_trajectory", "learned_function", "load", "matern_trajectory", "observe", "ode",
    "random_effect", "random_effects", "read_data", "read_nonmem",
    "simulate_study", "theophylline", "validate",
]  # fmt: skip

"""Mixed-effect ODEs with Gaussian-process vector fields, for NumPyro.

Names load on first use, so that reading a table never imports JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "data": "DataError PopulationData read_data simulate_study theophylline",
    "primitives.bases": "Fourier Hilbert Inducing",
    "primitives.compartments": "compartments",
    "primitives.default": "DefaultModel",
    "primitives.distribution": "KalmanMarginal",
    "primitives.effects": "random_effect random_effects",
    "primitives.errors": "Additive Combined LogNormal Proportional StudentT",
    "primitives.field": "hierarchical_field",
    "primitives.kernels": "Custom Matern Periodic RBF",
    "primitives.observe": "observe",
    "primitives.path": "Route collocation iwp_trajectory matern_trajectory",
    "primitives.rate_laws": "Linear Polynomial Saturating",
    "primitives.sites": "ModelError",
    "primitives.states": "State",
    "primitives.study": "covariate",
    "infer.ascent": "CoordinateAscent",
    "infer.mean_field": "MeanField",
    "infer.methods": "FitError",
    "results.fit": "Fit",
    "results.prediction": "FitWarning",
    "results.storage": "load",
    "diagnostics.validation": "validate",
    "api": "fit",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "diagnostics":
        return import_module(".diagnostics", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

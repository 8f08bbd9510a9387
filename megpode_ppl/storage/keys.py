"""Every key of a saved fit. A key never changes, whatever becomes of the name that it stands for.

Each entry is the record that the keys fill, with a key in the place of each array.
"""

from typing import Any

import numpyro.distributions as dist

from ..auto.backbones import PoolModel, TrendModel
from ..auto.default import DefaultModel
from ..data.population import Doses, Inputs, Observations, Occasions
from ..design.scaling import Scaling, Spread
from ..infer.engine.posterior import Population
from ..infer.engine.problem import Gaussian, Linearisation
from ..infer.integrals.classes import Classes
from ..infer.joint.uncertainty import Uncertainty
from ..infer.mean_field.regression import Moments
from ..infer.mean_field.smoothing import Start
from ..infer.nuts.posterior import Draw
from ..model.program import Point
from ..numerics.gp.orthogonal import Directions
from ..primitives import covariates, likelihoods
from ..primitives.gp import bases, kernels, rate_laws
from .identity import Probes


def _keys(kind: Any, prefix: str, names: str, *nested: Any) -> Any:
    """The keys go to the record's fields in order, and then the `nested` records."""
    return kind(*(f"{prefix}.{name}" for name in names.split()), *nested)


def _spread(name: str) -> Spread:
    return _keys(Spread, f"frame.{name}", "mean sd low high anchors")


def tables(study: str) -> tuple[Observations, Doses, Inputs, Occasions]:
    """Of the study "data" or "basis"."""
    row = "subject occasion time order"
    return (
        _keys(Observations, f"{study}.observations", f"{row} output value lower upper"),
        _keys(Doses, f"{study}.doses", f"{row} route amount duration interval rate added"),
        _keys(Inputs, f"{study}.inputs", f"{row} value"),
        _keys(Occasions, f"{study}.occasions", "subject occasion time"),
    )


_SPREADS = map(_spread, ("outputs", "log_outputs", "inputs"))
SCALING = _keys(Scaling, "frame", "origin time_unit span onset dose_unit least", *_SPREADS)
LINEARISATION = Linearisation(
    _keys(Point, "reference.point", "hypers parameters shared"),
    *_keys(lambda *keys: keys, "reference", "local path"),
)
DIRECTIONS = _keys(Directions, "directions", "params tangents varying states time inputs slopes")
SHARED = _keys(Gaussian, "shared", "mean root")
LOCAL = _keys(Moments, "local", "mean root")
START = _keys(Start, "start", "mean root free")
CLASS_MODES = _keys(Classes, "classes", "probability local path")
DRAWS = Draw(
    _keys(Population, "draws.population", "hypers parameters shared"),
    *_keys(lambda *keys: keys, "draws", "local path"),
)
PROBES = _keys(Probes, "probe", "equations scales")
SUBJECT_PROBES, HYPER_ROOT, SETTINGS = "probe.subjects", "hyper_root", "settings"
HYPER_WIDTHS = "hyper_widths"
LOSSES, LOG_MARGINAL, BACKTEST = "losses", "log_marginal", "backtest"
# Before each key of an alternative, which has all that a fit has.
ALTERNATIVE = "rival{}."
MEAN_FIELD = ("shared_update", "iterations")
LOG_LIKELIHOOD, NEW_PRECISION = "log_likelihood", "new_precision"
_COMPONENTS = _keys(Gaussian, "components.shared", "mean root")
UNCERTAINTY: Any = Uncertainty._make((HYPER_ROOT, "components.hypers", _COMPONENTS, None))
_STATISTICS = "diverging energy n_steps acceptance_rate step_size"
_COLUMNS = (
    "subject occasion segment time order first closes action route amount duration interval at_end "
    "stretches added period turn source epoch given_time given_row input_row anchor target back "
    "cell"
)
# By the name in the code, which so far is the key's own.
STATISTICS = {name: f"statistics.{name}" for name in _STATISTICS.split()}
GRID = {name: f"nodes.{name}" for name in _COLUMNS.split()}

# The classes that a header may name. The public ones, ours and NumPyro's, keep their names.
_PUBLIC = (
    *(DefaultModel, bases.Inducing, bases.Fourier, bases.Hilbert),
    *(*likelihoods.ERRORS.values(), likelihoods.Binomial, likelihoods.Ordinal),
    *(covariates.Power, covariates.Slope),
    *(kernels.RBF, kernels.Matern, kernels.Periodic),
    *(rate_laws.Polynomial, rate_laws.Linear, rate_laws.Saturating),
)
PRIORS = (
    *(dist.LogNormal, dist.HalfNormal, dist.HalfCauchy, dist.Exponential),
    *(dist.Gamma, dist.InverseGamma, dist.Uniform, dist.LogUniform, dist.Normal),
)
CLASSES: dict[str, Any] = {
    "megpode.PoolModel": PoolModel,
    "megpode.TrendModel": TrendModel,
    "megpode.Sum": kernels.Sum,
    "megpode.Product": kernels.Product,
    **{f"megpode.{kind.__name__}": kind for kind in _PUBLIC},
    **{f"prior.{kind.__name__}": kind for kind in PRIORS},
}
FORMULATION = ("continued", "stationary", "floored", "precise")
CORRECTION = ("losses", "transfers", "pool")

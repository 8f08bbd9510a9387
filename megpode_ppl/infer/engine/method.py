"""What any method of fitting offers, and what it reports after each update."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...design.formulation import Formulation
from .posterior import Posterior
from .problem import Linearisation, Problem

Inner = TypeVar("Inner")


class Progress(NamedTuple, Generic[Inner]):
    """After an update. `log_marginal` is the evidence with hyperparameters at their best values.

    `inner` is what the method carries, and `residual` each value's whitened innovation, if known.
    A search has `stalled` if it has not converged, and no further update can help; one of its
    `warnings` says why.
    """

    problem: Problem
    inner: Inner
    linearisation: Linearisation
    loss: float
    log_marginal: float
    converged: bool = False
    warnings: tuple[str, ...] = ()
    residual: NDArray = np.zeros(0)
    log_likelihood: float = np.nan
    stalled: bool = False


class Method(Protocol):
    """Only a method that `has_evidence` can choose between models, and only a `scalable` one can be
    sharded or checkpointed."""

    name: str
    formulation: Formulation
    has_evidence: bool
    scalable: bool

    def init(self, problem: Problem) -> Progress: ...

    def update(self, progress: Progress) -> Progress: ...

    def posterior(self, progress: Progress) -> Posterior: ...


class FitError(RuntimeError):
    """No finite fit could be found. The message says what to try."""


def no_finite_fit() -> FitError:
    return FitError(
        "The model gave no finite likelihood at or near its starting values. Check that its "
        "functions are finite and differentiable at the priors' medians and wherever the states go "
        "(a log, a root or a division at zero is the usual cause), and that the priors are of the "
        "right size."
    )

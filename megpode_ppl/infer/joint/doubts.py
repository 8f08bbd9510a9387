"""Reasons not to trust the end of an ascent, in words."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..engine.problem import Problem, named
from . import rivals
from .objective import Evaluation
from .settings import SETTINGS

STALLED = (
    "The fit did not converge: no step raises its objective, yet the gradient is not small. A "
    "kink in the model (a lag, a threshold) or a subject with two equally good paths can do "
    "this. Try other starting values, or a smoother or simpler model."
)
COARSE = (
    "The fit did not converge: its objective still moves when the equations are solved more "
    "accurately. A jump in the rates, or paths that are very sensitive to the parameters, can do "
    "this. Raise steps=, or try a smoother or simpler model."
)


def _misfitting(problem: Problem, misfit: NDArray) -> NDArray:
    """Subjects whose misfit, a chi-square on their number of values, is out of all proportion."""
    count = np.bincount(problem.data.observations.subject, minlength=len(misfit))
    odds = special.chdtrc(np.maximum(count, 1), misfit)
    return (odds < SETTINGS.misfit_odds / problem.whole.num_subjects**0.5) & (misfit > 3 * count)


def doubts_about(problem: Problem, here: Evaluation) -> list[str]:
    doubts, misfitting = [], _misfitting(problem, here.misfit)
    if names := rivals.confounded(problem, here.root):
        doubts.append(
            f"The data cannot tell {', '.join(names[:-1])} and {names[-1]} apart: a change in one "
            "can be made up by the rest, so their priors decide their values. Fix one of them, or "
            "fit only the combination that matters."
        )
    if misfitting.any():
        doubts.append(
            f"The model fits subject {named(problem, misfitting)} far worse than the noise allows. "
            'Check those records, or try error="student_t".'
        )
    return doubts

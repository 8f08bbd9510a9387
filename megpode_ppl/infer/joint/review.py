"""At the end of an ascent: whether it must go on over nodes, and reasons not to trust it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...model.program import class_table
from ...numerics.likelihood import Scatter
from ..engine import linear
from ..engine.chunks import Chunk
from ..engine.problem import Problem, named
from ..engine.runtime import each
from ..integrals import quadrature
from ..integrals.classes import weighted
from . import other_optima, steps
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


def _empty_classes(problem: Problem, weights: NDArray) -> list[str]:
    layout, members = problem.program.layout, weights.reshape(-1, problem.classes).sum(0)
    return [
        f"The class {name} = {value} is empty: it holds {count:.2f} subjects in all, so the data "
        "say nothing of its own parameters. Fit fewer classes, or begin them further apart."
        for name, values in zip(layout.native.classes, class_table(layout).T, strict=True)
        for value, count in enumerate(np.bincount(values, members))
        if count < 0.5
    ]


def doubts_about(problem: Problem, here: Evaluation) -> list[str]:
    doubts, misfitting = [], _misfitting(problem, here.misfit) & (here.weights > 0.5)
    if names := other_optima.confounded(problem, here.root):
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
    return doubts + _empty_classes(problem, here.weights)


def _laplace_error(problem: Problem, here: Evaluation) -> float:
    """For the average subject."""

    def one(chunk: Chunk) -> NDArray:
        mode = linear.condense(problem, chunk, here.linearisation.of(chunk))
        error = quadrature.laplace_error(problem, chunk, mode, here.position.mean)
        return weighted(here.weights[chunk.subjects], np.abs(error)).sum()

    total = problem.communicator.sum_chunks(each(one, problem.chunks))
    return float(total) / problem.measured_subjects


def with_nodes(
    problem: Problem, iterate: steps.Iterate, asked: str
) -> tuple[Problem, steps.Iterate] | None:
    """The start of a further ascent, unless Laplace's method serves."""
    here, usual = iterate.here, quadrature.usual_rule(problem)
    if asked == "laplace" or usual is None:
        return None
    laws, seen = problem.program.layout.laws, problem.whole.observations
    plain = all(isinstance(law, Scatter) for law in laws)
    plain &= bool(np.mean(seen.lower < seen.upper) < SETTINGS.heavy_censoring)
    if asked == "auto" and not _laplace_error(problem, here) > SETTINGS.doubtful[plain]:
        return None
    problem = replace(problem, integration=usual if asked == "auto" else asked)
    onward = steps.begin(problem, here.position, here.subjects, iterate.slope.adjoint)
    if onward is None:
        return None
    least = SETTINGS.biased[plain]
    if problem.integration == "importance":
        least = min(SETTINGS.sampled_bias * len(onward.step), SETTINGS.as_good / 2)
    return None if asked == "auto" and onward.promise < least else (problem, onward)


def laplace_bias(problem: Problem, iterate: steps.Iterate) -> NDArray:
    """What Laplace's method misses of the gradient in the shared block, to first order.

    It takes a subject's posterior to be symmetric. Under a proportional error that moves a typical
    value by some of the square of that error, however many subjects there are.
    """
    here, none = iterate.here, np.zeros(len(iterate.slope.shared))
    on_axes = replace(problem, integration="axes")
    there = steps.begin(on_axes, here.position, here.subjects, iterate.slope.adjoint)
    missed = there.slope.shared - iterate.slope.shared if there else none
    radius = problem.parameters.trust_radius
    move = here.root[: len(radius)] @ (missed @ here.root)
    return missed if (np.abs(move) < SETTINGS.linear * radius).all() else none

"""Other optima of one model's parameters: a better one, or a second reading of the same data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..data.population import PopulationData
from ..infer.ascent import AscentResult
from ..infer.engine.method import FitError
from ..infer.engine.problem import Problem
from ..infer.engine.start import start_from
from ..infer.fitted import Fitted
from ..infer.joint import other_optima
from ..infer.joint.method import Joint
from ..infer.joint.settings import SETTINGS
from ..model.program import Point, split
from ..status import STATUS
from .candidates import Candidate

# It fits a model to some data, for at most so many updates.
Run = Callable[[Callable, Joint, PopulationData, int], AscentResult]


def _differing(one: Candidate, other: Candidate) -> np.ndarray:
    ours, theirs = (each.result.progress.inner.stage.here for each in (one, other))
    return other_optima.apart(ours.position.parameters, theirs.position.parameters, ours.root)


def _flipped(problem: Problem, point: Point, _: NDArray) -> Point | None:
    """Under their usual names, absorption and elimination with their rates exchanged."""
    names, values = other_optima.parameter_names(problem.program.layout), point.parameters.copy()
    if not {"ka", "CL", "V"} <= set(names):
        return None
    ka, clearance, volume = map(names.index, ("ka", "CL", "V"))
    values[[ka, volume]] = values[clearance] - values[[volume, ka]]
    return point._replace(hypers=problem.hypers.start, parameters=values)


def _widened(problem: Problem, point: Point, root: NDArray) -> Point | None:
    """A typical value can sink to where it does nothing, and its sd then has no slope to climb.

    Each such parameter begins again at its prior's median, with a wide sd between subjects.
    """
    layout, prior, hypers = problem.program.layout, problem.parameters, point.hypers.copy()
    names, sds = np.array(other_optima.parameter_names(layout), str), split(layout.hypers, hypers)
    sunk = np.linalg.norm(root[: len(names)], axis=1) > SETTINGS.vague * prior.spread
    sunk &= np.isin(np.char.add(names, ".sd"), list(sds))
    sunk &= np.abs(point.parameters - prior.centre) > prior.spread
    for name in names[sunk]:
        sds[f"{name}.sd"][...] += SETTINGS.hyper_radius
    parameters = np.where(sunk, prior.centre, point.parameters)
    return point._replace(hypers=hypers, parameters=parameters) if sunk.any() else None


def _scouted(problem: Problem, point: Point, root: NDArray) -> Point | None:
    if (parameters := other_optima.other_start(problem, point, root)) is None:
        return None
    return point._replace(hypers=problem.hypers.start, parameters=parameters)


def _other_optimum(
    run: Run, steps: int, best: Candidate, find: Callable
) -> tuple[Candidate, Candidate | None]:
    """The candidate or a clearly better optimum; and another, if the data cannot choose."""
    result, problem = best.result, best.result.progress.problem
    if not (result.converged or result.progress.stalled):
        return best, None
    STATUS.say("other starts")
    point, root = result.progress.linearisation.point, result.progress.inner.stage.here.root
    if (there := find(problem, point, root)) is None:
        return best, None
    needed = result.progress.log_marginal - 2 * SETTINGS.as_good
    method = Joint(start_from(problem.program.layout, there), needed=needed)
    try:
        other = Candidate(run(best.model, method, result.state.whole.data, steps), best.model)
    except FitError:
        return best, None
    lead = other.result.losses[-1] - result.losses[-1]
    if not other.result.converged or lead > SETTINGS.as_good:
        return best, None
    if lead < -SETTINGS.as_good or (lead < 0 and not result.converged):
        return other, None
    if not _differing(best, other).any():
        return best, None
    return (other, best) if lead < -SETTINGS.as_good / 2 else (best, other)


def settled(run: Run, steps: int, first: Candidate) -> Fitted:
    """The record of the best optimum, with any second reading as an alternative and a warning."""
    best = first
    for find in (_flipped, _widened, _scouted):
        best, other = _other_optimum(run, steps, best, find)
        if other is not None:
            break
    fit = best.record()
    if other is None:
        return fit
    layout, differ = best.result.progress.problem.program.layout, _differing(best, other)
    values = (
        np.concatenate([np.ravel(each.result.params[s.name]) for s in layout.parameters])[differ]
        for each in (other, best)
    )
    pairs = zip(np.array(other_optima.parameter_names(layout))[differ], *values, strict=False)
    listed = ", ".join(f"{name} = {new:.3g} in place of {old:.3g}" for name, new, old in pairs)
    lead = best.result.losses[-1] - other.result.losses[-1]
    text = (
        f"Another optimum fits as well (log posterior {lead:+.1f}), with {listed}. The intervals "
        "of those parameters span both. Two rates that can trade places, as absorption and "
        "elimination do, are the usual cause. If you know which is right, say so with a model of "
        "your own that has narrower priors."
    )
    alternative = float(special.expit(lead)), other.result.record
    return replace(fit, warnings=(*fit.warnings, text), alternatives=(alternative,))

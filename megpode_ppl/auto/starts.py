"""Several starts, for a study so sparse that paths could run between its samples in many ways."""

from collections.abc import Callable

import numpy as np

from ..infer.ascent import AscentResult
from ..infer.engine.method import FitError, Method
from ..infer.engine.problem import Problem
from ..infer.joint.method import Joint
from ..infer.joint.sweeps import Approach

_OTHERS = (
    Approach(cooling=0.8, learn_from=10),
    Approach(cooling=0.75, learn_from=1, first_moves=0.05),
    Approach(cooling=0.7, learn_from=2, boldness=0.6, first_moves=0.15),
    Approach(cooling=0.8, learn_from=6, boldness=0.4),
)
_TRIAL_UPDATES = 16
# A search that did not settle may have an inflated evidence.
_UNSETTLED = 10.0


def is_sparse(problem: Problem) -> bool:
    """Whether an unknown field typically moves a state by more than its sd between two samples."""
    seen = problem.whole.observations
    same_path = (np.diff(seen.subject) == 0) & (np.diff(seen.occasion) == 0)
    gaps = np.diff(seen.time)[same_path] / problem.study.scaling.time_unit
    layout = problem.program.layout
    several = layout.flexible and len(layout.states) > 1 and not problem.data.routes
    return bool(several and (gaps > 0).any() and np.median(gaps[gaps > 0]) > 0.8)


def best_of_starts(
    attempt: Callable[[Method, int], AscentResult], method: Method, steps: int, *, trial: bool
) -> AscentResult:
    """The usual search, and for a sparse study the best of it and some others.

    A `trial` is brief, and stays on the first grid.
    """
    if method != Joint():
        return attempt(method, steps)

    def search(approach: Approach, *, brief: bool) -> AscentResult:
        method = Joint(approach._replace(refinements=0) if trial else approach)
        return attempt(method, min(steps, _TRIAL_UPDATES) if brief else steps)

    results = [search(Approach(), brief=trial)]
    if is_sparse(results[0].progress.problem):
        for approach in _OTHERS:
            try:
                results.append(search(approach, brief=True))
            except FitError:
                continue
    return min(results, key=lambda result: result.losses[-1] + _UNSETTLED * (not result.converged))

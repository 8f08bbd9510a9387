"""The initial states that `mean_field` matches by moments, written into the model's own sites."""

import numpy as np
from jaxtyping import Array

from ...design.study import Study
from ...model.mapping import once
from ...model.program import Point, Program, per_entry
from ..engine.problem import Gaussian, Linearisation, Problem
from .regression import Moments
from .smoothing import Start


@once
def _start_map(program: Program, study: Study, point: Point) -> tuple[Array, Array, Array]:
    """A start with no effects, and what a unit shared and a unit local effect add to it."""

    def start(shared: float, local: float) -> Array:
        units = (
            unit + value
            for unit, value in zip(
                (program.still().shared, program.still().local), (shared, local), strict=True
            )
        )
        run = program.run(study, point.hypers, point.parameters, *units)
        return run.system.start(run.coefficients.params)

    return start(0, 0), start(1, 0) - start(0, 0), start(0, 1) - start(0, 0)


def declare_starts(
    problem: Problem,
    at: Linearisation,
    start: Start,
    fitted: tuple[Gaussian, Moments],
    population: bool,
) -> tuple[Linearisation, Gaussian, Moments] | None:
    """Copy the moment-matched initial states into the model's own sites, which draws go through."""
    layout, free = problem.program.layout, start.free > 0
    shared, local = (
        np.flatnonzero(per_entry(sites, lambda site: site.kind == "start"))
        for sites in (layout.shared, layout.local)
    )
    if not len(shared) == len(local) == free.sum() > 0:
        return None
    one = problem.single
    base, width, slope = (np.asarray(v)[free] for v in _start_map(problem.program, one, at.point))
    sd, hypers = np.linalg.norm(start.root, axis=1)[free], at.point.hypers.copy()
    mean, root = (part.copy() for part in fitted[0])
    if population:
        learned = per_entry(layout.hypers, lambda site: site.name.endswith(".start_sd"))
        if learned.any():
            hypers[learned] += np.log(sd / slope)
        shared += len(at.point.parameters)
        mean[shared] = (start.mean[free] - base) / width
        root[shared, shared] = sd / width / np.sqrt(problem.data.num_subjects)
    firsts = at.path[np.searchsorted(problem.grid["subject"], np.arange(len(at.local)))]
    own = Moments(*(part.copy() for part in fitted[1]))
    own.mean[:, local], own.root[:, local, local] = (firsts - start.mean)[:, free] / sd, 0.0
    return at.with_hypers(hypers), Gaussian(mean, root), own

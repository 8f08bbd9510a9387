"""What a table and a model may each allow, but leave ambiguous together."""

import numpy as np
from jaxtyping import Array

from ..design.grid import common_start
from ..design.study import Study
from ..model.mapping import once
from ..model.program import Program, size
from ..numerics.system import Context
from ..primitives.likelihoods.support import check_events
from ..primitives.sites import ModelError
from .engine.problem import Problem


@once
def _first_rates(program: Program, study: Study, hypers: Array, parameters: Array) -> Array:
    run = program.run(
        study, hypers, parameters, *(np.zeros(size(s)) for s in program.layout.effects)
    )
    start, inputs = run.system.start(run.coefficients.params), study.scaling.inputs.mean
    return run.system.drift(start, run.coefficients, Context(0 * study.scaling.span, inputs))


def _time_matters(problem: Problem) -> bool:
    """Not if the declared start is at rest, or if every output is a state with a learned start."""
    layout, one = problem.program.layout, problem.single
    learned = {name for name, free in zip(layout.states, layout.learned_start, strict=True) if free}
    if not layout.grid_options.known_start or learned >= set(problem.data.outputs):
        return False
    rates = _first_rates(problem.program, one, problem.hypers.start, problem.parameters.start)
    return layout.flexible or not np.abs(rates).max() < 1e-9


def _check_start(problem: Problem) -> None:
    """A declared start must hold at one time that the model's author meant."""
    data, options = problem.data, problem.program.layout.grid_options
    start = common_start(problem.study.scaling, options)
    if options.start is None:
        if start > 0 and start not in data.doses.time and _time_matters(problem):
            raise ModelError(
                f"The model declares an initial state, and the first record is at time {start:g}, "
                "long after 0. Say when that state holds, by giving the trajectory start_time=0 or "
                f"start_time={start:g}."
            )
    elif (first := float(problem.study.scaling.origin)) < start and _time_matters(problem):
        raise ModelError(
            f"The declared initial state holds at start_time={start:g}, but the table has a record "
            f"at time {first:g}. Leave out the earlier rows, or declare the state at that time."
        )


def check_records(problem: Problem) -> None:
    layout = problem.program.layout
    start = common_start(problem.study.scaling, layout.grid_options)
    check_events(layout.laws, problem.data, start)


def check_study(problem: Problem) -> None:
    """For a study that is about to be fitted. One that was saved is opened as it is."""
    _check_start(problem)
    check_records(problem)


def of_one_subject(problem: Problem) -> list[str]:
    """A warning if one subject is to tell its own effects from a population that is learned too."""
    layout = problem.program.layout
    scales = [site for site in layout.hypers if not site.name.startswith(f"{layout.observed}.")]
    if problem.data.num_subjects > 1 or not layout.local:
        return []
    text = (
        "With one subject, the population and the subject cannot be told apart: the fit is "
        "of one field, and says nothing of how others would differ."
    )
    return [text] * bool(layout.parameters or layout.shared or scales)

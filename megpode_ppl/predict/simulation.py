"""Whole new subjects, each with its own effects, start and noise."""

from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..data.cohort import Cohort, Covariates
from ..data.names import listing
from ..data.population import DataError, Doses
from ..data.schedule import Schedule
from ..infer.engine.draws import BLOCK
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from ..infer.joint.posterior import JointPosterior
from .individual import received
from .plans import at_times
from .prediction import doubted
from .projection import Projected, carry_out, gather, prepare
from .stand_ins import cohort_of, doses_for, extrapolations, stand_ins, used_covariates

_TEMPLATES = 32
MOST_SIMULATED = 50_000_000


class Simulation(NamedTuple):
    """Each subject of the `design` yields a new one for each draw; or if `listed`, just one."""

    design: Any
    random: Random
    labels: tuple[str, ...]
    templates: NDArray
    doses: Doses | None
    listed: bool
    doubts: list[str]

    def kept(self, subject: NDArray, drawn: Any) -> Any:
        """Of arrays by (row, draw), whose rows belong to these subjects of the design."""
        if not self.listed:
            return drawn
        own = np.arange(len(subject)), subject % self.random.count
        return jax.tree.map(lambda part: part[own][:, None], drawn)

    def by_subject(self, values: NDArray) -> NDArray:
        """From what was kept, by (subject of the design, draw)."""
        return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])[: len(self.labels)]

    def described(self, result: xr.Dataset) -> xr.Dataset:
        """With each subject's label, template, covariates and parameters."""
        data, count = self.design.problem.data, len(self.labels)
        values = received(self.design, self.random, "new", self.kept)
        table = np.array([self.by_subject(each) for each in values.values()]).reshape(-1, count)
        result = result.assign(
            template=("subject", np.resize(self.templates, count)),
            parameters=(("subject", "parameter"), table.T),
        ).assign_coords(subject=list(self.labels), parameter=np.array(list(values), str))
        free = (name for name in data.attributes if name not in {*result.variables, *result.dims})
        return result.assign_coords(
            {name: ("subject", np.resize(data.attributes[name], count)) for name in free}
        )


def _borrowed(problem: Problem, cohort: Cohort) -> list[str]:
    """A table that lacks a covariate and has a column that the study does not may be misspelt."""
    described = problem.study.description
    known = {*described.inputs, *(each.name for each in (*described.columns, *described.groups))}
    strange = [name for name in cohort.values if name not in known]
    lacking = [name for name in used_covariates(problem) if name not in cohort.values and strange]
    text = (
        f"The covariates lack {listing(lacking)}, which each subject takes from its template. "
        f"The study has no {listing(strange)}."
    )
    return [text] * bool(lacking)


def new_subjects(
    posterior: Posterior,
    count: int | None,
    times: int,
    seed: int,
    doses: Schedule | None,
    covariates: Covariates | None,
) -> Simulation:
    problem = posterior.problem
    cohort, fitted = cohort_of(problem, covariates, doses), problem.data.num_subjects
    if cohort.rows and count not in (None, cohort.rows):
        raise DataError(f"The covariates have {cohort.rows:,} rows, but subjects= is {count}.")
    count = cohort.rows or (fitted if count is None else count)
    if not 0 < count * times <= MOST_SIMULATED:
        raise DataError(
            f"Cannot simulate {count:,} subjects at {times:,} times: ask for at least one "
            f"subject, and at most {MOST_SIMULATED:,} values."
        )
    labels = cohort.labels or tuple(f"sim{n + 1}" for n in range(count))
    order = Random(seed, 1).stream("templates").permutation(np.argsort(problem.data.subjects))
    if cohort.rows:
        # Each value of a kernel's hyperparameters would cost a block of draws for every subject.
        held = isinstance(posterior, JointPosterior) and problem.program.layout.flexible
        rows, draws = np.resize(order, count), BLOCK
        source = posterior.at_best if held else posterior
        design = stand_ins(source, rows, cohort.values, labels=labels)
    else:
        rows = order[: min(count, max(_TEMPLATES, count // 8))]
        design, draws = stand_ins(posterior, rows, cohort.values), -(-count // len(rows))
    schedule = doses_for(design.problem, doses, imagined=not cohort.labels)
    if cohort.rows and schedule is not None:
        for row in np.setdiff1d(np.arange(count), schedule.subject)[:1]:
            raise DataError(
                f"The schedule has no row for subject {labels[row]!r}. For no drug, give amt 0."
            )
    templates = np.array(problem.data.subjects)[rows]
    doubts = extrapolations(problem, cohort.values) + _borrowed(problem, cohort)
    random = Random(seed, draws, paired=False)
    return Simulation(design, random, labels, templates, schedule, bool(cohort.rows), doubts)


def measure(drawn: Projected, problem: Problem, times: int, rng: np.random.Generator) -> NDArray:
    """New values at so many times of each subject. An event, once it has happened, stays so."""
    values = []
    for index, law in enumerate(problem.program.layout.laws):
        arguments = drawn.arguments(index)
        if law.kind == "event":
            luck = rng.random(arguments[0][::times].shape).repeat(times, 0)
            values.append(1.0 * (luck > arguments[0]))
        else:
            values.append(law.measure(arguments, rng))
    return np.stack(values, -1)


def simulate(new: Simulation, times: NDArray) -> xr.Dataset:
    problem = new.design.problem
    targets = at_times(problem.data, times, 1)

    def summarise(index: NDArray, drawn: Projected) -> tuple[NDArray, Projected]:
        return index, new.kept(targets.subject[index], drawn)

    drawn = gather(carry_out(prepare(new.design, targets, "new", new.doses), new.random, summarise))

    def by_subject(values: NDArray) -> NDArray:
        return new.by_subject(values.reshape(-1, len(times), *values.shape[1:]).swapaxes(1, 2))

    dims, failed = ("subject", "time", "output"), by_subject(drawn.failed)
    measured = measure(drawn, problem, len(times), new.random.stream("noise"))
    result = xr.Dataset(
        {
            "path": (dims, by_subject(np.nan_to_num(drawn.outputs))),
            "measured": (dims, by_subject(measured)),
            "diverged": (dims[:2], failed),
        },
        {"time": times, "output": list(problem.data.outputs)},
    )
    blown = f"{failed.any(1).sum()} simulated subjects blew up; `diverged` says where."
    return doubted(new.described(result), new.doubts + [blown] * bool(failed.any()))

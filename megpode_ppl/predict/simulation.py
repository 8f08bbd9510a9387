"""Whole new subjects, each with its own effects, start and noise."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..data.cohort import Cohort, Covariates
from ..data.population import DataError, Doses
from ..data.schedule import Schedule, is_per
from ..design.study import own_name
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from ..infer.joint.posterior import JointPosterior
from ..numerics.likelihood.events import Hazard
from .covariates import extrapolations, shareable
from .individual import received
from .plans import at_times
from .prediction import doubted
from .projection import Projected, carry_out, gather, prepare
from .stand_ins import cohort_of, new_doses, stand_ins

_TEMPLATES = 32
MOST_SIMULATED = 50_000_000

# The draws of the population over which a cohort is spread.
_POPULATIONS = 16


class Simulation(NamedTuple):
    """Each subject of the `design` yields a new one for each draw, or only for its `own_draw`.

    The result gives the `columns` of each.
    """

    design: Any
    random: Random
    labels: tuple[str, ...]
    templates: NDArray
    doses: Doses | None
    own_draw: NDArray | None
    columns: list[str]
    doubts: list[str]

    def kept(self, subject: NDArray, drawn: Any) -> Any:
        """Of arrays by (row, draw), whose rows belong to these subjects of the design."""
        if self.own_draw is None:
            return drawn
        own = np.arange(len(subject)), self.own_draw[subject]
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
        free = (name for name in self.columns if name not in {*result.variables, *result.dims})
        return result.assign_coords(
            {name: ("subject", np.resize(data.attributes[name], count)) for name in free}
        )


def _own_draws(problem: Problem, cohort: Cohort, count: int) -> NDArray | None:
    """Subjects of one group must be in one draw, to have one value of its effect."""
    named = [g.name for g in problem.study.description.groups if g.name in cohort.values]
    if not named:
        return np.arange(count) % _POPULATIONS if cohort.rows else None
    codes = [np.unique(np.resize(cohort.values[n], count), return_inverse=True)[1] for n in named]
    # With several grouping columns, groups that have a subject in common are in one draw too.
    firsts = np.concatenate([np.unique(own, return_index=True)[1][own] for own in codes])
    links = (np.ones(len(firsts)), (np.resize(np.arange(count), len(firsts)), firsts))
    return (
        connected_components(coo_array(links, shape=(count, count)), directed=False)[1]
        % _POPULATIONS
    )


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
    own_draw, recorded = _own_draws(problem, cohort, count), doses is None
    if own_draw is not None:
        # Each value of a kernel's hyperparameters would cost a block of draws for every subject.
        held = isinstance(posterior, JointPosterior) and problem.program.layout.flexible
        rows, draws = np.resize(order, count), _POPULATIONS
        source = posterior.at_best if held else posterior
        design = stand_ins(source, rows, cohort.values, labels=labels, dosed=recorded)
    else:
        rows = order[: min(count, max(_TEMPLATES, count // 8))]
        design = stand_ins(posterior, rows, cohort.values, dosed=recorded)
        draws = -(-count // len(rows))
    schedule = new_doses(problem, design.problem, doses, by_id=bool(cohort.labels))
    if cohort.rows and schedule is not None:
        for row in np.setdiff1d(np.arange(count), schedule.subject)[:1]:
            raise DataError(
                f"The schedule has no row for subject {labels[row]!r}. For no drug, give amt 0."
            )
    templates = np.array(problem.data.subjects)[rows]
    doubts, random = extrapolations(problem, cohort.values), Random(seed, draws, paired=False)
    per = own_name(is_per(doses) or "", design.problem.data.attributes)
    columns = list(dict.fromkeys([*shareable(problem), *cohort.values, *filter(None, [per])]))
    return Simulation(design, random, labels, templates, schedule, own_draw, columns, doubts)


def measure(drawn: Projected, problem: Problem, times: int, rng: np.random.Generator) -> NDArray:
    """New values at so many times of each subject. An event, once it has happened, stays so.

    One that can recur is 1 if it has happened since the time before.
    """
    values = []
    for index, law in enumerate(problem.program.layout.laws):
        arguments = drawn.arguments(index)
        if isinstance(law, Hazard) and law.repeated:
            follows = np.arange(len(arguments[0])) % times > 0
            values.append(law.measure(replace(law, entry=None).since(arguments, follows), rng))
        elif law.kind == "event":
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

"""Joint posterior draws, carried to the targets by solving each draw's own dynamics."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from ..data.population import DataError, Doses, PopulationData
from ..design.padding import bounds, padded_schedule, slots
from ..design.study import describe_events
from ..infer.engine.chunks import Chunk
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from ..infer.engine.runtime import each
from ..infer.engine.values import Noiseless
from ..model.mapping import per_draw
from ..model.program import Program, Run, split
from ..model.staging import models_unchanged
from ..numerics import flow
from ..numerics.likelihood import Arguments
from ..numerics.schedule import Schedule
from ..numerics.system import Context, Noise
from ..status import STATUS
from .plans import Plans, Targets, make_plans, nodes_through, reschedule

Summary = TypeVar("Summary")
Who = Literal["fitted", "new", "typical"]
MOST_FORECAST_NODES = 20_000
# Steps times draws, over the subjects of one chunk.
MOST_DRAWN_STEPS = 50_000_000


class Projected(NamedTuple):
    """Draws at the targets, in the data's units. `outputs` are expected values.

    `noise` holds the other arguments of each output's law. If doses can move, `time` holds each
    target's standardised time, which differs by draw for one that is a dose's own node.
    """

    outputs: Float[NDArray, "target draw output"]
    states: Float[NDArray, "target draw state"]
    standard: Float[NDArray, "target draw state"]
    failed: Bool[NDArray, "target draw"]
    noise: tuple[tuple[Float[NDArray, "target draw"], ...], ...]
    time: Float[NDArray, "target draw"] | None = None

    def arguments(self, output: int) -> Arguments:
        return (_finite(self.outputs[..., output]), *map(_finite, self.noise[output]))


def _finite(values: NDArray) -> NDArray:
    return np.clip(np.nan_to_num(values), -1e100, 1e100)


class _Asked(NamedTuple):
    schedule: Schedule
    plan: flow.Plan
    segment: Int[Array, "target"]
    context: Context
    slot: Int[Array, "target"]


class _Shocks(NamedTuple):
    """Unit noise between the nodes of a fitted path, and in the steps beyond it."""

    bridge: Array | None
    steps: Array | None


@per_draw("sdn", "sdn", "sn", _Asked("sn", "st", "sr", "sr", "sr"), _Shocks("sdr", "sdt"))  # type: ignore[arg-type]
def _project(
    _: Program,
    run: Run,
    path: Array | None,
    steps: Array | None,
    gain: Array | None,
    asked: _Asked,
    shocks: _Shocks,
) -> Projected:
    system, coefficients, beyond = run.system, run.coefficients, asked.slot >= 0
    state, failed = jnp.zeros((len(beyond), system.size)), jnp.zeros_like(beyond)
    path = jnp.zeros((1, system.size)) if path is None else path
    if steps is not None and gain is not None:
        guide = flow.Guide(path, flow.Steering(steps, gain))
        followed = flow.follow(system, coefficients, asked.schedule, guide)
        path, failed = followed.path, failed | followed.failed.any()
    if shocks.bridge is not None:
        where: tuple = (asked.schedule, path, asked.segment, asked.context.time, shocks.bridge)
        state = flow.interpolate(system, coefficients, *where)
    kicks = jnp.zeros((1, 2, system.size)) if shocks.steps is None else shocks.steps
    solved = flow.roll_out(system, coefficients, asked.plan, path, kicks)
    state = jnp.where(beyond[:, None], solved.path[asked.slot], state)
    failed |= beyond & solved.failed[asked.slot]
    context, time = asked.context, None
    if system.delayed:
        nodes = asked.plan.schedule
        acts = system.forcing(nodes, coefficients.params).time[asked.slot]
        time = jnp.where(beyond & (nodes.route[asked.slot] >= 0), acts, context.time)
        context = context._replace(time=time)
    outputs = system.outputs(state, coefficients.params, context)
    noise = []
    for index, error in enumerate(system.noises):
        if isinstance(error, Noise):
            noise.append(tuple(jnp.reshape(part, 1) for part in error.numbers))
            continue
        where = (state, coefficients, context)
        mean, *rest = jax.vmap(partial(system.arguments, index), (0, None, 0))(*where)
        outputs, noise = outputs.at[:, index].set(mean), [*noise, tuple(rest)]
    failed |= ~jnp.isfinite(outputs).all(-1)
    natural = run.space.natural(state)
    return Projected(outputs, natural, state, failed, tuple(noise), time)  # type: ignore[arg-type]


def unit_effects(posterior: Posterior, chunk: Chunk, random: Random, who: Who) -> NDArray:
    if who == "fitted":
        return posterior.effects(chunk, random)
    source, sd = random if who == "new" else Noiseless(random.count), posterior.local_sd
    units = sd * source.each("new", sd.shape, posterior.problem, chunk)
    sites = split(posterior.problem.program.layout.local, units)
    for column, labels in getattr(posterior, "new_groups", {}).items():
        for name in (name for name in sites if name.endswith(f".{column}_unseen")):
            # Subjects of one new group share its effect, which is uncertain even for a typical one.
            for row, label in enumerate(labels[chunk.subjects]):
                if label:
                    sites[name][row] = random.normal(name, (1,), label)
    return units


class Job(NamedTuple):
    """A prediction, planned. `data` holds the doses that it follows."""

    posterior: Posterior
    who: Who
    data: PopulationData
    targets: Targets
    plans: Plans


class _Edges(NamedTuple):
    """Where each subject's rows begin."""

    nodes: NDArray
    targets: NDArray


def _ask(
    job: Job, edges: _Edges, chunk: Chunk, sizes: tuple[int, int]
) -> tuple[_Asked, NDArray, NDArray]:
    """A chunk's padded arrays, and the target in each of its slots with whether it is real."""
    plans = job.plans
    place = slots(edges.nodes, chunk.subjects, sizes[0])
    own = plans.nodes[place.rows]
    schedule = padded_schedule(plans.nodes, place, job.data)
    plan = flow.Plan(schedule, np.where(place.real, own["anchor"], -1), own["back"].copy())
    index, real = slots(edges.targets, chunk.subjects, sizes[1])
    row = plans.row[index] - edges.nodes[chunk.subjects, None]
    inputs = np.vstack([job.data.inputs.value, np.zeros(len(job.data.input_names))])
    context = Context(
        plans.time[index], inputs[plans.input_row[index]], job.targets.occasion[index].astype(int)
    )
    slot = np.where(real & (plans.row[index] >= 0), row, -1)
    return (
        _Asked(chunk.record.schedule, plan, plans.segment[index], context, slot),
        index,
        real,
    )


def _check_size(job: Job, edges: _Edges, draws: int) -> None:
    steps, targets = np.diff(edges.nodes).max(), np.diff(edges.targets).max()
    problem = job.posterior.problem
    step = problem.study.scaling.span / problem.program.layout.grid_options.steps
    if (reach := max(steps, -job.plans.nodes["back"].min() / step)) > MOST_FORECAST_NODES:
        raise DataError(
            f"This prediction needs {reach:,.0f} steps, and the limit is {MOST_FORECAST_NODES:,}. "
            "Ask for fewer doses or a nearer time, and check the unit of time."
        )
    if max(steps, targets) * draws * min(job.data.num_subjects, 16) > MOST_DRAWN_STEPS:
        raise DataError(
            f"{draws:,} draws of {max(steps, targets):,} steps for each subject would not fit in "
            f"memory: the limit is {MOST_DRAWN_STEPS:,} for 16 subjects. Ask for fewer draws, or "
            "fewer times at once."
        )


def _determined(problem: Problem) -> bool:
    """Whether a draw's effects fix its whole path, which is then solved afresh from its start."""
    nodes = np.bincount(problem.grid["subject"]).max()
    return not (problem.has_noise or nodes > MOST_FORECAST_NODES // 8)


@models_unchanged()
def prepare(
    posterior: Posterior, targets: Targets, who: Who, doses: Doses | None, resmooth: bool = True
) -> Job:
    data = posterior.problem.data
    free = np.full(data.num_subjects, _determined(posterior.problem) or who != "fitted")
    if doses is not None:
        data, rewritten = reschedule(data, doses, targets)
        free |= rewritten
    elif who == "fitted" and resmooth:
        posterior = posterior.reaching(partial(_longer_grid, posterior, targets))
    return Job(posterior, who, data, targets, make_plans(posterior.problem, data, targets, free))


def project(
    posterior: Posterior,
    targets: Targets,
    random: Random,
    summarise: Callable[[Projected], Summary],
    *,
    who: Who = "fitted",
    doses: Doses | None = None,
    local: NDArray | None = None,
    resmooth: bool = True,
) -> list[tuple[NDArray, Summary]]:
    """Summaries of the draws, a chunk at a time, each with the indices of its targets.

    "new" subjects have the design of the fitted ones and effects of their own. A "typical" one has
    no diffusion, and no effects but `local`.
    """
    job = prepare(posterior, targets, who, doses, resmooth)
    return carry_out(job, random, lambda index, drawn: (index, summarise(drawn)), local)


@STATUS.waiting("predicting")
@models_unchanged()
def carry_out(
    job: Job,
    random: Random,
    summarise: Callable[[NDArray, Projected], Summary],
    local: NDArray | None = None,
) -> list[Summary]:
    """`summarise` gets all the targets of a few subjects: their indices, and the draws there."""
    posterior, who, data, targets, plans = job
    problem, determined = posterior.problem, _determined(posterior.problem)
    firsts = np.searchsorted(targets.subject, np.arange(data.num_subjects + 1))
    edges = _Edges(bounds(plans.nodes, data.num_subjects), firsts)
    _check_size(job, edges, random.count)
    on_path = who == "fitted" and not determined
    bridges = bool((plans.row < 0).any())
    kicks = bool((plans.row >= 0).any() and not determined)
    population, states = posterior.population(random), len(problem.program.layout.states)
    description = describe_events(problem.study.description, data)
    noisy = Noiseless(random.count) if who == "typical" else random

    def one(chunk: Chunk) -> Summary:
        steps, count = (np.diff(each)[chunk.subjects].clip(1) for each in edges)
        sizes, lengths = (steps.max(), count.max()), chunk.lengths | {"t": steps, "r": count}
        asked, index, real = _ask(job, edges, chunk, sizes)
        study = replace(chunk.study, description=description)
        if on_path:
            units, *paths = posterior.individuals(chunk, random)
        else:
            units, paths = unit_effects(posterior, chunk, random, who), [None] * 3
        shocks = _Shocks(
            noisy.each("bridge", (sizes[1], states), problem, chunk) if bridges else None,  # type: ignore[arg-type]
            noisy.each("onward", (sizes[0], 2, states), problem, chunk) if kicks else None,  # type: ignore[arg-type]
        )
        given = (units if local is None else units + local, *paths, asked, shocks)
        drawn = _project(problem.program, study, population, *given, lengths=lengths)
        subject, slot = np.nonzero(real)
        drawn = jax.tree.map(lambda part: part[subject, :, slot % part.shape[2]], drawn)
        STATUS.count(next(done), len(wanted))
        return summarise(index[real], drawn)

    wanted = [chunk for chunk in problem.chunks if np.diff(firsts)[chunk.subjects].any()]
    done = itertools.count(1)
    return each(one, wanted)


def gather(parts: list[tuple[NDArray, Any]]) -> Any:
    """Join the chunks' summaries, each a tree of arrays by target, in the targets' order."""
    order = np.argsort(np.concatenate([index for index, _ in parts]))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *(part for _, part in parts))


def _longer_grid(posterior: Posterior, targets: Targets) -> tuple[NDArray, NDArray]:
    problem = posterior.problem
    nodes, scaling = nodes_through(problem, problem.data, targets), problem.study.scaling
    time = scaling.origin + scaling.time_unit * nodes["time"]
    along = Targets(nodes["subject"], nodes["occasion"], time, np.abs(nodes["order"]))
    drawn = project(posterior, along, Noiseless(), lambda p: p.standard[:, 0], resmooth=False)
    return nodes, np.clip(gather(drawn), -1e2, 1e2)

"""Joint posterior draws, carried to the targets by solving each draw's own dynamics."""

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
from ..design.padding import bounds, padded_schedule, size_class, slots
from ..design.study import Study, describe_events
from ..infer.engine.chunks import Chunk
from ..infer.engine.draws import in_blocks, over_draws
from ..infer.engine.executables.staging import models_unchanged
from ..infer.engine.posterior import Individuals, Population, Posterior, Random
from ..infer.engine.problem import Problem
from ..infer.engine.program import Program, Run, split
from ..infer.engine.runtime import each
from ..infer.engine.signature import signed
from ..infer.engine.values import Noiseless
from ..numerics import flow
from ..numerics.likelihood import Arguments
from ..numerics.schedule import Schedule
from ..numerics.system import Context, Noise
from .plans import Plans, Targets, make_plans, nodes_through, reschedule

Summary = TypeVar("Summary")
Who = Literal["fitted", "new", "typical"]
MOST_FORECAST_NODES = 20_000
# Steps times draws, over the subjects of one chunk.
MOST_DRAWN_STEPS = 50_000_000
# In a small study, it costs less to pad to so many steps and targets than to compile for each size.
_ROOMY, _SMALL_STUDY = (96, 64), 128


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
    bridge: Array
    steps: Array


@signed()
def _project(
    program: Program,
    within: Array | None,
    study: Study,
    population: Population,
    own: Individuals,
    asked: _Asked,
    shocks: _Shocks,
) -> Projected:
    """`within` says whether any target lies on the fitted path, and is None if none ever could."""

    def one(
        run: Run, path: Array, steps: Array | None, gain: Array, asked: _Asked, shocks: _Shocks
    ) -> Projected:
        system, coefficients, beyond = run.system, run.coefficients, asked.slot >= 0
        state, failed = jnp.zeros_like(shocks.bridge), jnp.zeros_like(beyond)
        if steps is not None:
            steering = flow.Steering(steps, gain)
            path, escaped = flow.follow(system, coefficients, asked.schedule, path, steering)
            failed |= escaped.any()
        if within is not None:
            where: tuple = (asked.schedule, path, asked.segment, asked.context.time, shocks.bridge)
            between = partial(flow.interpolate, system, coefficients, *where)
            state = jax.lax.cond(within, between, lambda: jnp.zeros_like(shocks.bridge))
        solved = flow.roll_out(system, coefficients, asked.plan, path, shocks.steps)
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
                noise.append(tuple(jnp.reshape(part, 1) for part in error[:3]))
                continue
            where = (state, coefficients, context)
            mean, *rest = jax.vmap(partial(system.arguments, index), (0, None, 0))(*where)
            outputs, noise = outputs.at[:, index].set(mean), [*noise, tuple(rest)]
        failed |= ~jnp.isfinite(outputs).all(-1)
        natural = run.law.path.space.natural(state)
        return Projected(outputs, natural, state, failed, tuple(noise), time)

    return over_draws(program, one, study, population, *own[:3], [own.gain], [asked], shocks)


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


def _padded(values: NDArray, size: int) -> NDArray:
    """Along the axis that follows the draws."""
    padded = np.zeros((*values.shape[:2], size, *values.shape[3:]))
    padded[:, :, : values.shape[2]] = values
    return padded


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
    real = real & (np.arange(len(real)) < chunk.count)[:, None]
    row = plans.row[index] - edges.nodes[chunk.subjects, None]
    inputs = np.vstack([job.data.inputs.value, np.zeros(len(job.data.input_names))])
    context = Context(
        plans.time[index], inputs[plans.input_row[index]], job.targets.occasion[index].astype(int)
    )
    slot = np.where(real & (plans.row[index] >= 0), row, -1)
    return (
        _Asked(chunk.batch.record.schedule, plan, plans.segment[index], context, slot),
        index,
        real,
    )


def _sizes(job: Job, edges: _Edges, draws: int) -> tuple[int, int]:
    """The most steps and targets of any subject, if they are within limits."""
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
    return steps, targets


def _determined(problem: Problem) -> bool:
    """Whether a draw's effects fix its whole path, which is then solved afresh from its start."""
    layout, nodes = problem.program.layout, np.bincount(problem.grid["subject"]).max()
    restarts = any(layout.learned_start) and problem.data.occasions.occasion.any()
    return not (layout.noisy or restarts or nodes > MOST_FORECAST_NODES // 8)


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
    steps, count = _sizes(job, edges, random.count)
    least = _ROOMY if data.num_subjects <= _SMALL_STUDY else (0, 0)
    sizes = (size_class(max(steps, least[0])), size_class(max(count, least[1])))
    on_path = who == "fitted" and not determined
    bridges = count * bool((plans.row < 0).any())
    within = np.array(bridges > 0) if on_path or bridges else None
    kicks = steps * bool((plans.row >= 0).any() and not determined)
    population, states = posterior.population(random), len(problem.program.layout.states)
    description = describe_events(problem.study.description, data)
    noisy = Noiseless(random.count) if who == "typical" else random

    def one(chunk: Chunk) -> Summary:
        asked, index, real = _ask(job, edges, chunk, sizes)
        study = replace(chunk.batch.study, description=description)
        if on_path:
            own = posterior.individuals(chunk, random)
        else:
            units = unit_effects(posterior, chunk, random, who)
            own = Individuals(units, np.zeros((*units.shape[:2], 1, states)))
        own = own if local is None else own._replace(local=own.local + local)

        def solve(population: Population, part: Individuals, bridge: NDArray, kick: NDArray) -> Any:
            shocks = _Shocks(
                _padded(bridge, sizes[1]), _padded(kick, 1 if determined else sizes[0])
            )
            where = (study, population, part._replace(gain=own.gain), asked, shocks)
            drawn = _project(problem.program, within, *where)
            return jax.tree.map(lambda part: np.asarray(part)[:, :, :count], drawn)

        shocks = (
            noisy.each("bridge", (bridges, states), problem, chunk),
            noisy.each("onward", (kicks, 2, states), problem, chunk),
        )
        drawn = in_blocks(problem.program, solve, population, own._replace(gain=None), *shocks)
        subject, slot = np.nonzero(real)
        drawn = jax.tree.map(lambda part: part[subject, :, slot % part.shape[2]], drawn)
        return summarise(index[real], drawn)

    wanted = [chunk for chunk in problem.chunks if np.diff(firsts)[chunk.members].any()]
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

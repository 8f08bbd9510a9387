"""Whether a model is the one that was fitted. A saved fit holds no code, so this goes by results.

Priors on hyperparameters and parameters are not compared: their work is already in the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..design.padding import bounds
from ..design.study import Study
from ..infer.engine.chunks import by_subject
from ..infer.engine.problem import Linearisation, Problem
from ..infer.engine.values import fingerprint
from ..model.mapping import once, per_subject
from ..model.program import Layout, Move, Point, Program, Run, size
from ..numerics.likelihood import Law, Measured, Scatter
from ..numerics.likelihood.events import Hazard
from ..numerics.likelihood.law import Stage
from ..numerics.system import Context, Outcome

# These allow for other machines and other versions of JAX.
_CLOSE, _FLOOR = 1e-4, 1e-6


class Probes(NamedTuple):
    """What the model gives for the first subject: its equations' values, and its sds."""

    equations: NDArray
    scales: NDArray


def _named(law: Law) -> str:
    if isinstance(law, Scatter):
        return f"log {bool(law.log)}, df {float(law.df):g}"
    delayed = ""
    if isinstance(law, Hazard):
        delayed = ", delayed" * law.delayed + ", interval" * law.interval
    return f"{law.kind} from {law.support.low:g} to {law.support.high}{delayed}"


def outline(layout: Layout) -> dict[str, list]:
    """What the model declares, as it reads back from JSON."""
    return {
        "sites": [[f"{site.name} {list(site.shape)}" for site in sites] for sites in layout.sites],
        "states": list(layout.states),
        "errors": [_named(law) for law in (*layout.laws, *layout.endpoints)],
    }


def _likelihoods(run: Run, study: Study) -> list[Array]:
    """The log likelihood of a typical value, under each law that is more than its scales."""
    system, scaling, found = run.system, study.scaling, []
    where = (
        jnp.full(system.size, 0.5),
        run.coefficients,
        Context(scaling.span, scaling.inputs.high),
    )
    for index, noise in enumerate(system.noises):
        if isinstance(noise, Outcome):
            value = scaling.outputs.high[index]
            found.append((noise.law, value, system.arguments(index, *where)))
    found += [(each.law, *each.given(run.coefficients.params)) for each in system.endpoints]
    rows = (
        law.expand(given, Measured(value, value, value, jnp.array(True)), Stage())
        for law, value, given in found
    )
    return [each.constant - each.target @ each.target / 2 for each in rows]


@once
def _scales(program: Program, study: Study, point: Point, local: Array) -> Array:
    """What unit effects come to, the measurement errors, and the noise of the path."""
    units = (jnp.ones(size(sites)) for sites in (program.layout.shared, program.layout.local))
    centred = program.centred(study, point, local, Move(0 * point.parameters, *units, 1.0))  # type: ignore[call-arg]
    run = program.at(study, point, local)
    system, errors = run.system, [sd for noise in run.system.noises for sd in noise.scales]
    errors += _likelihoods(run, study)
    parts = (centred.shared, centred.local, *errors, system.diffusion, system.slack)
    return jnp.concatenate([jnp.ravel(part) for part in parts if part is not None])


def probe(problem: Problem, at: Linearisation) -> Probes:
    first = problem.single
    scales = _scales(problem.program, first, at.point, at.local[0])
    return Probes(fingerprint(problem, at), np.asarray(scales))


@per_subject("", "s", "s")
def _equations(program: Program, study: Study, point: Point, local: Array, states: Array) -> Array:
    scaling, routes = study.scaling, jnp.arange(len(study.description.routes))
    inputs = jnp.stack([scaling.inputs.low, scaling.inputs.mean, scaling.inputs.high])
    contexts = Context(scaling.span * jnp.array([0.0, 0.5, 1.0]), inputs)
    run = program.at(study, point, local)
    system, own = run.system, run.coefficients

    def values(x: Array, context: Context) -> tuple:
        outputs = system.output(x, own.params, context) / scaling.outputs.sd
        dose = system.dosing and system.dosing(routes, own.params, context)
        doses = (dose.effect, dose.lag, dose.duration, dose.rate) if dose else ()
        return system.drift(x, own, context), outputs, *doses

    parts = (system.start(own.params), *jax.vmap(values)(states, contexts))
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def probe_subjects(problem: Problem, at: Linearisation) -> NDArray:
    """Each subject's start; and its field, outputs and dosing at a low, middle and high point."""
    edges = bounds(problem.grid, problem.data.num_subjects)[:-1]
    low, high = (extreme.reduceat(at.path, edges) for extreme in (np.minimum, np.maximum))
    states = np.stack([low + share * (high - low) for share in (0.1, 0.5, 0.9)], 1)
    parts = [
        _equations(problem.program, c.study, at.point, at.local[c.subjects], states[c.subjects])
        for c in problem.chunks
    ]
    return by_subject(problem.chunks, parts, problem.data.num_subjects)


def subject_difference(problem: Problem, at: Linearisation, then: NDArray | None) -> str | None:
    """A file of format 1 has no such probes, and is recognised by its first subject alone."""
    if then is None:
        return None
    now = probe_subjects(problem, at)
    if now.shape != then.shape:
        raise ValueError("probe.subjects does not agree with the rest")
    for row in np.flatnonzero(~np.isclose(now, then, _CLOSE, _FLOOR, equal_nan=True).all(1)):
        return f"its equations give other values for subject {problem.data.subjects[row]!r}"
    return None


def outline_difference(now: dict[str, list], then: dict[str, list]) -> str | None:
    if now["sites"] != then["sites"]:
        ours, theirs = ({site for sites in each["sites"] for site in sites} for each in (now, then))
        return f"its sites differ ({', '.join(sorted(ours ^ theirs)) or 'in order'})"
    return next((f"its {name} differ" for name in now if now[name] != then[name]), None)


def probe_difference(now: Probes, then: Probes) -> str | None:
    def same(ours: NDArray, theirs: NDArray, floor: float) -> bool:
        return ours.shape == theirs.shape and np.allclose(
            ours, theirs, _CLOSE, floor, equal_nan=True
        )

    if not same(now.equations, then.equations, _FLOOR):
        return "its equations give other values"
    if not same(now.scales, then.scales, 1e-9 * np.abs(now.scales).max(initial=0).clip(max=1)):
        return "a fixed sd, amplitude or noise has another value"
    return None

"""A model as a value: traced once, for one subject, into functions that hold all that it computes.

Inference and results replay these, so a later edit to a global cannot reach a fit. The model's own
function runs again only for a refit, its prior, or records of a kind that the study did not have,
and then only if it still records the same.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..design.study import Study
from ..native.function import TRACING
from ..numerics.likelihood import Law, Measured
from ..numerics.likelihood.wrapped import Wrapped
from ..numerics.system import Context, Outcome, System
from ..primitives.path import Path
from ..primitives.sites import NOTE, Effect
from ..primitives.states import Space
from .functions import Function, digest
from .program import Edition, Execution, Layout, Learned, Program, Run, size
from .readings import NATURAL, arguments_at, named_values, received
from .staging import remembered


def _in_context(function: Function, *arguments: Any) -> Any:
    *rest, context = arguments
    return function(*rest, context._replace(occasion=0) if context.occasion is None else context)


def _for_each_dose(function: Function, routes: Array, params: Array, context: Context) -> Any:
    time, inputs, occasion = context
    time, occasion = (
        jnp.broadcast_to(x, routes.shape) for x in (time, 0 if occasion is None else occasion)
    )
    inputs = jnp.broadcast_to(inputs, (*routes.shape, inputs.shape[-1]))
    return jax.vmap(function, (0, None, 0))(routes, params, Context(time, inputs, occasion))


def _code_of(law: Law, arguments: Any) -> Function | None:
    """A user's distribution has code that its repr does not show, and the digest must."""
    if not isinstance(law, Wrapped):
        return None

    def used(value: Array) -> tuple:
        given = arguments()
        mass = law.log_mass(given, Measured(value, -value, 2 * value, value > 0))
        return mass, law.mean_of(given), law.variance_of(given)

    return Function.of(used, np.zeros(()))


def _as_tree(layout: Layout, run: Execution) -> tuple[Run, list]:
    """With dicts for its system and space, and with what only the digest needs."""
    system, path, own = run.law.system, run.law.path, run.coefficients
    x, params, number = np.zeros(system.size), np.zeros(own.params.shape), np.zeros(())
    context = Context(number, np.zeros(len(path.study.description.inputs)), np.zeros((), int))

    def kept(function: Callable | None, *examples: Any) -> Any:
        return function and Partial(_in_context, Function.of(function, *examples, context))

    def one_dose(route: Array, params: Array, context: Context) -> Any:
        assert system.dosing is not None
        route, context = jax.tree.map(lambda part: part[None], (route, context))
        return jax.tree.map(lambda part: part[0], system.dosing(route, params, context))

    def outcome(noise: Outcome) -> Outcome:
        output: Any = (number, number) if noise.law.kind == "event" else number
        output = (number, x) if noise.of_states else output
        return noise._replace(arguments=kept(noise.arguments, output, params))

    parts = {each.name: getattr(system, each.name) for each in fields(system)}
    parts |= {name: kept(parts[name], x, params) for name in ("mean", "output", "declared")}
    parts |= {
        "terms": tuple(term._replace(features=kept(term.features, x)) for term in system.terms),
        "basis": kept(system.basis, x),
        "start": Function.of(system.start, params),
        "dosing": system.dosing
        and Partial(_for_each_dose, Function.of(one_dose, context.occasion, params, context)),
        "noises": tuple(outcome(n) if isinstance(n, Outcome) else n for n in system.noises),
        "endpoints": tuple(
            e._replace(given=Function.of(e.given, params)) for e in system.endpoints
        ),
    }
    notes = {name: site.get("infer", {}).get(NOTE) for name, site in run.trace.items()}
    effects = {name: note for name, note in notes.items() if isinstance(note, Effect)}
    functions = {
        each.name: Learned(
            Function.of(partial(each.at, weights=each.weights[0]), np.zeros(len(each.labels))),
            kept(partial(arguments_at, path, each), x),
        )
        for note in effects.values()
        if (each := note.function)
    }
    # A state's declared values have done their work, and may be traced.
    states = [
        replace(
            s,
            initial=None if s.initial is None else 0,
            scale=None,
            knee=None if s.knee is None else 0,
        )
        for s in path.space.states
    ]
    laws = [
        _code_of(noise.law, partial(system.arguments, k, x, own, context))
        for k, noise in enumerate(system.noises)
    ]
    laws += [_code_of(e.law, lambda e=e: e.given(own.params)[1]) for e in system.endpoints]
    return Run(
        system=parts,  # type: ignore[arg-type]
        coefficients=own,
        space=vars(path.space) | {"states": tuple(states)},  # type: ignore[arg-type]
        centred={name: note.value for name, note in effects.items()},
        log_prior=run.log_prior(),
        of_parameters=run.log_prior(layout.parameters),
        values=named_values(layout, run),
        received=received(path),
        endpoints=[run.trace[name]["value"][0] for name in layout.native.endpoints],
        functions=functions,
        dosed=tuple(route.state for route in path.routes),
    ), laws


class _Watched(dict):
    def __init__(self, columns: dict) -> None:
        super().__init__(columns)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


class _Recording(NamedTuple):
    """`arrays` gives the leaves of a `Run` that are arrays, and `plain` has the others."""

    arrays: Function
    structure: Any
    plain: dict[int, Any]
    path: Path
    columns: frozenset[str]
    shapes: dict[str, tuple[int, ...]]

    @property
    def digest(self) -> str:
        plain = [
            replace(x, structure=None) if isinstance(x, Wrapped) else x for x in self.plain.values()
        ]
        return digest(self.arrays.digest, self.structure, plain, self.path.grid_options)

    def replay(self, study: Study, *values: Array) -> Run:
        arrays = iter(self.arrays(study, *values))
        leaves = (
            self.plain[k] if k in self.plain else next(arrays)
            for k in range(self.structure.num_leaves)
        )
        run = self.structure.unflatten(leaves)[0]
        return run._replace(system=System(**run.system), space=Space(**run.space), study=study)


def _record(program: Program, study: Study) -> _Recording:
    layout = program.layout
    seen: list[Any] = []

    def arrays(study: Study, *values: Array) -> list:
        *sites, common, own = values
        watched = _Watched(study.subjects.columns)
        study = replace(study, subjects=study.subjects._replace(columns=watched))
        run = program.execute(study, *sites, common=common, own=own)
        leaves, structure = jax.tree.flatten(tree := _as_tree(layout, run))
        plain = {k: x for k, x in enumerate(leaves) if not isinstance(x, jax.Array | np.ndarray)}
        shapes = {name: jnp.shape(value) for name, value in tree[0].values.items()}
        seen.extend([structure, plain, run.law.path, frozenset(watched.read), shapes])
        return [leaf for k, leaf in enumerate(leaves) if k not in plain]

    sizes = [*map(size, layout.sites), *(size(each, centred=True) for each in layout.effects)]
    study = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), jnp.result_type(leaf)), study)
    return _Recording(Function.of(arrays, study, *map(np.zeros, sizes)), *seen)


def _form(study: Study) -> Hashable:
    leaves, structure = jax.tree.flatten(study)
    return structure, tuple(map(np.shape, leaves))


def _personal(program: Program, study: Study, shapes: dict) -> frozenset[str]:
    def values(study: Study) -> dict:
        zeros = (np.zeros(size(sites)) for sites in program.layout.sites)
        return named_values(program.layout, program.execute(study, *zeros))

    two = jax.eval_shape(values, study.take(np.zeros(2, int)))
    names = [name for name, shape in shapes.items() if shape != two[name].shape]
    return frozenset([*names, *(name.removesuffix(NATURAL) for name in names)])


def recorded(program: Program, study: Study) -> Program:
    one = study.take(np.zeros(1, int))

    def record() -> tuple[_Recording, str]:
        with jax.enable_x64(True):
            return (found := _record(program, one)), found.digest

    def current() -> str | None:
        # It ran before, so whatever it raises now comes of a change.
        with suppress(Exception):
            return remembered((program, _form(one)), record)[1]
        return None

    def replay(study: Study, *values: Array) -> Run:
        with TRACING:
            if (form := _form(study)) not in known:
                found.unchanged()
                known[form] = _record(program, study)
        return known[form].replay(study, *values)

    first, key = remembered((program, _form(one)), record)
    known, personal = {_form(one): first}, _personal(program, one, first.shapes)
    edition = Edition(key, current, replay, first.path, first.columns, personal)
    return (found := program._replace(edition=edition))

"""A user's function of the state and named parameters, split into code and numbers."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, find_top_trace, jaxpr_as_fun
from jax.typing import ArrayLike
from jaxtyping import Array

from ..design.study import Study
from ..native.degree import affine_entries
from ..numerics.system import Context
from .sites import ModelError


class Parameters(dict):
    """A model function's `p`: the parameters, inputs and time `t`, read as p.k or p["k"]."""

    def __missing__(self, name: str) -> Array:
        raise ModelError(
            f"The function uses the parameter {name!r}, but was given only {', '.join(self)}. "
            "Add it to params=."
        )

    def __getattribute__(self, name: str) -> Any:
        # A parameter called `pop` or `clear` must win over the method of that name.
        return self[name] if name in self else super().__getattribute__(name)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


class _Inputs(Parameters):
    """The `p` of a function that is given no parameters."""

    def __missing__(self, name: str) -> Array:
        raise ModelError(
            f"The function uses p.{name}, but p holds only {', '.join(self)}. Name that column in "
            "read_data(inputs=); use a parameter or a covariate as a variable of the model."
        )


class _NoSuchState(ModelError, AttributeError):
    """Libraries ask an array for attributes that it may lack."""


@partial(jax.tree_util.register_dataclass, data_fields=["_array"], meta_fields=["_names"])
@dataclass(frozen=True, eq=False)
class NamedStates:
    """A model function's `x`: an array, whose entries are also x.central and x["central"]."""

    _array: Array
    _names: tuple[str, ...]
    __array_ufunc__ = None

    def __jax_array__(self) -> Array:
        return self._array

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, str) and key not in self._names:
            raise _NoSuchState(f"{key!r} is no state. The states are {', '.join(self._names)}.")
        return self._array[self._names.index(key) if isinstance(key, str) else key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        # A state called `T` or `size` must win over the array's attribute of that name.
        own = name not in self._names and hasattr(self._array, name)
        return getattr(self._array, name) if own else self[name]


def _forward(name: str) -> None:
    setattr(NamedStates, name, lambda self, *other: getattr(self._array, name)(*other))


for _each in "add sub mul truediv floordiv mod pow matmul".split():  # noqa: SIM905
    _forward(f"__{_each}__")
    _forward(f"__r{_each}__")
for _each in "neg pos abs lt le gt ge eq ne len iter".split():  # noqa: SIM905
    _forward(f"__{_each}__")


def by_name(function: Callable, x: Array, names: Sequence[str]) -> Any:
    """`function(x)`. Loops and `jax.lax` take only true arrays, so those get one."""
    try:
        return function(NamedStates(x, tuple(names)))
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        try:
            return function(x)
        except AttributeError:
            raise error from None


class Offered(dict):
    """Parameters of which a function is bound only to those that it reads."""


class Bound(NamedTuple):
    """`apply(x, own, context)`, where `own` is one subject's slice of `values`.

    `arguments` takes the same, and gives by name what each learned function is then called with.
    `linear` marks the results that are affine in the state, and do not depend on time.
    """

    apply: Callable[[Any, Any, Context], Array]
    values: Any
    arguments: Callable[[Any, Any, Context], dict[str, Array]] = lambda *_: {}
    linear: Callable[[], Any] = lambda: False


class Calls:
    """The learned functions that one trace of a user's function met, and their arguments.

    Where none may be called, `given` is None.
    """

    def __init__(self, given: dict[str, tuple] | None) -> None:
        self.given, self.trace = given, find_top_trace(())
        self.functions: dict[str, Any] = {}
        self.arguments: dict[str, list[Array]] = {}

    def call(self, function: Any, arguments: Array) -> tuple:
        """Its weights and fixed arrays: the subject's own, once they are `given`."""
        if self.given is None:
            raise ModelError(
                f"{function.name!r} cannot be called for each dose. Call it on a covariate, and "
                "give the Route that value for each subject."
            )
        if find_top_trace(()) is not self.trace:
            raise ModelError(
                f"{function.name!r} cannot be called under jit, vmap, cond or scan. Call it "
                "directly: it takes arrays, and jnp.where can choose between its results."
            )
        self.functions[function.name] = function
        self.arguments.setdefault(function.name, []).append(arguments)
        return self.given.get(function.name) or (function.weights[0], function.fixed)


TRACED: ContextVar[Calls | None] = ContextVar("traced", default=None)


@contextmanager
def _noting(given: dict[str, tuple] | None) -> Iterator[Calls]:
    token = TRACED.set(calls := Calls(given))
    try:
        yield calls
    finally:
        TRACED.reset(token)


def per_subject(name: str, value: ArrayLike, study: Study) -> Array:
    if callable(value):
        raise ModelError(f'{name} is a function. Give the value itself, such as p["baseline"].')
    value = jnp.asarray(value, dtype=float)
    if value.shape not in ((), (study.num_subjects,)):
        raise ModelError(
            f"{name} has shape {value.shape}. Give one number, or one per subject made from "
            "random_effect and covariate."
            + " One that differs by occasion must come through params= or a Route."
            * (value.ndim == 2)
        )
    return jnp.broadcast_to(value, (study.num_subjects,))


def per_occasion(name: str, value: ArrayLike, study: Study) -> Array:
    """As `per_subject`, for a value that may also come by (occasion, subject)."""
    if jnp.shape(value) == (study.description.occasions, study.num_subjects):
        return jnp.asarray(value, dtype=float).T
    return per_subject(name, value, study)


def at_occasion(own: Array, study: Study, context: Context) -> Array:
    """What holds now, of one subject's slice of the result of `per_occasion`."""
    if not own.ndim:
        return own
    if (periods := study.description.periods) is None:
        return own[0 if context.occasion is None else context.occasion]
    label = context.inputs[study.description.inputs.index(periods[0])]
    return own[jnp.argmin(jnp.abs(label - jnp.array(periods[1])))]


def _hoisted(traced: ClosedJaxpr, subjects: int) -> dict[int, Array]:
    """The sampled values among a function's constants, with a copy for each subject."""
    return {
        index: jnp.broadcast_to(value, (subjects, *value.shape))
        for index, value in enumerate(traced.consts)
        if isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)
    }


def bind(
    function: Callable[[Array, Parameters], Array],
    params: Mapping[str, ArrayLike] | None,
    study: Study,
    states: Sequence[str],
) -> Bound:
    """Sampled values that `function` closes over count as parameters too, so none is missed."""
    named = {
        key: per_occasion(f"The parameter {key!r}", v, study) for key, v in (params or {}).items()
    }

    learned: dict[str, Any] = {}

    def call(own: dict, time: Array, inputs: Array, weights: dict, x: Any) -> tuple:
        given = dict(zip(study.description.inputs, inputs, strict=True))
        with _noting(weights) as calls:
            result = function(x, Parameters({"t": time} | given | own))
        learned.update(calls.functions)
        return result, {name: jnp.concatenate(x) for name, x in calls.arguments.items()}

    def trace(weights: dict) -> ClosedJaxpr:
        zero, inputs = jnp.zeros(()), jnp.zeros(len(study.description.inputs))
        examples = (jnp.zeros(len(states)), dict.fromkeys(named, zero), zero, inputs, weights)
        return jax.make_jaxpr(lambda x, *rest: by_name(partial(call, *rest), x, states))(*examples)

    traced = trace({})
    if isinstance(params, Offered):
        read = {id(a) for e in traced.eqns for a in e.invars} | set(map(id, traced.jaxpr.outvars))
        inputs = zip(sorted(named), traced.jaxpr.invars[1:], strict=False)
        named = {key: named[key] for key, variable in inputs if id(variable) in read}
        traced = trace({})
    if learned:  # only now are they known, and can be given a subject's own weights
        traced = trace({name: (each.weights[0], each.fixed) for name, each in learned.items()})
    hoisted = _hoisted(traced, study.num_subjects)

    def results(x: Array, own: tuple[dict, dict, dict], context: Context) -> list[Array]:
        consts = [own[1].get(index, value) for index, value in enumerate(traced.consts)]
        time = study.scaling.origin + context.time * study.scaling.time_unit
        weights = {name: (own[2][name], each.fixed) for name, each in learned.items()}
        now = {key: at_occasion(value, study, context) for key, value in own[0].items()}
        arguments = jax.tree.leaves((x, now, time, context.inputs, weights))
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, consts))(*arguments)

    degrees = [1, *[0] * len(named), math.inf, *[0] * (len(traced.in_avals) - len(named) - 2)]
    return Bound(
        lambda *where: results(*where)[0],
        (named, hoisted, {name: each.weights for name, each in learned.items()}),
        lambda *where: dict(zip(sorted(learned), results(*where)[1:], strict=True)),
        partial(affine_entries, traced, degrees),
    )


def _by_subject(what: str, jaxpr: Jaxpr, subjects: int) -> list[int]:
    """The constants whose first axis becomes that of the result, which runs over the subjects."""

    def along(atom: Any) -> bool:
        return isinstance(atom, Var) and atom.aval.shape[:1] == (subjects,)

    reached = set(filter(along, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if reached.intersection(equation.outvars):
            sources = list(filter(along, equation.invars))
            if not sources and any(atom.aval.size > 1 for atom in equation.invars):
                raise ModelError(f"{what} must use per-subject values with the subjects first.")
            reached.update(sources)
    return [index for index, constant in enumerate(jaxpr.constvars) if constant in reached]


def bind_number(what: str, function: Callable[[Parameters], ArrayLike], study: Study) -> Bound:
    """As `bind`, for a number that depends on `p` alone, and may close over one per subject."""
    names, subjects = study.description.inputs, study.num_subjects

    def call(time: Array, inputs: Array) -> Array:
        given = _Inputs({"t": time} | dict(zip(names, inputs, strict=True)))
        with _noting(None):
            value = jnp.asarray(function(given), dtype=float)
        per_subject(what, value, study)
        return value

    traced = jax.make_jaxpr(call)(jnp.zeros(()), jnp.zeros(len(names)))
    personal = _by_subject(what, traced.jaxpr, subjects)
    values = _hoisted(traced, subjects) | {
        i: jnp.asarray(traced.consts[i], float) for i in personal
    }

    def apply(_: None, own: dict, context: Context) -> Array:
        consts = [
            jnp.broadcast_to(own[index], value.shape).astype(value.dtype) if index in own else value
            for index, value in enumerate(traced.consts)
        ]
        time = study.scaling.origin + context.time * study.scaling.time_unit
        return jnp.ravel(jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, consts))(time, context.inputs)[0])[
            0
        ]

    return Bound(apply, values)


def as_vector(result: Any, names: tuple[str, ...], what: str) -> Array:
    """A function's result, given as a sequence or by name, with one number for each name."""
    if isinstance(result, Mapping):
        if set(names) - set(result):
            raise ModelError(f"{what} gives {', '.join(result)}, but needs {', '.join(names)}.")
        result = [result[name] for name in names]
    if isinstance(result, list | tuple) and len({jnp.shape(each) for each in result}) > 1:
        raise ModelError(f"{what} must give single numbers. Pass per-subject values in params=.")
    vector = jnp.atleast_1d(jnp.asarray(result, dtype=float))
    if vector.shape != (len(names),):
        raise ModelError(
            f"{what} gives shape {vector.shape}, but needs one number for each of "
            f"{', '.join(names)}. Pass per-subject values in params=."
        )
    return vector

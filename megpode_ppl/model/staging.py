"""Tracing a function once, and handing on only the part of the trace that matters.

A model declares much that a given program never reads, and a program runs the model several times.
A tape would drop the excess, but only after each derivative and batching had paid for it.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, DropVar, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from ..garbage import seldom_collected
from ..native.function import TRACING

Found = TypeVar("Found")


class _Memory:
    """What was learned by tracing lasts only while no code of the user's can run in between."""

    def __init__(self) -> None:
        self.lock, self.depth = TRACING, 0
        self.known: dict[Hashable, Any] = {}


_MEMORY = _Memory()


@contextmanager
def models_unchanged() -> Iterator[None]:
    """Within this, what is `remembered` is found once. Also a decorator."""
    with _MEMORY.lock:
        _MEMORY.depth += 1
    try:
        with seldom_collected():
            yield
    finally:
        with _MEMORY.lock:
            _MEMORY.depth -= 1
            if not _MEMORY.depth:
                _MEMORY.known.clear()


def remembered(key: Hashable, find: Callable[[], Found]) -> Found:
    with models_unchanged(), _MEMORY.lock:
        if key not in _MEMORY.known:
            _MEMORY.known[key] = find()
        return _MEMORY.known[key]


def _identity(equation: JaxprEqn) -> Hashable:
    """Equal for two equations only if either can stand for the other."""
    inputs = tuple(
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
        for atom in equation.invars
    )
    results = tuple((each.aval, isinstance(each, DropVar)) for each in equation.outvars)
    identity = (equation.primitive, tuple(equation.params.items()), inputs, results)
    try:
        hash(identity)
    except TypeError:
        return object()
    return object() if equation.effects else identity


def _without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    """An equation that repeats an earlier one gives way to it."""
    first: dict[Hashable, JaxprEqn] = {}
    standing: dict[Hashable, Any] = {}

    def renamed(atoms: Any) -> list:
        return [atom if isinstance(atom, Literal) else standing.get(atom, atom) for atom in atoms]

    for given in jaxpr.eqns:
        equation = given.replace(invars=renamed(given.invars))
        earlier = first.setdefault(_identity(equation), equation)
        standing.update(zip(equation.outvars, earlier.outvars, strict=True))
    return jaxpr.replace(eqns=list(first.values()), outvars=renamed(jaxpr.outvars))


def _without_unread(jaxpr: Jaxpr) -> Jaxpr:
    read, kept = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not read.isdisjoint(equation.outvars):
            kept.append(equation)
            read.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return jaxpr.replace(eqns=kept[::-1])


def lean(jaxpr: Jaxpr) -> Jaxpr:
    return _without_unread(_without_repeats(jaxpr))


def _traced(function: Callable, args: tuple) -> Callable:
    closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
    replay = jaxpr_as_fun(ClosedJaxpr(lean(closed.jaxpr), closed.consts))
    structure = jax.tree.structure(results)
    return lambda *args: structure.unflatten(replay(*jax.tree.leaves(args)))


def pruned(function: Callable) -> Callable:
    """The same function of arrays, which does nothing twice and nothing in vain."""
    return lambda *args: _traced(function, args)(*args)


def staged(function: Callable) -> Callable:
    """As `pruned`, and traced once for each first argument and each shape of the rest."""

    @wraps(function)
    def call(fixed: Hashable, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        key = (function, fixed, structure, tuple(map(jax.typeof, leaves)))
        return remembered(key, lambda: _traced(partial(function, fixed), args))(*args)

    return call

"""A function as a value: its jaxpr, and the arrays that it closed over."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from ..native.graph import as_length
from .staging import lean


def _contents(value: Any) -> Any:
    """Of a jaxpr or one of its parameters, with every constant in full."""
    if isinstance(value, tuple | list):
        return list(map(_contents, value))
    if not isinstance(value, ClosedJaxpr | Jaxpr):
        return (type(value).__name__, getattr(value, "params", None)) if callable(value) else value
    jaxpr, numbers = getattr(value, "jaxpr", value), {}  # type: ignore[var-annotated]

    def constant(array: Any) -> bytes:
        if isinstance(array, jax.core.Tracer):  # newer versions of JAX keep these in the jaxpr
            return b""
        keyed = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(array) if keyed else array).tobytes()

    def named(atoms: Any) -> list:
        return [
            constant(a.val) if isinstance(a, Literal) else numbers.setdefault(a, len(numbers))
            for a in atoms
        ]

    given = (
        named(jaxpr.constvars),
        named(jaxpr.invars),
        *map(constant, getattr(value, "consts", ())),
    )
    steps = [
        (e.primitive.name, named(e.invars), named(e.outvars), _contents(list(e.params.values())))
        for e in jaxpr.eqns
    ]
    return given, steps, named(jaxpr.outvars)


def _holds_a_length(closed: Any) -> bool:
    """Whether one of its numbers happens to be what stands for a long axis in a tape's trace."""
    jaxpr = getattr(closed, "jaxpr", closed)
    atoms = (*jaxpr.outvars, *(atom for e in jaxpr.eqns for atom in e.invars))
    values = (*(a.val for a in atoms if isinstance(a, Literal)), *getattr(closed, "consts", ()))
    plain = (x for x in values if not isinstance(x, jax.core.Tracer) and np.size(x) == 1)
    numbers = (
        np.asarray(x).item() for x in plain if jnp.issubdtype(jnp.result_type(x), jnp.number)
    )
    inner = (each for e in jaxpr.eqns for each in jaxprs_in_params(e.params))
    return any(as_length(x.real) for x in numbers) or any(map(_holds_a_length, inner))


def digest(*parts: Any) -> str:
    """Equal in any process for jaxprs that compute the same, and for plain values."""
    text = re.sub(r" at 0x\w+", "", repr(_contents(parts)))
    return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class _Code:
    jaxpr: Jaxpr
    results: Any
    taped: bool

    def __repr__(self) -> str:
        return digest(self.jaxpr, self.results)


@jax.tree_util.register_pytree_node_class
class Function:
    """It takes arguments like those it was traced with. As a tree, its leaves are its arrays."""

    def __init__(self, code: _Code, consts: Any) -> None:
        self._code, self._consts = code, list(consts)

    @classmethod
    def of(cls, function: Callable, *examples: Any) -> "Function":
        traced, results = jax.make_jaxpr(function, return_shape=True)(*examples)
        # A user's array may later be edited in place.
        consts = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
        return cls(
            _Code(lean(traced.jaxpr), jax.tree.structure(results), not _holds_a_length(traced)),
            consts,
        )

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, results = self._code.jaxpr, self._code.results
        given = (
            x if getattr(x, "dtype", None) == name.aval.dtype else jnp.asarray(x, name.aval.dtype)
            for x, name in zip(jax.tree.leaves(arguments), jaxpr.invars, strict=True)
        )
        found = jaxpr_as_fun(ClosedJaxpr(jaxpr, self._consts))(*given)
        # No tape holds a barrier, so what needs these results falls back on `jax.jit`.
        return results.unflatten(found if self._code.taped else jax.lax.optimization_barrier(found))

    @property
    def digest(self) -> str:
        return digest(ClosedJaxpr(self._code.jaxpr, self._consts))

    def tree_flatten(self) -> tuple[list, _Code]:
        return self._consts, self._code

    @classmethod
    def tree_unflatten(cls, code: _Code, consts: Any) -> "Function":
        return cls(code, consts)

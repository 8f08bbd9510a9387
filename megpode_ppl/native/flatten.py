"""A jaxpr as nodes of a graph: its calls, branches and loops. `rules` has the other primitives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from . import algebra  # noqa: F401  (adds its rules)
from . import operations as op
from .derivatives import Adjoints
from .graph import ONE, ZERO, B, Graph, Ids, Unflattenable, is_long, short
from .operations import ADD, LESS, SELECT, SUB, TAKE
from .rules import RULES, rule, select

_MOST_UNROLLED = 4


def _unknown(g: Graph, cause: str, shape: Sequence[int]) -> Ids:
    return np.broadcast_to(g.unknown_as(cause), short(shape))


def _given(g: Graph, value: Any, aval: Any) -> Ids:
    if isinstance(value, jax.core.Tracer):
        return np.broadcast_to(g.unknown_as("a traced constant", active=False), short(aval.shape))
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended) or aval.dtype.kind == "c":
        return _unknown(g, f"a constant of type {aval.dtype}", aval.shape)
    if any(map(is_long, aval.shape)):
        return _unknown(g, "a constant with a long axis", aval.shape)
    return g.constant(value)


def _read_by(outputs: Sequence[Any], equations: Sequence[Any]) -> list[Any]:
    read, kept = {atom for atom in outputs if not isinstance(atom, Literal)}, []
    for equation in reversed(equations):
        if not read.isdisjoint(equation.outvars):
            kept.append(equation)
            read.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return kept[::-1]


def flatten(g: Graph, closed: Any, *inputs: Ids) -> list[Ids]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    if jaxpr.effects:
        raise Unflattenable("a side effect")
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, value in zip(jaxpr.constvars, consts, strict=True):
        known[name] = _given(g, value, name.aval)

    def read(atom: Any) -> Ids:
        return _given(g, atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for e in _read_by(jaxpr.outvars, jaxpr.eqns):
        operands, shapes = list(map(read, e.invars)), [name.aval.shape for name in e.outvars]
        try:
            found = _apply(g, jaxpr, e, operands, shapes)
        except (
            Exception
        ) as cause:  # also a use that a rule does not foresee: `jax.jit` will know it
            found = [_unknown(g, str(cause), shape) for shape in shapes]
        known.update(zip(e.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(g: Graph, jaxpr: Any, e: Any, operands: list[Ids], shapes: list) -> list[Ids]:
    name, extents = e.primitive.name, list(map(g.extent, shapes))
    found: Any
    loops, composite = len(g.parents), name == "call_hi_primitive"
    if composite:  # newer versions of JAX expand some functions only when asked
        given, call = _alone(jaxpr, e, operands, e.outvars)
        expanded = jax.jit(call).trace(*(_type(a.aval) for a in given)).lojax.jaxpr
        found = flatten(g, expanded, *given.values())
    elif name in RULES:
        found = RULES[name](g, e, *operands)
    else:
        raise Unflattenable(name)
    found = found if e.primitive.multiple_results else [found]
    found = [
        x if isinstance(x, np.ndarray) and x.shape == shape else np.broadcast_to(x, shape)
        for x, shape in zip(found, map(short, shapes), strict=True)
    ]
    looped = name in ("scan", "while") and len(g.parents) > loops
    if (looped or composite or name.startswith("custom_")) and any(
        g.is_active(x).any() for x in operands
    ):
        for k, (x, result) in enumerate(zip(found, e.outvars, strict=True)):
            if result.aval.dtype.kind == "f":
                found[k], varies = x.copy(), ~g.is_constant(x)
                found[k][varies] = g.alias(g.filled(x[varies], extents[k]), active=True)
        g.history.append(partial(_by_jax, jaxpr, e, operands, found))
    return found


def _alone(jaxpr: Any, e: Any, operands: list[Ids], outputs: list) -> tuple[dict, Callable]:
    """An equation's variables with their nodes, and the equation as a function of those."""
    given = {a: x for a, x in zip(e.invars, operands, strict=True) if not isinstance(a, Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(given), outvars=outputs, eqns=[e])
    return given, jaxpr_as_fun(ClosedJaxpr(alone, ()))


def _by_jax(
    jaxpr: Any, e: Any, operands: list[Ids], results: list[Ids], adjoints: Adjoints
) -> None:
    """Pass derivatives back through a loop, or a function with its own rule, as JAX does."""
    g, slopes = adjoints.graph, [np.asarray(adjoints.of[x]) for x in results]
    if not (weighted := [k for k, slope in enumerate(slopes) if slope.any()]):
        return
    given, call = _alone(jaxpr, e, operands, outputs := [e.outvars[k] for k in weighted])
    moving = [a for a, x in given.items() if a.aval.dtype.kind == "f" and g.is_active(x).any()]

    def pull(values: list, weights: list) -> tuple:
        held = dict(zip(given, values, strict=True))

        def moved(*free: Any) -> list:
            return call(*(held | dict(zip(moving, free, strict=True))).values())

        return jax.vjp(moved, *(held[a] for a in moving))[1](weights)

    types = ([_type(a.aval) for a in atoms] for atoms in (given, outputs))
    found = flatten(
        g, jax.make_jaxpr(pull)(*types), *given.values(), *(slopes[k] for k in weighted)
    )
    for atom, slope in zip(moving, found, strict=True):
        adjoints.add_along(given[atom], slope, g.extent(atom.aval.shape))


def _type(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


@rule("jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call")
def _call(g: Graph, e: Any, *operands: Ids) -> list[Ids]:
    return flatten(g, e.params["jaxpr" if "jaxpr" in e.params else "call_jaxpr"], *operands)


@rule("cond")
def _branch(g: Graph, e: Any, which: Ids, *operands: Ids) -> list[Ids]:
    """All branches are run. No derivative comes back from one that is not taken: not even NaN."""
    branches = e.params["branches"]
    if (known := g.values(which)) is not None:
        return flatten(g, branches[int(known)], *operands)
    found, still = [], [RULES["stop_gradient"](g, e, x) for x in operands]
    for k, branch in enumerate(branches):
        taken = g(op.EQUAL, which, g.constant(k))
        own = (g(SELECT, taken, *pair) for pair in zip(operands, still, strict=True))
        found.append(flatten(g, branch, *own))
    return [select(g, e, which, *cases) for cases in zip(*found, strict=True)]


# From the carries: their next values, and a place to write at with what to write in each record.
Body = Callable[[list[Ids]], tuple[list[Ids], Ids, list[Ids]]]


def _loop(
    g: Graph, first: list[Ids], extents: list[int], body: Body, records: Sequence[Any] = ()
) -> list[Ids]:
    """Run while the first carry is true in any lane. Gives the last carries, and the records."""
    outer, scope, count = g.scope, len(g.parents), len(first)
    first = first + [np.zeros(short(shape)[1:], np.int64) for shape in records]
    extents = extents + [g.extent(shape) for shape in records]
    starts = [g.filled(x, extent) for x, extent in zip(first, extents, strict=True)]
    g.parents.append(outer)
    append = partial(g.append, scope=scope)
    carries = [append(op.CARRY, x, extent=k) for x, k in zip(starts, extents, strict=True)]
    begin, g.scope = append(op.BEGIN, carries[0], extent=0), scope
    running, g.running = g.running, carries[0]
    try:
        new, place, written = body(carries[:count])
    finally:
        g.scope, g.running = outer, running
    backs = [
        append(op.WRITE, x, carry, place, extent=0)
        for x, carry in zip(written, carries[count:], strict=True)
    ]
    kept = [append(op.KEEP, g.filled(x, k), extent=k) for x, k in zip(new, extents, strict=False)]
    moves = zip(kept, carries, extents, strict=False)
    backs = [append(op.BACK, x, carry, extent=k) for x, carry, k in moves] + backs
    end = append(op.END, begin, extent=0)
    for carry, back in zip(carries, backs, strict=True):
        g.nodes[carry, B] = back
    finished = zip(carries, extents, strict=True)
    return [g.append(op.RESULT, carry, end, extent=k, scope=outer) for carry, k in finished]


@rule("while")
def _while(g: Graph, e: Any, *operands: Ids) -> list[Ids]:
    tested, used = e.params["cond_nconsts"], e.params["body_nconsts"]
    test = e.params["cond_jaxpr"]
    shape = test.out_avals[0].shape

    def goes_on(state: Sequence[Ids]) -> tuple[Ids, Ids]:
        """For a loop that JAX has batched: anywhere, and in each of its members."""
        (each,) = flatten(g, test, *operands[:tested], *state)
        total, each = ZERO, g(SELECT, g.running, each, ZERO)
        for member in each.ravel():
            total = g(ADD, total, member)
        return g(op.SUM, total, source=g.extent(shape)) if g.extent(shape) else total, each

    def body(carries: list[Ids]) -> tuple[list[Ids], Ids, list[Ids]]:
        _, goes, *state = carries
        moved = flatten(g, e.params["body_jaxpr"], *operands[tested : tested + used], *state)
        state = [
            g(SELECT, goes.reshape(goes.shape + (1,) * (old.ndim - goes.ndim)), new, old)
            for new, old in zip(moved, state, strict=True)
        ]
        return [*goes_on(state), *state], ZERO, []

    state = operands[tested + used :]
    extents = [0, g.extent(shape), *(g.extent(name.aval.shape) for name in e.outvars)]
    return _loop(g, [*goes_on(state), *state], extents, body)[2:]


@rule("scan")
def _scan(g: Graph, e: Any, *operands: Ids) -> list[Ids]:
    step, length, backward = e.params["jaxpr"], e.params["length"], e.params["reverse"]
    # What is scanned over, or recorded, has an axis more than it has in the body.
    fixed = sum(a.aval.ndim == b.ndim for a, b in zip(e.invars, step.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(e.outvars, step.out_avals, strict=True))
    consts, rows = operands[: fixed - carried], operands[fixed:]
    state, shapes = list(operands[fixed - carried : fixed]), [v.aval.shape for v in e.outvars]
    if is_long(length) or (length > _MOST_UNROLLED and not rows and len(shapes) == carried):
        count = g.constant(length)

        def body(carries: list[Ids]) -> tuple[list[Ids], Ids, list[Ids]]:
            goes, done, *state = carries
            place = g(SUB, g(SUB, count, ONE), done) if backward else done
            found = flatten(g, step, *consts, *state, *(g(TAKE, x[0], place) for x in rows))
            if is_long(length):  # which differs between lanes
                found[:carried] = map(partial(g, SELECT, goes), found, state)
            done, place = g(ADD, done, ONE), g(SELECT, goes, place, g.constant(-1))
            return [g(LESS, done, count), done, *found[:carried]], place, found[carried:]

        extents = [0, 0, *map(g.extent, shapes[:carried])]
        found = _loop(g, [g(LESS, ZERO, count), ZERO, *state], extents, body, shapes[carried:])[2:]
        return [*found[:carried], *(x[None] for x in found[carried:])]
    records = [np.zeros(short(shape), np.int64) for shape in shapes[carried:]]
    for k in range(length)[:: -1 if backward else 1]:
        found = flatten(g, step, *consts, *state, *(x[k, ...] for x in rows))
        state = found[:carried]
        for record, x in zip(records, found[carried:], strict=True):
            record[k] = x
    return [*state, *records]

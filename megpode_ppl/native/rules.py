"""JAX's primitives as operations on arrays of nodes. Integers and booleans are held as floats."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from . import indexing
from . import operations as op
from .derivatives import flipped
from .graph import ONE, OP, ZERO, A, Graph, Ids, Unflattenable, is_long, short
from .operations import ADD, AT_MOST, DIV, EQUAL, LESS, MAX, MIN, MUL, NEG, SELECT, SUB

# A rule takes the graph, the equation and its operands. Its results may be left to broadcast.
Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def operand_shape(e: Any, operand: int = 0) -> tuple[int, ...]:
    return e.invars[operand].aval.shape


def result_shape(e: Any) -> tuple[int, ...]:
    return e.outvars[0].aval.shape


def _kind(atom: Any) -> str:
    return np.dtype(atom.aval.dtype).kind


def _unless(g: Graph, x: Ids) -> Ids:
    return g(SUB, ONE, x)


def _sign(g: Graph, x: Ids) -> Ids:
    return g(SUB, g(LESS, ZERO, x), g(LESS, x, ZERO))


def _truncated(g: Graph, x: Ids) -> Ids:
    return g(MUL, _sign(g, x), g(op.FLOOR, g(op.ABS, x)))


def _precedes(g: Graph, a: Ids, b: Ids) -> Ids:
    """In the order that puts NaN last."""
    return g(SELECT, g(EQUAL, b, b), g(LESS, a, b), g(EQUAL, a, a))


def _one_minus_square(g: Graph, x: Ids) -> Ids:
    return g(MUL, g(SUB, ONE, x), g(ADD, ONE, x))


def _direct(kind: int, g: Graph, _: Any, *operands: Ids) -> Ids:
    return g(kind, *operands)


_SAME_NAME = (
    "add sub mul neg max min sqrt abs exp log log1p expm1 pow logistic tanh sinh cosh asinh "
    "sin cos atan2 erf erfc lgamma polygamma floor"
)
_KINDS = {name: getattr(op, name.upper()) for name in _SAME_NAME.split()}
_KINDS |= {"add_any": ADD, "lt": LESS, "le": AT_MOST, "eq": EQUAL, "rem": op.REMAINDER}
RULES |= {name: partial(_direct, kind) for name, kind in _KINDS.items()}
RULES |= {
    "gt": lambda g, e, a, b: g(LESS, b, a),
    "ge": lambda g, e, a, b: g(AT_MOST, b, a),
    "ne": lambda g, e, a, b: _unless(g, g(EQUAL, a, b)),
    "lt_to": lambda g, e, a, b: _precedes(g, a, b),
    "le_to": lambda g, e, a, b: _unless(g, _precedes(g, b, a)),
    "is_finite": lambda g, e, x: g(LESS, g(op.ABS, x), g.constant(math.inf)),
    "sign": lambda g, e, x: _sign(g, x),
    "ceil": lambda g, e, x: g(NEG, g(op.FLOOR, g(NEG, x))),
    "square": lambda g, e, x: g(MUL, x, x),
    "one_minus_square": lambda g, e, x: _one_minus_square(g, x),
    "log2": lambda g, e, x: g(DIV, g(op.LOG, x), g.constant(math.log(2))),
    "rsqrt": lambda g, e, x: g(DIV, ONE, g(op.SQRT, x)),
    "exp2": lambda g, e, x: g(op.POW, g.constant(2), x),
    "tan": lambda g, e, x: g(DIV, g(op.SIN, x), g(op.COS, x)),
    "atan": lambda g, e, x: g(op.ATAN2, x, ONE),
    "atanh": lambda g, e, x: g(
        MUL, g.constant(0.5), g(SUB, g(op.LOG1P, x), g(op.LOG1P, g(NEG, x)))
    ),
    "asin": lambda g, e, x: g(op.ATAN2, x, g(op.SQRT, _one_minus_square(g, x))),
    "acos": lambda g, e, x: g(op.ATAN2, g(op.SQRT, _one_minus_square(g, x)), x),
    "cbrt": lambda g, e, x: g(MUL, _sign(g, x), g(op.POW, g(op.ABS, x), g.constant(1 / 3))),
    "fmuladd": lambda g, e, a, b, c: g(ADD, g(MUL, a, b), c),
    "polynomial": lambda g, e, x, *terms: reduce(lambda y, a: g(ADD, g(MUL, y, x), a), terms[::-1]),
    "digamma": lambda g, e, x: g(op.POLYGAMMA, ZERO, x),
    "clamp": lambda g, e, low, x, high: g(MIN, g(MAX, x, low), high),
    "copy": lambda g, e, x: x,
    "iota": lambda g, e: indexing.places(g, result_shape(e), e.params["dimension"]),
    "squeeze": lambda g, e, x: x.reshape(short(result_shape(e))),
    "transpose": lambda g, e, x: x.transpose(e.params["permutation"]),
    "stack": lambda g, e, *parts: np.stack(parts, e.params["axis"]),
    "unstack": lambda g, e, x: list(np.moveaxis(x, e.params["axis"], 0)),
    "empty": lambda g, e: ZERO,
    "empty2": lambda g, e: ZERO,
}


@rule("stop_gradient")
def _stopped(g: Graph, _: Any, x: Ids) -> Ids:
    x, active = x.copy(), g.is_active(x)
    x[active] = g.alias(x[active], active=False)
    return x


@rule("div")
def _divided(g: Graph, e: Any, a: Ids, b: Ids) -> Ids:
    return g(DIV, a, b) if _kind(e.outvars[0]) == "f" else _truncated(g, g(DIV, a, b))


@rule("round")
def _rounded(g: Graph, e: Any, x: Ids) -> Ids:
    if e.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return g(op.ROUND, x)
    return _truncated(g, g(ADD, x, g(MUL, _sign(g, x), g.constant(0.5))))


_BITS = "the bits of a number"


def _from_bits(g: Graph, x: Ids) -> Ids:
    if not ((g.nodes[x, OP] == op.UNKNOWN) & (g.nodes[x, A] > 0)).all():
        raise Unflattenable("arithmetic on bits")
    return g.nodes[x, A]


@rule("bitcast_convert_type")
def _bitcast(g: Graph, e: Any, x: Ids) -> Ids:
    """Only there and back, by which JAX's special functions clear a number's last digits."""
    if {np.dtype(atom.aval.dtype).name for atom in (*e.invars, *e.outvars)} != {"float64", "int64"}:
        raise Unflattenable("arithmetic on bits")
    return _from_bits(g, x) if _kind(e.invars[0]) == "i" else g.unknown_as(_BITS, x)


@rule("and", "or", "xor", "not")
def _logical(g: Graph, e: Any, a: Ids, b: Ids = ONE) -> Ids:
    if _kind(e.outvars[0]) != "b":
        if (
            e.primitive.name == "and"
            and (mask := g.values(b)) is not None
            and (abs(mask) < 2**53).all()
        ):
            return g.unknown_as(_BITS, g(op.MASK, _from_bits(g, a), b))
        raise Unflattenable("arithmetic on bits")
    if e.primitive.name == "and":
        return g(MUL, a, b)
    if e.primitive.name == "or":
        return g(SELECT, a, ONE, b)
    return _unless(g, a if e.primitive.name == "not" else g(EQUAL, a, b))


@rule("integer_pow")
def _power(g: Graph, e: Any, x: Ids) -> Ids:
    found = ONE
    for bit in bin(abs(e.params["y"]))[2:]:
        found = g(MUL, g(MUL, found, found), x if bit == "1" else ONE)
    return found if e.params["y"] >= 0 else g(DIV, ONE, found)


@rule("convert_element_type")
def _converted(g: Graph, e: Any, x: Ids) -> Ids:
    old, new = _kind(e.invars[0]), _kind(e.outvars[0])
    if "c" in (old, new):
        raise Unflattenable("complex numbers")
    if new == "b" != old:
        return _unless(g, g(EQUAL, x, ZERO))
    return _truncated(g, x) if old == "f" != new else x


@rule("select_n")
def select(g: Graph, _: Any, which: Ids, *cases: Ids) -> Ids:
    if len(cases) == 2:
        return g(SELECT, which, cases[1], cases[0])
    found = cases[0]
    for k, case in enumerate(cases[1:], 1):
        found = g(SELECT, g(AT_MOST, g.constant(k), which), case, found)
    return found


@rule("broadcast_in_dim")
def _broadcast(_: Graph, e: Any, x: Ids) -> Ids:
    sizes = dict(zip(e.params["broadcast_dimensions"], x.shape, strict=True))
    return x.reshape([sizes.get(k, 1) for k in range(len(result_shape(e)))])


@rule("tile")
def _tiled(_: Graph, e: Any, x: Ids) -> Ids:
    return np.tile(x, e.params["reps"])


@rule("reshape")
def _reshaped(_: Graph, e: Any, x: Ids) -> Ids:
    """The long axis must stay whole, with as many entries before it."""
    order = e.params["dimensions"] or range(x.ndim)
    old, new = [operand_shape(e)[k] for k in order], result_shape(e)
    ahead = [[math.prod(s[:k]) for k, size in enumerate(s) if is_long(size)] for s in (old, new)]
    if ahead[0] != ahead[1] or x.size != math.prod(short(new)):
        raise Unflattenable("a reshape of a long axis")
    return x.transpose(order).reshape(short(new))


@rule("slice")
def _slice(g: Graph, e: Any, x: Ids) -> Ids:
    shape, steps = list(operand_shape(e)), e.params["strides"] or [1] * x.ndim
    for axis, (start, size) in enumerate(
        zip(e.params["start_indices"], result_shape(e), strict=True)
    ):
        if size != shape[axis]:
            x, shape[axis] = indexing.sliced(g, x, shape, axis, start, size, steps[axis]), size
    return x


@rule("split")
def _split(g: Graph, e: Any, x: Ids) -> list[Ids]:
    sizes = e.params["sizes"]
    pieces = zip(accumulate(sizes, initial=0), sizes, strict=False)
    return [indexing.sliced(g, x, operand_shape(e), e.params["axis"], *piece) for piece in pieces]


@rule("rev")
def _reversed(g: Graph, e: Any, x: Ids) -> Ids:
    for axis in e.params["dimensions"]:
        x = (
            flipped(g, x, g.extent(operand_shape(e)))
            if is_long(operand_shape(e)[axis])
            else np.flip(x, axis)
        )
    return x


@rule("concatenate")
def _joined(g: Graph, e: Any, *parts: Ids) -> Ids:
    shapes = [atom.aval.shape for atom in e.invars]
    return indexing.joined(g, parts, shapes, result_shape(e), e.params["dimension"])


@rule("pad")
def _padded(g: Graph, e: Any, x: Ids, filler: Ids) -> Ids:
    shape = list(operand_shape(e))
    for axis, widths in enumerate(e.params["padding_config"]):
        if any(widths):
            x, shape[axis] = (
                indexing.padded(g, x, shape, filler, axis, widths),
                result_shape(e)[axis],
            )
    return x


def _window(g: Graph, e: Any, starts: tuple[Ids, ...], sizes: tuple[int, ...]) -> list[Ids]:
    offsets = [indexing.places(g, sizes, axis) for axis in range(len(sizes))]
    return indexing.window(g, operand_shape(e), dict(enumerate(starts)), sizes, offsets)[0]


@rule("dynamic_slice")
def _moving_slice(g: Graph, e: Any, x: Ids, *starts: Ids) -> Ids:
    return indexing.look_up(g, x, operand_shape(e), _window(g, e, starts, result_shape(e)))


@rule("dynamic_update_slice")
def _moving_update(g: Graph, e: Any, x: Ids, update: Ids, *starts: Ids) -> Ids:
    where, long = (
        (_window(g, e, starts, operand_shape(e, 1)), ONE),
        bool(g.extent(operand_shape(e, 1))),
    )
    return indexing.scattered(g, x, operand_shape(e), update, where, lambda _, new: new, long=long)


@rule("gather")
def _gathered(g: Graph, e: Any, x: Ids, starts: Ids) -> Ids:
    indices, inside = indexing.windows(
        g, operand_shape(e), starts, result_shape(e), e.params["dimension_numbers"]
    )
    found = indexing.look_up(g, x, operand_shape(e), indices)
    if e.params["mode"].name == "FILL_OR_DROP":
        return g(SELECT, inside, found, g.constant(e.params["fill_value"]))
    return found


_SCATTERS = {"scatter-add": ADD, "scatter-sub": SUB, "scatter-mul": MUL}
_SCATTERS |= {"scatter-max": MAX, "scatter-min": MIN}


@rule("scatter", *_SCATTERS)
def _scattered(g: Graph, e: Any, x: Ids, starts: Ids, updates: Ids) -> Ids:
    kind, numbers = _SCATTERS.get(e.primitive.name), e.params["dimension_numbers"]
    if kind is None and e.params["update_jaxpr"] is not None:
        raise Unflattenable("a scatter that applies a function")
    indices, inside = indexing.windows(g, operand_shape(e), starts, operand_shape(e, 2), numbers)
    where = (indices, ONE if e.params["mode"].name == "CLIP" else inside)
    combine = (lambda _, new: new) if kind is None else partial(g, kind)
    long = bool(g.extent(operand_shape(e, 2)))
    return indexing.scattered(g, x, operand_shape(e), updates, where, combine, long=long)


@rule("platform_index")
def _platform(g: Graph, e: Any) -> Ids:
    suited = (names is None or "cpu" in names for names in e.params["platforms"])
    return g.constant(next(k for k, suits in enumerate(suited) if suits))

"""The evaluator's inner loops, written for LLVM in vectors of eight numbers.

A loop that Numba vectorises first tests its arrays for overlap, and ends one number at a time. On
the few dozen nodes of a subject, that takes longer than the arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import operations as op

WIDTH = 8
# Its functions are called without their first argument, which is Numba's own.
_inlined: Callable[[Callable], Any] = intrinsic
_REALS, _INTEGERS = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64)))
_PER_LOG_2, _ROUNDER = 1 / math.log(2), 1.5 * 2.0**52
# In two parts, of which the first has so few digits that its multiples are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)


def _all(value: float) -> ir.Constant:
    return ir.Constant(_INTEGERS if isinstance(value, int) else _REALS, [value] * WIDTH)


def _call(ll: ir.IRBuilder, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_REALS, [_REALS] * len(operands))
    function = cgutils.get_or_insert_function(ll.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return ll.call(function, operands)


def _exp(ll: ir.IRBuilder, x: Any) -> Any:
    """2^k e^r, to within rounding. Adding `_ROUNDER` rounds k, and leaves it in the low bits."""
    rounded = _call(ll, "fmuladd", x, _all(_PER_LOG_2), _all(_ROUNDER))
    k, r, series = ll.fsub(rounded, _all(_ROUNDER)), x, _all(0.0)
    for part in _LOG_2:
        r = _call(ll, "fmuladd", k, _all(-part), r)
    for power in range(13, -1, -1):
        series = _call(ll, "fmuladd", series, r, _all(2 / math.factorial(power)))
    half = ll.shl(ll.add(ll.bitcast(rounded, _INTEGERS), _all(1022)), _all(52))
    found = ll.fmul(series, ll.bitcast(half, _REALS))
    found = ll.select(ll.fcmp_ordered(">", x, _all(709.79)), _all(math.inf), found)
    return ll.select(ll.fcmp_ordered("<", x, _all(-708.0)), _all(0.0), found)


def _test(relation: str) -> Callable:
    return lambda ll, a, b: ll.select(ll.fcmp_ordered(relation, a, b), _all(1.0), _all(0.0))


def _extreme(relation: str) -> Callable:
    """NaN in either gives NaN."""
    return lambda ll, a, b: ll.select(
        ll.or_(ll.fcmp_ordered(relation, a, b), ll.fcmp_unordered("uno", a, a)), a, b
    )


_FORMULAS: dict[int, Callable] = {
    op.ADD: ir.IRBuilder.fadd,
    op.SUB: ir.IRBuilder.fsub,
    op.MUL: ir.IRBuilder.fmul,
    op.SCALE: ir.IRBuilder.fmul,
    op.DIV: ir.IRBuilder.fdiv,
    op.NEG: ir.IRBuilder.fneg,
    op.MAX: _extreme(">"),
    op.MIN: _extreme("<"),
    op.LESS: _test("<"),
    op.AT_MOST: _test("<="),
    op.EQUAL: _test("=="),
    op.SELECT: lambda ll, a, b, c: ll.select(ll.fcmp_unordered("!=", a, _all(0.0)), b, c),
    op.SQRT: lambda ll, a: _call(ll, "sqrt", a),
    op.ABS: lambda ll, a: _call(ll, "fabs", a),
    op.EXP: _exp,
    **dict.fromkeys((op.MULTIPLY_ADD, op.SCALE_ADD), lambda ll, *abc: _call(ll, "fmuladd", *abc)),
    **dict.fromkeys((op.FILL, op.CARRY, op.KEEP, op.BACK, op.RESULT), lambda ll, a: a),
}
# The operand that has no long axis, and so is the same at every place.
_HELD = {op.FILL: 0, op.SCALE: 1, op.SCALE_ADD: 1}


def _addresses(context: Any, ll: ir.IRBuilder, kind: Any, array: Any) -> Callable:
    data = context.make_array(kind)(context, ll, array).data
    return lambda *offsets: ll.bitcast(ll.gep(data, [ll.add(*offsets)]), _REALS.as_pointer())


@_inlined
def sweep(
    _: Any, memory: Any, kind: Any, r: Any, a: Any, b: Any, c: Any, end: Any, step: Any
) -> Any:
    """Apply an operation to the vectors at 0, `step`, ... up to `end`; or else give False."""

    def generate(context: Any, ll: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        array, code, result, *operands, stop, stride = arguments
        at, zero = _addresses(context, ll, signature.args[0], array), stop.type(0)
        known = cgutils.alloca_once(ll, cgutils.bool_t)
        ll.store(cgutils.false_bit, known)
        after = ll.append_basic_block()
        switch = ll.switch(code, after)
        for number, formula in _FORMULAS.items():
            switch.add_case(number, block := ll.append_basic_block())
            ll.position_at_end(block)
            with cgutils.for_range_slice(ll, zero, stop, stride) as (place, _):
                values = [
                    ll.load(at(x, zero if _HELD.get(number) == k else place), align=8)
                    for k, x in enumerate(operands[: op.ARITY[number]])
                ]
                ll.store(formula(ll, *values), at(result, place), align=8)
            ll.store(cgutils.true_bit, known)
            ll.branch(after)
        ll.position_at_end(after)
        return ll.load(known)

    return types.boolean(memory, *[types.int64] * 7), generate


@_inlined
def dot(_: Any, memory: Any, r: Any, a: Any, b: Any, counts: Any, end: Any, step: Any) -> Any:
    """In each lane, the sum of as many products as it has `counts`. With no b, the sum of a."""

    def generate(context: Any, ll: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        array, result, first, second, limit, stop, stride = arguments
        at, zero = _addresses(context, ll, signature.args[0], array), stop.type(0)
        total = cgutils.alloca_once_value(ll, _all(0.0))
        left = cgutils.alloca_once_value(ll, ll.load(at(limit, zero), align=8))
        alone = ll.icmp_signed("<", second, zero)
        second = ll.select(alone, first, second)
        with cgutils.for_range_slice(ll, zero, stop, stride) as (place, _):
            x, y = (ll.load(at(each, place), align=8) for each in (first, second))
            counted = ll.fcmp_ordered(">", ll.load(left), _all(0.0))
            term = ll.select(counted, ll.fmul(x, ll.select(alone, _all(1.0), y)), _all(0.0))
            ll.store(ll.fadd(ll.load(total), term), total)
            ll.store(ll.fsub(ll.load(left), _all(1.0)), left)
        ll.store(ll.load(total), at(result, zero), align=8)
        return context.get_dummy_value()

    return types.none(memory, *[types.int64] * 6), generate

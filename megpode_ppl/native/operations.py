"""The operations of graphs and tapes, and what each gives on single numbers."""

import math

import numpy as np

from .kernel import kernel

# Place by place.
ADD, SUB, MUL, DIV, NEG, MAX, MIN, LESS, AT_MOST, EQUAL, SELECT, SQRT, ABS, EXP = range(14)
LOG, LOG1P, EXPM1, POW, LOGISTIC, TANH, SINH, COSH, ASINH, SIN, COS, ATAN2 = range(14, 26)
ERF, ERFC, LGAMMA, POLYGAMMA, FLOOR, MASK, ROUND, REMAINDER = range(26, 34)
# Along the long axis. FILL gives a value to every place, and PUT is the transpose of TAKE.
FILL, SUM, LARGEST, RUNNING_SUM, RUNNING_MAX, TAKE, PUT, ORDER, PLACE, LENGTH = range(34, 44)
# A loop: CARRY, BEGIN, its body, KEEP, BACK, END and RESULT. WRITE sets one place of a carry.
CONSTANT, LOAD, STORE, CARRY, BEGIN, KEEP, BACK, WRITE, END, RESULT = range(44, 54)
# Fused: a b + c; the same where b has no long axis; a b for such a b; and the SUM of a b.
MULTIPLY_ADD, SCALE_ADD, SCALE, DOT = range(54, 58)
# No tape holds these: another name for a value, and a value that could not be flattened.
ALIAS, UNKNOWN = range(58, 60)

ARITY = np.ones(UNKNOWN + 1, np.int64)
ARITY[[ADD, SUB, MUL, DIV, MAX, MIN, LESS, AT_MOST, EQUAL, POW, ATAN2, POLYGAMMA, MASK]] = 2
ARITY[[REMAINDER, PUT, ORDER, SCALE]], ARITY[[SELECT, MULTIPLY_ADD, SCALE_ADD]] = 2, 3

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


@kernel
def _polygamma(order: float, x: float) -> float:
    """By the recurrence up to 12, and the asymptotic series there."""
    if not x > -1e6:
        return math.nan
    factorial, total = math.gamma(order + 1), 0.0
    while x < 12 + order:
        total += factorial * x ** (-order - 1)
        x += 1
    total += -math.log(x) if order == 0 else factorial / order * x**-order
    total += factorial / 2 * x ** (-order - 1)
    term = factorial * x**-order
    for k in range(len(_BERNOULLI)):
        term *= (2 * k + order + 1) * (2 * k + order if k else 1)
        term /= (2 * k + 1) * (2 * k + 2) * x * x
        total += _BERNOULLI[k] * term
    return total if order % 2 else -total


@kernel
def scalar(op: int, x: float, y: float) -> float:
    """What an operation on one or two numbers gives."""
    if op == LOG:
        return np.log(x)
    if op == POW:
        return x**y
    if op == TANH:
        return math.tanh(x)
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == LOG1P:
        return np.log1p(x)
    if op == EXPM1:
        return math.expm1(x)
    if op == LOGISTIC:
        return 1 / (1 + math.exp(-x))
    if op == SINH:
        return math.sinh(x)
    if op == COSH:
        return math.cosh(x)
    if op == ASINH:
        return math.asinh(x)
    if op == ATAN2:
        return math.atan2(x, y)
    if op == ERF:
        return math.erf(x)
    if op == ERFC:
        return math.erfc(x)
    if op == LGAMMA:
        return math.lgamma(x)
    if op == POLYGAMMA:
        return _polygamma(x, y)
    if op == FLOOR:
        return np.floor(x)
    if op == MASK:
        return np.int64(np.float64(x).view(np.int64) & np.int64(y)).view(np.float64)
    if op == ROUND:
        return np.rint(x)
    if op == REMAINDER:
        return np.fmod(x, y)
    if op == ADD:
        return x + y
    if op == SUB:
        return x - y
    if op == MUL:
        return x * y
    if op == DIV:
        return x / y
    if op == NEG:
        return -x
    if op == MAX:
        return x if x > y or x != x else y
    if op == MIN:
        return x if x < y or x != x else y
    if op == LESS:
        return 1.0 if x < y else 0.0
    if op == AT_MOST:
        return 1.0 if x <= y else 0.0
    if op == EQUAL:
        return 1.0 if x == y else 0.0
    if op == SQRT:
        return np.sqrt(x)
    return abs(x) if op == ABS else math.exp(x)

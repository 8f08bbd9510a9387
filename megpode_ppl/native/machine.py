"""The evaluator of tapes.

A register holds one scalar of a function, for each of a few *lanes* (draws), and for each place
along a long axis (nodes) if it has one. An instruction is thus a loop that vectorises, and reading
it costs little beside running it.
"""

import math

import numpy as np
from numpy.typing import NDArray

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

_PER_LOG_2, _ROUNDER = 1 / math.log(2), 1.5 * 2.0**52
# In two parts, of which the first has so few digits that its multiples are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


@kernel
def _exp(x: float) -> float:
    """To within rounding, and with no call to a library, so that a GP's kernel vectorises.

    It is 2^k e^r. Adding `_ROUNDER` rounds k, and leaves it in the low bits.
    """
    rounded = x * _PER_LOG_2 + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_2[0] - k * _LOG_2[1]
    series = 0.0
    for term in _EXP_SERIES:
        series = series * r + term
    half = np.int64((np.float64(rounded).view(np.int64) + 1022) << 52).view(np.float64)
    return 0.0 if x < -708 else math.inf if x > 709.79 else 2 * series * half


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
    return abs(x) if op == ABS else _exp(x)


@kernel
def run(
    code: NDArray,
    once: int,
    m: NDArray,
    lengths: NDArray,
    draws: int,
    lanes: int,
    strides: NDArray,
    given: NDArray,
    found: NDArray,
) -> None:
    """Run a tape in the memory `m`: its first `once` rows once, and the rest for every block.

    A row of `code` has an operation, the addresses of its result and three operands, the extents
    of its result and first operand, and a payload. `lengths` is by subject and extent. A row of
    `strides` has an array's start in `given` or `found`, and its strides by subject, draw and
    place. Indices are unsigned, as a test for negative ones would keep the loops from vectorising.
    """
    u = np.uint64
    w, one, start = u(lanes), u(1), 0
    for subject in range(len(lengths)):
        for first in range(0, draws, lanes):
            at, start = start, once
            while at < len(code):
                op, payload = code[at, 0], code[at, 7]
                r, a, b, c = u(code[at, 1]), u(code[at, 2]), u(code[at, 3]), u(code[at, 4])
                places = u(lengths[subject, code[at, 5]])
                n = places * w
                at += 1
                if op == MUL:
                    for i in range(n):
                        m[r + i] = m[a + i] * m[b + i]
                elif op == ADD:
                    for i in range(n):
                        m[r + i] = m[a + i] + m[b + i]
                elif op == MULTIPLY_ADD:
                    for i in range(n):
                        m[r + i] = m[a + i] * m[b + i] + m[c + i]
                elif op == SUB:
                    for i in range(n):
                        m[r + i] = m[a + i] - m[b + i]
                elif op == DIV:
                    for i in range(n):
                        m[r + i] = m[a + i] / m[b + i]
                elif op == NEG:
                    for i in range(n):
                        m[r + i] = -m[a + i]
                elif op == SELECT:
                    for i in range(n):
                        x, y = m[b + i], m[c + i]
                        m[r + i] = x if m[a + i] != 0 else y
                elif op == SCALE:
                    x = m[b]
                    for i in range(n):
                        m[r + i] = m[a + i] * x
                elif op == SCALE_ADD:
                    x = m[b]
                    for i in range(n):
                        m[r + i] = m[a + i] * x + m[c + i]
                elif op == MAX:
                    for i in range(n):
                        x, y = m[a + i], m[b + i]
                        m[r + i] = x if (x > y) | (x != x) else y
                elif op == MIN:
                    for i in range(n):
                        x, y = m[a + i], m[b + i]
                        m[r + i] = x if (x < y) | (x != x) else y
                elif op == LESS:
                    for i in range(n):
                        m[r + i] = 1.0 if m[a + i] < m[b + i] else 0.0
                elif op == AT_MOST:
                    for i in range(n):
                        m[r + i] = 1.0 if m[a + i] <= m[b + i] else 0.0
                elif op == EQUAL:
                    for i in range(n):
                        m[r + i] = 1.0 if m[a + i] == m[b + i] else 0.0
                elif op == SQRT:
                    for i in range(n):
                        m[r + i] = np.sqrt(m[a + i])
                elif op == ABS:
                    for i in range(n):
                        m[r + i] = abs(m[a + i])
                elif op == EXP:
                    for i in range(n):
                        m[r + i] = _exp(m[a + i])
                elif op < FILL:
                    for i in range(n):
                        m[r + i] = scalar(op, m[a + i], m[b + i])
                elif op == CARRY or op == KEEP or op == BACK or op == RESULT:  # noqa: SIM109
                    for i in range(n):
                        m[r + i] = m[a + i]
                elif op == FILL and w == one:
                    x = m[a]
                    for i in range(n):
                        m[r + i] = x
                elif op == DOT:
                    x = y = 0.0
                    n = u(lengths[subject, code[at - 1, 6]])
                    for i in range(n >> one):
                        x += m[a + i + i] * m[b + i + i]
                        y += m[a + i + i + one] * m[b + i + i + one]
                    m[r] = x + y + (m[a + n - one] * m[b + n - one] if n & one else 0.0)
                elif op == LOAD or op == STORE:  # noqa: SIM109
                    leaf = payload >> 32
                    origin = strides[leaf, 0] + (payload & 0xFFFFFFFF) + subject * strides[leaf, 1]
                    step = u(strides[leaf, 3])
                    for j in range(w):
                        there = u(origin + min(first + np.int64(j), draws - 1) * strides[leaf, 2])
                        if op == LOAD:
                            for i in range(places):
                                m[r + i * w + j] = given[there + i * step]
                        else:
                            for i in range(places):
                                found[there + i * step] = m[a + i * w + j]
                elif op == CONSTANT or op == LENGTH:  # noqa: SIM109
                    x = np.int64(payload).view(np.float64)
                    x = x if op == CONSTANT else lengths[subject, payload]
                    for i in range(n):
                        m[r + i] = x
                elif op == BEGIN:
                    x = 0.0
                    for i in range(n):
                        x += m[a + i]
                    if x == 0:
                        at = payload + 1
                elif op == END:
                    at = payload
                elif op == WRITE:
                    there = r + u(m[c]) * w
                    for j in range(w):
                        m[there + j] = m[a + j]
                else:
                    _along(op, m, r, a, b, places, u(lengths[subject, code[at - 1, 6]]), w)


@kernel
def _along(op: int, m: NDArray, r: int, a: int, b: int, places: int, sources: int, w: int) -> None:
    """An operation that gives so many `places` from so many `sources`, in `w` lanes."""
    u = np.uint64
    one, last = u(1), sources - 1.0
    if op == FILL:
        for i in range(places):
            for j in range(w):
                m[r + i * w + j] = m[a + j]
    elif op == TAKE:
        for i in range(places):
            for j in range(w):
                x = m[b + i * w + j]
                m[r + i * w + j] = m[a + u(np.int64(min(x, last) if x > 0 else 0.0)) * w + j]
    elif op == PLACE:
        for i in range(places * w):
            m[r + i] = i // w
    elif op == PUT:
        for i in range(places * w):
            m[r + i] = 0.0
        for i in range(sources):
            for j in range(w):
                x = m[b + i * w + j]
                m[r + u(np.int64(min(x, places - 1.0) if x > 0 else 0.0)) * w + j] += m[
                    a + i * w + j
                ]
    elif op == ORDER:  # by insertion, as nodes are nearly in order
        for j in range(w):
            for i in range(places):
                x, y, k = m[a + i * w + j], m[b + i * w + j], i
                while k:
                    other = u(m[r + (k - one) * w + j]) * w + j
                    if not (x < m[a + other] or (x == m[a + other] and y < m[b + other])):
                        break
                    m[r + k * w + j] = m[r + (k - one) * w + j]
                    k -= one  # type: ignore[assignment]
                m[r + k * w + j] = i
    else:
        adds, step = op == SUM or op == RUNNING_SUM, w * u(op >= RUNNING_SUM)  # noqa: SIM109
        for j in range(w):
            x = m[r + j] = m[a + j]
            for i in range(one, sources):
                y = m[a + i * w + j]
                x = x + y if adds else (y if y > x or y != y else x)
                m[r + i * step + j] = x

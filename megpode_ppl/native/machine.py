"""The evaluator of tapes.

A register holds one scalar of a function for each of some *lanes*, which are subjects and draws,
and for each place along a long axis (nodes) if it has one. An instruction is thus a loop over
vectors, and reading it costs little beside running it. There are either whole vectors of lanes, or
one lane, whose places then make the vectors.
"""

import numpy as np
from numpy.typing import NDArray

from . import operations as op
from .kernel import kernel
from .vectors import WIDTH, dot, sweep


@kernel
def run(
    code: NDArray,
    once: int,
    m: NDArray,
    lengths: NDArray,
    draws: int,
    w: int,
    strides: NDArray,
    given: NDArray,
    found: NDArray,
) -> None:
    """Run a tape in the memory `m`: its first `once` rows once, and the rest for every `w` lanes.

    A row of `code` has an operation, the addresses of its result and three operands, the extents
    of its result and first operand, and a payload. `lengths` is by subject and extent. A row of
    `strides` has an array's start in `given` or `found`, and its strides by subject, draw and
    place. `m` ends with a register for each extent, to count the vectors that each lane uses.
    Indices are unsigned where that saves a test for negative ones.
    """
    u, wide, extents = np.uint64, max(w, WIDTH), lengths.shape[1]
    own, ends = np.zeros((extents, w), np.int64), np.zeros(extents, np.int64)
    origins, counts, start = np.zeros((len(strides), w), np.int64), len(m) - extents * wide, 0
    for first in range(0, len(lengths) * draws, w):
        used = min(w, len(lengths) * draws - first)
        for j in range(w):
            subject, draw = divmod(first + min(j, used - 1), draws)
            for k in range(len(strides)):
                origins[k, j] = strides[k, 0] + subject * strides[k, 1] + draw * strides[k, 2]
            for k in range(extents):
                own[k, j] = lengths[subject, k]
                ends[k] = max(own[k, j] * w, ends[k] if j else 0)
        for k in range(extents):
            for j in range(wide):
                m[counts + k * wide + j] = own[k, j] if w > 1 else (own[k, 0] - j) / WIDTH
        at, start = start, once
        while at < len(code):
            row = u(at)
            kind, r, a, b, c = code[row, 0], code[row, 1], code[row, 2], code[row, 3], code[row, 4]
            extent, source, payload = u(code[row, 5]), u(code[row, 6]), code[row, 7]
            at, end, step, across = at + 1, ends[extent], WIDTH, 1
            if kind == op.SCALE or kind == op.SCALE_ADD or kind == op.FILL:
                held, step, across = a if kind == op.FILL else b, wide, wide
                for j in range(w, WIDTH):
                    m[held + j] = m[held]
            swept, j = True, 0
            while swept and j < across:
                swept, j = sweep(m, kind, r + j, a + j, b + j, c + j, end, step), j + WIDTH
            if swept:
                continue
            if kind == op.DOT or kind == op.SUM:
                for vector in range(wide // WIDTH):
                    j = vector * WIDTH
                    other, limit = b + j if kind == op.DOT else -1, counts + code[row, 6] * wide + j
                    dot(m, r + j, a + j, other, limit, ends[source], wide)
                for j in range(w, WIDTH):
                    m[r] += m[r + j]
            elif kind == op.LOAD or kind == op.STORE:
                leaf = u(payload >> 32)
                step = strides[leaf, 3]
                for j in range(w if kind == op.LOAD else used):
                    there = origins[leaf, u(j)] + (payload & 0xFFFFFFFF)
                    for i in range(own[extent, u(j)]):
                        if kind == op.LOAD:
                            m[u(r + i * w + j)] = given[u(there + i * step)]
                        else:
                            found[u(there + i * step)] = m[u(a + i * w + j)]
            elif kind < op.FILL:
                for j in range(w):
                    for place in range(own[extent, u(j)]):
                        i = place * w + j
                        x, y = m[u(a + i)], m[u(b + i)]
                        m[u(r + i)] = op.scalar(kind, x, y) if j < used else m[u(r + i - 1)]
            elif kind == op.CONSTANT or kind == op.LENGTH:
                for j in range(w):
                    x = np.int64(payload).view(np.float64)
                    m[r + j] = x if kind == op.CONSTANT else own[payload, j]
            elif kind == op.BEGIN:
                x = 0.0
                for j in range(w):
                    x += m[u(a + j)]
                at = at if x else payload + 1
            elif kind == op.END:
                at = payload
            elif kind == op.WRITE:
                for j in range(w):
                    if m[u(c + j)] >= 0:
                        m[u(r + np.int64(m[u(c + j)]) * w + j)] = m[u(a + j)]
            elif kind == op.TAKE:
                for j in range(w):
                    last = own[source, u(j)] - 1.0
                    for place in range(own[extent, u(j)]):
                        i = place * w + j
                        x = m[u(b + i)]
                        m[u(r + i)] = m[u(a + np.int64(min(x, last) if x > 0 else 0.0) * w + j)]
            else:
                for j in range(w):
                    _along(kind, m, r + j, a + j, b + j, own[extent, j], own[source, j], w)


@kernel
def _along(
    kind: int, m: NDArray, r: int, a: int, b: int, places: int, sources: int, w: int
) -> None:
    """In one lane of `w`, an operation that gives so many `places` from so many `sources`."""
    if kind == op.PLACE or kind == op.PUT:
        for i in range(places):
            m[r + i * w] = i if kind == op.PLACE else 0.0
        for i in range(sources if kind == op.PUT else 0):
            x = m[b + i * w]
            m[r + np.int64(min(x, places - 1.0) if x > 0 else 0.0) * w] += m[a + i * w]
    elif kind == op.ORDER:  # by insertion, as nodes are nearly in order
        for i in range(places):
            x, y, k = m[a + i * w], m[b + i * w], i
            while k:
                other = np.int64(m[r + (k - 1) * w]) * w
                if not (x < m[a + other] or (x == m[a + other] and y < m[b + other])):
                    break
                m[r + k * w] = m[r + (k - 1) * w]
                k -= 1
            m[r + k * w] = i
    else:
        step = 0 if kind == op.LARGEST else w
        x = m[r] = m[a]
        for i in range(1, sources):
            y = m[a + i * w]
            x = m[r + i * step] = x + y if kind == op.RUNNING_SUM else y if y > x or y != y else x

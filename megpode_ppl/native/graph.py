"""A function as a graph of scalar operations, with constants folded and repeats merged.

An array is stood for by an array of the numbers of its entries' nodes. Its one *long* axis, whose
length is not known until it is run, has size 1 there: a node holds all places along it. JAX traces
such an axis with one of the `LONG` sizes, so a size or a number close to one of those is a length.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import operations as op
from .kernel import kernel
from .operations import (
    ADD,
    CONSTANT,
    DIV,
    EQUAL,
    FILL,
    FLOOR,
    LENGTH,
    LESS,
    MUL,
    NEG,
    ORDER,
    PLACE,
    PUT,
    ROUND,
    SELECT,
    SUB,
    TAKE,
    scalar,
)

LONG = (7_368_787, 8_960_453, 10_570_841, 12_195_257)
_NEAR, _MOST_NODES = 8, 1 << 22
# A node's extent numbers its long axis, and is 0 if it has none. Its scope is ONCE if it is the
# same for all subjects and draws, else EACH, else the innermost loop that it varies in. It is
# active if it has a derivative in the inputs.
OP, A, B, C, EXTENT, PAYLOAD, SCOPE, ACTIVE = range(8)
ONCE, EACH = 0, 1
ZERO, ONE = np.array(0), np.array(1)
Ids = NDArray[np.int64]


class Unflattenable(Exception):
    """The function holds something that tapes have no instruction for, or is too large."""


@kernel
def _node(
    nodes: NDArray, table: NDArray, kind: int, a: int, b: int, c: int, extent: int, payload: int
) -> int:
    """The one node with these fields. The table's last entry counts the nodes."""
    code = payload ^ (payload >> 32)
    for field in (kind, a, b, c, extent):
        code = (code ^ field) * 0x2545F4914F6CDD1D
        code ^= code >> 29
    while table[code & (len(table) - 2)] >= 0:
        i = table[code & (len(table) - 2)]
        same = nodes[i, OP] == kind and nodes[i, EXTENT] == extent and nodes[i, PAYLOAD] == payload
        if same and nodes[i, A] == a and nodes[i, B] == b and nodes[i, C] == c:
            return i
        code += 1
    i = table[code & (len(table) - 2)] = table[-1]
    table[-1] += 1
    nodes[i, OP], nodes[i, A], nodes[i, B], nodes[i, C] = kind, a, b, c
    nodes[i, EXTENT], nodes[i, PAYLOAD] = extent, payload
    least = EACH if extent or kind == LENGTH else ONCE
    nodes[i, SCOPE] = max(nodes[a, SCOPE], nodes[b, SCOPE], nodes[c, SCOPE], least)
    steps = LESS <= kind <= EQUAL or FLOOR <= kind <= ROUND or kind == ORDER
    nodes[i, ACTIVE] = 0 if steps else nodes[a, ACTIVE] | nodes[b, ACTIVE] | nodes[c, ACTIVE]
    return i


@kernel
def _emit(
    nodes: NDArray, table: NDArray, kind: int, operands: NDArray, source: int, target: int
) -> None:
    """Replace the first of the three rows of `operands` by the results. See `Graph.__call__`."""
    none = np.int64(0)
    for k in range(operands.shape[1]):
        if kind == CONSTANT or PLACE <= kind <= LENGTH:
            operands[0, k] = _node(nodes, table, kind, none, none, none, target, operands[0, k])
            continue
        extent = source
        for row in range(3):
            if nodes[operands[row, k], OP] == FILL:
                operands[row, k] = nodes[operands[row, k], A]
            extent = max(extent, nodes[operands[row, k], EXTENT])
        a, b, c = operands[0, k], operands[1, k], operands[2, k]
        if (kind == ADD or kind == MUL) and a < b:  # noqa: SIM109
            a, b = b, a
        result, known = -1, nodes[a, OP] == CONSTANT
        if kind == SELECT:
            result = c if a == 0 or b == c else b if known else -1
        elif kind < FILL and known and nodes[b, OP] == CONSTANT:
            x = np.int64(nodes[a, PAYLOAD]).view(np.float64)
            y = np.int64(nodes[b, PAYLOAD]).view(np.float64)
            bits = np.float64(scalar(kind, x, y) + 0.0).view(np.int64)
            result = _node(nodes, table, np.int64(CONSTANT), none, none, none, none, bits)
        elif (kind == MUL and b == 0) or (a == 0 and (kind == DIV or FILL < kind <= PUT)):
            result = 0
        elif (kind <= SUB and b == 0) or (MUL <= kind <= DIV and b == 1):
            result = a
        elif kind == NEG and nodes[a, OP] == NEG:
            result = nodes[a, A]
        elif kind == TAKE:
            whole = nodes[b, OP] == PLACE and nodes[b, EXTENT] == nodes[a, EXTENT]
            result = a
            if nodes[a, EXTENT] and not whole:
                result = _node(nodes, table, kind, a, b, none, nodes[b, EXTENT], none)
        if result < 0:
            operands[0, k], operands[1, k] = a, b
            for row in range(op.ARITY[kind] if extent else 0):
                i, fill = operands[row, k], np.int64(FILL)
                if not nodes[i, EXTENT]:
                    operands[row, k] = _node(nodes, table, fill, i, none, none, extent, none)
            a, b, c = operands[0, k], operands[1, k], operands[2, k]
            extent = extent if kind < FILL else target
            result = a if kind == FILL else _node(nodes, table, kind, a, b, c, extent, none)
        operands[0, k] = result


@kernel
def _rehash(nodes: NDArray, table: NDArray, old: NDArray) -> None:
    for i in range(len(old)):
        table[-1] = i
        if old[i, OP] <= CONSTANT:
            row = old[i]
            _node(nodes, table, row[OP], row[A], row[B], row[C], row[EXTENT], row[PAYLOAD])
    table[-1] = len(old)


def is_long(size: int) -> bool:
    return size >= LONG[0] - _NEAR


def short(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape of the array of nodes that stands for an array of this shape."""
    return tuple(1 if size >= LONG[0] - _NEAR else size for size in shape)


def as_length(size: float) -> tuple[int, int] | None:
    """The long axis whose length this is, and what is added to that."""
    near = (k for k, long in enumerate(LONG) if abs(size - long) <= _NEAR and size == int(size))
    return next(((k, int(size) - LONG[k]) for k in near), None)


class Graph:
    """`history` has the range of nodes that each call made, or a function that is its derivative.

    `parents` has the scope that each scope lies in, and `unknown` the causes of unknown nodes.
    `running` marks the lanes that have not finished the loops about the present scope.
    """

    def __init__(self) -> None:
        self.nodes, self._table = np.zeros((0, 8), np.int64), np.zeros(1, np.int64)
        self.extents: list[tuple[int, int]] = [(-1, 1)]
        self.parents, self.scope, self.running = [ONCE, ONCE], EACH, ONE
        self.unknown: list[str] = []
        self.history: list[tuple[int, int, int] | Callable] = []
        self.constant([0.0, 1.0])

    def __len__(self) -> int:
        return int(self._table[-1])

    def _make_room(self, more: int) -> None:
        if (needed := len(self) + more) <= len(self.nodes):
            return
        if needed > _MOST_NODES:
            raise Unflattenable("its size")
        old, size = self.nodes[: len(self)], max(1 << (2 * needed).bit_length(), 1 << 14)
        self.nodes, self._table = np.zeros((size, 8), np.int64), np.full(2 * size + 1, -1)
        _rehash(self.nodes, self._table, old)
        self.nodes[: len(old)] = old

    def __call__(self, kind: int, *operands: Any, source: int = 0, target: int = 0) -> Ids:
        """An operation on arrays of nodes, which broadcast.

        One along a long axis has the extent of its operands as `source`, and its own as `target`.
        """
        shape = np.broadcast(*operands).shape
        rows = np.zeros((3, *shape), np.int64)
        for row, operand in enumerate(operands):
            rows[row] = operand
        flat, first, piece = rows.reshape(3, -1), len(self), 1 << 14
        for at in range(0, flat.shape[1], piece):
            part = np.ascontiguousarray(flat[:, at : at + piece])
            self._make_room(4 * part.shape[1])
            _emit(self.nodes, self._table, kind, part, source, target)
            flat[0, at : at + piece] = part[0]
        if len(self) > first:
            self.history.append((kind, first, len(self)))
        return rows[0, ...]

    def append(
        self, kind: int, *operands: Any, extent: Any, scope: Any, payload: Any = 0, active: Any = 0
    ) -> Ids:
        """New nodes, which are merged with no others."""
        fields = (kind, *operands, *[0] * (3 - len(operands)), extent, payload, scope, active)
        rows = np.stack(np.broadcast_arrays(*fields), -1)
        first, count = len(self), rows.size // 8
        self._make_room(count)
        self.nodes[first : first + count] = rows.reshape(-1, 8)
        self._table[-1] += count
        return np.arange(first, first + count).reshape(rows.shape[:-1])

    def alias(self, ids: Ids, *, active: bool) -> Ids:
        """The same values, through which no derivative flows by itself."""
        extent, scope = self.nodes[ids, EXTENT], self.nodes[ids, SCOPE]
        return self.append(op.ALIAS, ids, extent=extent, scope=scope, active=active)

    def unknown_as(self, cause: str, of: Ids = ZERO, *, active: bool = True) -> Ids:
        """A value that stops a tape from being made, but only if something needs it."""
        self.unknown.append(cause)
        where = {"extent": 0, "scope": self.scope, "payload": len(self.unknown) - 1}
        return self.append(op.UNKNOWN, of, active=active, **where)

    def constant(self, values: Any) -> Ids:
        values = np.asarray(values, np.float64) + 0.0
        if values.size == 1 and (length := as_length(values.item())):
            extent = self.extent([LONG[length[0]]])
            return self(ADD, self(LENGTH, extent), self.constant(length[1])).reshape(values.shape)
        return self(CONSTANT, np.asarray(values).view(np.int64))

    def values(self, ids: Ids) -> NDArray | None:
        """Of constants; or None unless all are."""
        known = self.is_constant(ids).all()
        return np.asarray(self.nodes[ids, PAYLOAD]).view(np.float64) if known else None

    def is_constant(self, ids: Ids) -> NDArray:
        return self.nodes[ids, OP] == CONSTANT

    def is_active(self, ids: Ids | int) -> NDArray:
        return self.nodes[ids, ACTIVE] > 0

    def extent(self, shape: Sequence[int]) -> int:
        if not (long := [as_length(size) for size in shape if is_long(size)]):
            return 0
        if len(long) > 1 or long[0] is None:
            raise Unflattenable("an array with two long axes")
        if long[0] not in self.extents:
            self.extents.append(long[0])
        return self.extents.index(long[0])

    def filled(self, ids: Ids, extent: int) -> Ids:
        return self(FILL, ids, source=extent) if extent else ids

    def places(self, size: int) -> Ids:
        """0, 1, ... along an axis of this size."""
        if is_long(size):
            return self(PLACE, [0], target=self.extent([size]))
        return self.constant(np.arange(size))

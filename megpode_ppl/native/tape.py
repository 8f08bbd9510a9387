"""From a graph to a tape: only what the outputs need, in an order that reuses few registers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import operations as op
from .graph import EACH, EXTENT, ONCE, OP, PAYLOAD, SCOPE, A, B, C, Graph, Ids, Unflattenable
from .kernel import kernel

_OPERANDS = slice(A, C + 1)


@kernel
def _visit(nodes: NDArray, roots: NDArray, onward: bool, seen: NDArray, stack: NDArray) -> int:
    """Number in `seen`, from 1, all that the roots need, each after its operands.

    Only with `onward` does a loop's carry need what is computed for its next turn.
    """
    count = 0
    for root in roots:
        depth = 0
        if not seen[root]:
            stack[0], seen[root], depth = root, -1, 1
        while depth:
            i, below = stack[depth - 1], -1
            for column in range(A, C + 1):
                j = nodes[i, column]
                # The earlier operand of a running sum is the long chain, which should come first.
                if not seen[j] and (onward or j < i) and below < 0:
                    below = j
            if below < 0:
                count += 1
                seen[i], depth = count, depth - 1
            else:
                stack[depth], seen[below] = below, -1
                depth += 1
    return count


@kernel
def _allocate(
    code: NDArray, last: NDArray, register: NDArray, free: NDArray, link: NDArray
) -> None:
    """A register for each row, which is free again after the row `last`.

    `free` has, by extent, the row that released one most lately and then the number in use.
    A result never shares a register with an operand.
    """
    for i in range(len(code)):
        extent = code[i, EXTENT]
        j = free[extent, 0]
        if j >= 0:
            register[i], free[extent, 0] = register[j], link[j, 1]
        else:
            register[i] = free[extent, 1]
            free[extent, 1] += 1
        if last[i] < len(code):
            link[i, 1], link[last[i], 0] = link[last[i], 0], i
        j = link[i, 0]
        while j >= 0:
            following = link[j, 1]
            link[j, 1], free[code[j, EXTENT], 0] = free[code[j, EXTENT], 0], j
            j = following


def _needed(nodes: NDArray, roots: Ids, *, onward: bool) -> NDArray:
    seen = np.zeros(len(nodes), np.int64)
    _visit(nodes, roots, onward, seen, np.empty_like(seen))
    return seen


def _fuse(nodes: NDArray, live: Ids) -> None:
    """Join each product that is used once to the sum that uses it."""
    uses = np.bincount(nodes[live, _OPERANDS].ravel(), minlength=len(nodes))

    def of(kind: int) -> Ids:
        return live[nodes[live, OP] == kind]

    def absorbing(ids: Ids, column: int, kind: int) -> tuple[Ids, Ids]:
        inner = nodes[ids, column]
        fits = (nodes[inner, OP] == kind) & (uses[inner] == 1)
        fits &= nodes[inner, SCOPE] == nodes[ids, SCOPE]
        return ids[fits], inner[fits]

    sums, products = absorbing(of(op.SUM), A, op.MUL)
    nodes[sums, OP], nodes[sums, A : B + 1] = op.DOT, nodes[products, A : B + 1]
    for column in (B, A):
        ids = of(op.MUL)
        ids = ids[nodes[nodes[ids, column], OP] == op.FILL]
        wide, narrow = nodes[ids, A + B - column], nodes[nodes[ids, column], A]
        nodes[ids, OP], nodes[ids, A], nodes[ids, B] = op.SCALE, wide, narrow
    for column in (B, A):
        for kind, fused in ((op.MUL, op.MULTIPLY_ADD), (op.SCALE, op.SCALE_ADD)):
            sums, products = absorbing(of(op.ADD), column, kind)
            nodes[sums, C], nodes[sums, OP] = nodes[sums, A + B - column], fused
            nodes[sums, A : B + 1] = nodes[products, A : B + 1]


def _in_scopes(nodes: NDArray, order: Ids, parents: list[int]) -> Ids:
    """The same nodes, with those of each loop together, at the place of its end."""
    scopes = nodes[order, SCOPE]
    ends = np.flatnonzero(nodes[order, OP] == op.END)

    def within(scope: int) -> Ids:
        own = np.flatnonzero(scopes == scope)
        loops = [end for end in ends if parents[scopes[end]] == scope]
        first, *rest = np.split(order[own], np.searchsorted(own, loops))
        inner = (within(scopes[end]) for end in loops)
        return np.concatenate([first, *(p for pair in zip(inner, rest, strict=True) for p in pair)])

    return np.concatenate([within(ONCE), within(EACH)])


def _last_reads(code: NDArray, parents: list[int]) -> NDArray:
    """A value that a loop reads, but does not compute, is needed until that loop ends."""
    rows, scopes = np.arange(len(code)), code[:, SCOPE]
    ends = np.full(len(parents), len(code))
    ends[scopes[code[:, OP] == op.END]] = rows[code[:, OP] == op.END]
    read, by = code[:, _OPERANDS].ravel(), rows.repeat(3)
    scope = scopes[by]
    while (outer := (scope > scopes[read])).any():
        by[outer], scope[outer] = ends[scope[outer]], np.take(parents, scope[outer])
    last = rows.copy()
    np.maximum.at(last, read, by)
    return last


class Placed(NamedTuple):
    """A tape's `code` as the machine reads it, for a memory of this `size`."""

    code: NDArray
    size: int


@dataclass(frozen=True, eq=False)
class Tape:
    """In `code`, operands are rows. `registers` counts those of each of the `extents`."""

    code: NDArray
    register: NDArray
    registers: NDArray
    extents: NDArray
    once: int
    _placed: dict[bytes, Placed] = field(default_factory=dict)

    @property
    def loaded(self) -> list[int]:
        """The arrays that it reads."""
        return np.unique(self.code[self.code[:, OP] == op.LOAD, PAYLOAD] >> 32).tolist()

    def placed(self, widths: NDArray) -> Placed:
        """With room for so many numbers in a register of each extent."""
        if (found := self._placed.get(key := widths.tobytes())) is None:
            code, starts = self.code, np.append(0, np.cumsum(self.registers * widths))
            extent = code[:, EXTENT]
            address = starts[extent] + self.register * widths[extent]
            in_place = np.isin(code[:, OP], (op.BACK, op.WRITE))
            result = np.where(in_place, address[code[:, B]], address)
            columns = (code[:, OP], result, address[code[:, _OPERANDS]], extent, extent[code[:, A]])
            found = Placed(np.column_stack([*columns, code[:, PAYLOAD]]), int(starts[-1]))
            if len(self._placed) >= 4:
                self._placed.clear()
            self._placed[key] = found
        return found


def make_tape(graph: Graph, stores: Ids) -> Tape:
    nodes = graph.nodes[: len(graph)].copy()
    source = np.where(nodes[:, OP] == op.ALIAS, nodes[:, A], np.arange(len(nodes)))
    while (source != source[source]).any():
        source = source[source]
    nodes[:, _OPERANDS] = source[nodes[:, _OPERANDS]]
    stores = np.append(0, stores)
    _fuse(nodes, np.flatnonzero(_needed(nodes, stores, onward=True)))
    live = np.flatnonzero(_needed(nodes, stores, onward=True))
    if len(unknown := live[nodes[live, OP] == op.UNKNOWN]):
        raise Unflattenable(graph.unknown[nodes[unknown[0], PAYLOAD]])
    kinds = nodes[live, OP]
    rank = _needed(
        nodes, live[(live == 0) | (kinds >= op.STORE) & (kinds <= op.RESULT)], onward=False
    )
    order = _in_scopes(nodes, live[np.argsort(rank[live])], graph.parents)
    row = np.zeros(len(nodes), np.int64)
    row[order] = np.arange(len(order))
    code = nodes[order]
    code[:, _OPERANDS] = row[code[:, _OPERANDS]]
    ends = np.flatnonzero(code[:, OP] == op.END)
    code[ends, PAYLOAD], code[code[ends, A], PAYLOAD] = code[ends, A], ends
    register, free = np.zeros(len(code), np.int64), np.tile([-1, 0], (len(graph.extents), 1))
    _allocate(code, _last_reads(code, graph.parents), register, free, np.full((len(code), 2), -1))
    once = int((code[:, SCOPE] == ONCE).sum())
    return Tape(code, register, free[:, 1], np.array(graph.extents), once)

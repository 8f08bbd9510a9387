"""The reverse derivative of a graph, as more nodes of it."""

import math
from collections.abc import Callable

import numpy as np

from . import operations as op
from .graph import EXTENT, ONE, OP, ZERO, A, B, C, Graph, Ids, Unflattenable
from .operations import ADD, DIV, EQUAL, LESS, MUL, NEG, SELECT, SUB


def _share(g: Graph, wins: Ids, a: Ids, b: Ids) -> Ids:
    """A tie is shared, as in JAX."""
    return g(SELECT, g(EQUAL, a, b), g.constant(0.5), wins)


def _bell(g: Graph, x: Ids, sign: float) -> Ids:
    return g(MUL, g.constant(sign * 2 / math.sqrt(math.pi)), g(op.EXP, g(NEG, g(MUL, x, x))))


def _squares(g: Graph, a: Ids, b: Ids) -> Ids:
    return g(ADD, g(MUL, a, a), g(MUL, b, b))


# The derivatives of r = op(a, b) in its operands, each as a function of (graph, a, b, r).
_SLOPES: dict[int, tuple[Callable[[Graph, Ids, Ids, Ids], Ids], ...]] = {
    ADD: (lambda g, a, b, r: ONE, lambda g, a, b, r: ONE),
    MUL: (lambda g, a, b, r: b, lambda g, a, b, r: a),
    op.MAX: (
        lambda g, a, b, r: _share(g, g(LESS, b, a), a, b),
        lambda g, a, b, r: _share(g, g(LESS, a, b), a, b),
    ),
    op.MIN: (
        lambda g, a, b, r: _share(g, g(LESS, a, b), a, b),
        lambda g, a, b, r: _share(g, g(LESS, b, a), a, b),
    ),
    op.SQRT: (lambda g, a, b, r: g(DIV, g.constant(0.5), r),),
    op.ABS: (lambda g, a, b, r: g(SELECT, g(LESS, a, ZERO), g.constant(-1), ONE),),
    op.EXP: (lambda g, a, b, r: r,),
    op.LOG: (lambda g, a, b, r: g(DIV, ONE, a),),
    op.LOG1P: (lambda g, a, b, r: g(DIV, ONE, g(ADD, a, ONE)),),
    op.EXPM1: (lambda g, a, b, r: g(ADD, r, ONE),),
    op.POW: (
        lambda g, a, b, r: g(
            SELECT, g(EQUAL, b, ZERO), ZERO, g(MUL, b, g(op.POW, a, g(SUB, b, ONE)))
        ),
        lambda g, a, b, r: g(MUL, r, g(op.LOG, g(SELECT, g(EQUAL, a, ZERO), ONE, a))),
    ),
    op.LOGISTIC: (lambda g, a, b, r: g(MUL, r, g(SUB, ONE, r)),),
    op.TANH: (lambda g, a, b, r: g(MUL, g(ADD, ONE, r), g(SUB, ONE, r)),),
    op.SINH: (lambda g, a, b, r: g(op.COSH, a),),
    op.COSH: (lambda g, a, b, r: g(op.SINH, a),),
    op.ASINH: (lambda g, a, b, r: g(DIV, ONE, g(op.SQRT, _squares(g, a, ONE))),),
    op.SIN: (lambda g, a, b, r: g(op.COS, a),),
    op.COS: (lambda g, a, b, r: g(NEG, g(op.SIN, a)),),
    op.ATAN2: (
        lambda g, a, b, r: g(DIV, b, _squares(g, a, b)),
        lambda g, a, b, r: g(NEG, g(DIV, a, _squares(g, a, b))),
    ),
    op.ERF: (lambda g, a, b, r: _bell(g, a, 1),),
    op.ERFC: (lambda g, a, b, r: _bell(g, a, -1),),
    op.LGAMMA: (lambda g, a, b, r: g(op.POLYGAMMA, ZERO, a),),
    op.POLYGAMMA: (lambda g, a, b, r: ZERO, lambda g, a, b, r: g(op.POLYGAMMA, g(ADD, a, ONE), b)),
    op.REMAINDER: (lambda g, a, b, r: ONE, lambda g, a, b, r: g(DIV, g(SUB, r, a), b)),
}


def flipped(g: Graph, ids: Ids, extent: int) -> Ids:
    last = g(SUB, g(op.LENGTH, extent), ONE)
    return g(op.TAKE, ids, g(SUB, last, g(op.PLACE, 0, target=extent)))


class Adjoints:
    """The derivative of a sum of weighted outputs in each node that the graph had at the start."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._history = graph, list(graph.history)
        self.of = np.zeros(len(graph), np.int64)

    def add(self, ids: Ids, slopes: Ids) -> None:
        ids, slopes = (each.ravel() for each in np.broadcast_arrays(ids, slopes))
        counts = self.graph.is_active(ids) & (slopes > 0)
        ids, slopes = ids[counts], slopes[counts]
        while len(ids):
            distinct, first = np.unique(ids, return_index=True)
            self.of[distinct] = self.graph(ADD, self.of[distinct], slopes[first])
            if len(distinct) == len(ids):
                break
            ids, slopes = np.delete(ids, first), np.delete(slopes, first)

    def add_along(self, ids: Ids, slopes: Ids, extent: int) -> None:
        """For an array with this extent, whose entries may be the same at all places."""
        ids, slopes = np.broadcast_arrays(ids, slopes)
        if extent and (same := self.graph.nodes[ids, EXTENT] == 0).any():
            slopes = slopes.copy()
            slopes[same] = self.graph(op.SUM, slopes[same], source=extent)
        self.add(ids, slopes)

    def sweep(self) -> None:
        g = self.graph
        for entry in reversed(self._history):
            if callable(entry):
                entry(self)
                continue
            kind, first, end = entry
            if len(ids := first + np.flatnonzero(self.of[first:end])):
                own = g.nodes[ids, OP] != op.FILL
                self._pass_on(kind, ids[own])
                ids = first + np.flatnonzero(
                    self.of[first:end] * (g.nodes[first:end, OP] == op.FILL)
                )
                self._pass_on(op.FILL, ids)

    def _pass_on(self, kind: int, r: Ids) -> None:
        if not len(r):
            return
        g, slope = self.graph, self.of[r]
        a, b, c, extents = g.nodes[r][:, [A, B, C, EXTENT]].T
        if kind == SELECT:
            self.add(b, g(SELECT, a, slope, ZERO))
            self.add(c, g(SELECT, a, ZERO, slope))
        elif kind == NEG:
            self.add(a, g(NEG, slope))
        elif kind == SUB:
            self.add(a, slope)
            self.add(b, g(NEG, slope))
        elif kind == DIV:
            self.add(a, share := g(DIV, slope, b))
            self.add(b, g(NEG, g(MUL, share, r)))
        elif kind in _SLOPES:
            for operand, partial in zip((a, b), _SLOPES[kind], strict=False):
                if g.is_active(operand).any():
                    self.add(operand, g(MUL, slope, partial(g, a, b, r)))
        else:
            sources = g.nodes[a, EXTENT]
            for own, source in sorted(set(zip(extents.tolist(), sources.tolist(), strict=True))):
                these = (extents == own) & (sources == source)
                where = (a[these], b[these], r[these], slope[these])
                self.add(a[these], self._along(kind, *where, own, source))

    def _along(self, kind: int, a: Ids, b: Ids, r: Ids, slope: Ids, own: int, source: int) -> Ids:
        g = self.graph
        if kind == op.FILL:
            return g(op.SUM, slope, source=own)
        if kind == op.SUM:
            return slope
        if kind == op.TAKE:
            return g(op.PUT, slope, b, source=own, target=source)
        if kind == op.RUNNING_SUM:
            total = g(op.RUNNING_SUM, flipped(g, slope, own), source=own, target=own)
            return flipped(g, total, own)
        if kind == op.LARGEST:
            wins = g(EQUAL, a, r)
            return g(MUL, wins, g(DIV, slope, g(op.SUM, wins, source=source)))
        raise Unflattenable("the derivative of a running maximum")

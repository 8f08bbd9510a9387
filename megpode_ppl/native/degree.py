"""Which results of a function are affine, read from its operations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import operations as op
from .flatten import flatten
from .graph import EACH, OP, A, B, C, Graph, Unflattenable

_SUMS = (op.ADD, op.SUB, op.NEG)


def affine_entries(traced: Any, degrees: Sequence[float]) -> NDArray:
    """Of a jaxpr's first result, each marked or not.

    An argument's degree is 1 if it is a variable, 0 if it is a coefficient, and infinite if the
    result must not depend on it. In doubt, the answer is no.
    """
    g = Graph()
    given = [
        g.append(op.LOAD, np.zeros(a.shape, int), extent=0, scope=EACH) for a in traced.in_avals
    ]
    try:
        result = flatten(g, traced, *given)[0]
    except Unflattenable:
        return np.zeros(traced.out_avals[0].shape, bool)
    found = np.zeros(len(g))
    for ids, degree in zip(given, degrees, strict=True):
        found[ids] = degree
    for node, (kind, *operands) in enumerate(g.nodes[: len(g), [OP, A, B, C]].tolist()):
        a, b, c = found[operands]
        if kind in _SUMS or (kind == op.DIV and not b) or (kind == op.SELECT and not a):
            found[node] = max(a, b, c)
        elif kind == op.MUL:
            found[node] = a + b
        elif a or b or c or kind == op.CARRY or (kind == op.UNKNOWN and g.is_active(node)):
            found[node] = math.inf
    return found[result] <= 1

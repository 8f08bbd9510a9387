"""More of `rules`: reductions, sorts, products and factorisations."""

import math
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from . import operations as op
from .derivatives import flipped
from .graph import ZERO, Graph, Ids, Unflattenable, is_long, short
from .operations import ADD, DIV, LESS, MAX, MIN, MUL, NEG, SELECT, SUB
from .rules import operand_shape, result_shape, rule


def _fold(g: Graph, kind: int, rows: Ids, nothing: float) -> Ids:
    """Over the first axis."""
    while len(rows) > 64:
        half = len(rows) // 2
        rows = np.concatenate([g(kind, rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return reduce(partial(g, kind), rows) if len(rows) else g.constant(nothing)


def _over_places(g: Graph, kind: int, x: Ids, extent: int, *, running: bool = False) -> Ids:
    if kind == MUL:
        raise Unflattenable("a product along a long axis")
    if kind == MIN:
        return g(NEG, _over_places(g, MAX, g(NEG, x), extent, running=running))
    kinds = (op.RUNNING_SUM, op.RUNNING_MAX) if running else (op.SUM, op.LARGEST)
    return g(kinds[kind == MAX], x, source=extent, target=extent * running)


_REDUCTIONS = {"sum": (ADD, 0), "prod": (MUL, 1), "max": (MAX, -math.inf), "min": (MIN, math.inf)}
_REDUCTIONS |= {"or": (MAX, 0), "and": (MIN, 1)}


@rule(*(f"reduce_{name}" for name in _REDUCTIONS))
def _reduced(g: Graph, e: Any, x: Ids) -> Ids:
    (kind, nothing), axes = _REDUCTIONS[e.primitive.name.removeprefix("reduce_")], e.params["axes"]
    rows = np.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(math.prod(rows.shape[: len(axes)]), *short(result_shape(e)))
    found, extent = _fold(g, kind, rows, nothing), g.extent([operand_shape(e)[k] for k in axes])
    return _over_places(g, kind, found, extent) if extent else found


@rule("cumsum", "cumprod", "cummax", "cummin")
def _running(g: Graph, e: Any, x: Ids) -> Ids:
    kind, axis = _REDUCTIONS[e.primitive.name.removeprefix("cum")][0], e.params["axis"]
    if extent := g.extent([operand_shape(e)[axis]]):
        turned = partial(flipped, g, extent=extent) if e.params["reverse"] else np.asarray
        return turned(_over_places(g, kind, turned(x), extent, running=True))
    step = -1 if e.params["reverse"] else 1
    rows = list(accumulate(np.moveaxis(x, axis, 0)[::step], partial(g, kind)))
    return np.stack(rows[::step], axis) if rows else x


@rule("argmax", "argmin")
def _extreme(g: Graph, e: Any, x: Ids) -> Ids:
    (axis,) = e.params["axes"]
    if is_long(operand_shape(e)[axis]):
        raise Unflattenable("a search along a long axis")
    (best, *rest), found = (
        np.moveaxis(x if e.primitive.name == "argmax" else g(NEG, x), axis, 0),
        ZERO,
    )
    for k, other in enumerate(rest, 1):
        found, best = g(SELECT, g(LESS, best, other), g.constant(k), found), g(MAX, best, other)
    return found


@rule("sort")
def _sorted(g: Graph, e: Any, *operands: Ids) -> list[Ids]:
    extent, keys = (
        g.extent([operand_shape(e)[e.params["dimension"]]]),
        operands[: e.params["num_keys"]],
    )
    if not extent or len(keys) > 2:
        raise Unflattenable("a sort")
    order = g(op.ORDER, *keys, source=extent, target=extent)
    return [g(op.TAKE, x, order) for x in operands]


@rule("dot_general")
def _product(g: Graph, e: Any, *operands: Ids) -> Ids:
    (summed, batched), arranged = e.params["dimension_numbers"], []
    for x, inner, batch in zip(operands, summed, batched, strict=True):
        free = [k for k in range(x.ndim) if k not in (*inner, *batch)]
        sizes = [math.prod(x.shape[k] for k in axes) for axes in (inner, batch, free)]
        arranged.append(x.transpose([*inner, *batch, *free]).reshape(sizes))
    terms = g(MUL, arranged[0][..., None], arranged[1][:, :, None])
    found = _fold(g, ADD, terms.reshape(len(terms), *short(result_shape(e))), 0)
    extent = g.extent([operand_shape(e)[k] for k in summed[0]])
    return _over_places(g, ADD, found, extent) if extent else found


@rule("cholesky")
def _cholesky(g: Graph, _: Any, x: Ids) -> Ids:
    x = np.tril(x)
    for k in range(x.shape[-1]):
        x[..., k, k] = g(op.SQRT, x[..., k, k])
        column = x[..., k + 1 :, k] = g(DIV, x[..., k + 1 :, k], x[..., k, k, None])
        outer = g(
            MUL, np.tril(column[..., None].repeat(column.shape[-1], -1)), column[..., None, :]
        )
        x[..., k + 1 :, k + 1 :] = g(SUB, x[..., k + 1 :, k + 1 :], outer)
    return x


@rule("triangular_solve")
def _substituted(g: Graph, e: Any, a: Ids, b: Ids) -> Ids:
    left, lower = e.params["left_side"], e.params["lower"]
    if e.params["transpose_a"] == left:
        a, lower = a.mT, not lower
    step = 1 if lower else -1
    a, x = a[..., ::step, ::step], (b if left else b.mT)[..., ::step, :].copy()
    for k in range(a.shape[-1]):
        if not e.params["unit_diagonal"]:
            x[..., k, :] = g(DIV, x[..., k, :], a[..., k, k, None])
        outer = g(MUL, a[..., k + 1 :, k, None], x[..., k, None, :])
        x[..., k + 1 :, :] = g(SUB, x[..., k + 1 :, :], outer)
    return x[..., ::step, :] if left else x[..., ::step, :].mT

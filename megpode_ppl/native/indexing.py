"""Slices, gathers and scatters of arrays of nodes, whose indices may be constants or not."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .graph import ONE, ZERO, Graph, Ids, Unflattenable, is_long, short
from .operations import ADD, AT_MOST, EQUAL, MAX, MIN, MUL, SELECT, SUB, TAKE

Shape = Sequence[int]


def places(g: Graph, shape: Shape, axis: int) -> Ids:
    """Each entry's index along one axis, to broadcast with the array."""
    return g.places(shape[axis]).reshape([-1 if k == axis else 1 for k in range(len(shape))])


def look_up(g: Graph, x: Ids, shape: Shape, indices: Sequence[Ids]) -> Ids:
    """The entries at these indices, one array of them for each axis."""

    def given(known: tuple) -> Ids:
        if (axis := len(known)) == len(shape):
            return np.asarray(x[known])
        index = indices[axis]
        if is_long(shape[axis]):
            return g(TAKE, given((*known, np.zeros_like(index))), index)
        if (values := g.values(index)) is not None:
            return given((*known, values.astype(int).clip(0, shape[axis] - 1)))
        found = given((*known, np.zeros_like(index)))
        for k in range(1, shape[axis]):
            reached = g(AT_MOST, g.constant(k), index)
            found = g(SELECT, reached, given((*known, np.full_like(index, k))), found)
        return found

    return given(())


def along(g: Graph, x: Ids, shape: Shape, axis: int, index: Ids) -> Ids:
    """With another `index` along one axis, which broadcasts with the array."""
    indices = [index if k == axis else places(g, shape, k) for k in range(len(shape))]
    return look_up(g, x, shape, indices)


def sliced(g: Graph, x: Ids, shape: Shape, axis: int, start: int, size: int, step: int = 1) -> Ids:
    if not is_long(shape[axis]):
        return np.take(x, start + step * np.arange(size), axis)
    index = places(g, [*shape[:axis], size, *shape[axis + 1 :]], axis)
    return g(TAKE, x, g(ADD, g.constant(start), g(MUL, g.constant(step), index)))


def joined(g: Graph, parts: Sequence[Ids], shapes: Sequence[Shape], whole: Shape, axis: int) -> Ids:
    if not is_long(whole[axis]):
        return np.concatenate(parts, axis)
    found, start = ZERO, 0
    for part, shape in zip(parts, shapes, strict=True):
        if shape[axis]:
            index = g(SUB, places(g, whole, axis), g.constant(start))
            own = along(g, part, shape, axis, index)
            found = g(SELECT, g(AT_MOST, ZERO, index), own, found) if start else own
            start += shape[axis]
    return found


def padded(g: Graph, x: Ids, shape: Shape, filler: Ids, axis: int, widths: Shape) -> Ids:
    (before, after, between), size = widths, shape[axis]
    whole = list(shape)
    whole[axis] = before + after + size + max(size - 1, 0) * between
    if is_long(size) or is_long(whole[axis]):
        index = g(SUB, places(g, whole, axis), g.constant(before))
        inside = _within(g, index, g.constant(size - 1))
        return g(SELECT, inside, along(g, x, shape, axis, index), filler)
    found, index = np.full(short(whole), filler), before + (between + 1) * np.arange(size)
    kept = (index >= 0) & (index < whole[axis])
    np.moveaxis(found, axis, 0)[index[kept]] = np.moveaxis(x, axis, 0)[kept]
    return found


def _within(g: Graph, index: Ids, last: Ids) -> Ids:
    return g(MUL, g(AT_MOST, ZERO, index), g(AT_MOST, index, last))


def window(
    g: Graph, shape: Shape, starts: dict[int, Ids], sizes: Shape, offsets: Sequence[Ids]
) -> tuple[list[Ids], Ids]:
    """Indices in windows that are moved to lie in the array, and whether they lay in it."""
    indices, inside = list(offsets), ONE
    for axis, start in starts.items():
        if sizes[axis] < shape[axis]:
            last = g.constant(shape[axis] - sizes[axis])
            indices[axis] = g(ADD, g(MIN, g(MAX, start, ZERO), last), offsets[axis])
        inside = g(MUL, inside, _within(g, start, g.constant(shape[axis] - sizes[axis])))
    return indices, inside


def windows(
    g: Graph, shape: Shape, starts: Ids, taken: Shape, numbers: Sequence[Any]
) -> tuple[list[Ids], Ids]:
    """`window` for XLA's gather or scatter, whose dimension `numbers` come in the same order."""
    window_axes, dropped, started, batched, batched_starts = numbers
    batch_axes = [k for k in range(len(taken)) if k not in window_axes]
    kept = [k for k in range(len(shape)) if k not in (*dropped, *batched)]
    offsets, sizes = [ZERO] * len(shape), [1] * len(shape)
    for axis, own in zip(kept, window_axes, strict=True):
        offsets[axis], sizes[axis] = places(g, taken, own), taken[own]
    for axis, own in zip(batched, batched_starts, strict=True):
        offsets[axis] = places(g, taken, batch_axes[own])
    first = {
        axis: np.expand_dims(starts[..., k], tuple(window_axes)) for k, axis in enumerate(started)
    }
    return window(g, shape, first, sizes, offsets)


def scattered(
    g: Graph,
    x: Ids,
    shape: Shape,
    updates: Ids,
    where: tuple[list[Ids], Ids],
    combine: Callable[[Ids, Ids], Ids],
    *,
    long: bool,
) -> Ids:
    """`x`, with each update that counts combined into it. `long` updates have a long axis."""
    *indices, counts, updates = (
        a.ravel() for a in np.broadcast_arrays(*where[0], where[1], updates)
    )
    own = [places(g, shape, axis) for axis in range(len(shape))]
    if long:
        axis = next((k for k, size in enumerate(shape) if is_long(size)), None)
        if axis is None or (indices[axis] != own[axis].item()).any():
            raise Unflattenable("a scatter along a long axis")
        indices[axis], own[axis] = np.zeros_like(updates), ZERO
    known = g.values(np.stack([*indices, counts]))
    if known is None or (not long and any(map(is_long, shape))):
        for *index, count, update in zip(*indices, counts, updates, strict=True):
            hits = (g(EQUAL, each, k) for each, k in zip(own, index, strict=True))
            hit = reduce(lambda a, b: g(MUL, a, b), hits, count)
            x = g(SELECT, hit, combine(x, update), x)
        return x
    flat, counts = x.flatten(), known[-1] > 0
    targets = np.ravel_multi_index(tuple(known[:-1, counts].astype(int)), x.shape).reshape(-1)
    updates = updates[counts]
    while len(targets):
        distinct, first = np.unique(targets, return_index=True)
        flat[distinct] = combine(flat[distinct], updates[first])
        targets, updates = np.delete(targets, first), np.delete(updates, first)
    return flat.reshape(x.shape)

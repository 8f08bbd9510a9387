"""A JAX function of one subject and one draw, run for many: by a tape, or else by `jax.jit`.

Each argument is declared with letters for its leading axes, in this order: "s" for subjects, "d"
for draws, and at most one of `LETTERS` for a long axis. The function sees only the last of these,
and is traced once for all sizes of the three. Every result has a subject axis, and a draw axis if
any argument has.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from numpy.typing import NDArray

from . import machine
from . import operations as op
from .derivatives import Adjoints
from .flatten import flatten
from .graph import EACH, EXTENT, LONG, ONCE, Graph, Ids, Unflattenable, as_length, is_long, short
from .tape import Tape, make_tape
from .vectors import WIDTH

LETTERS = "ntfr"
_MOST_LANES, _MOST_MEMORY, _MOST_KEPT = 64, 1 << 23, 64
# NumPyro keeps one stack of handlers for the whole process, so threads must take turns at it.
TRACING = threading.RLock()
_THREAD = threading.local()
Lengths = Mapping[str, NDArray]


class Leaf(NamedTuple):
    """An array: the letters of its leading axes, and the shape of the rest."""

    axes: str
    shape: tuple[int, ...]
    dtype: Any

    @property
    def traced(self) -> jax.ShapeDtypeStruct:
        long = [LONG[LETTERS.index(letter)] for letter in self.axes if letter in LETTERS]
        return jax.ShapeDtypeStruct((*long, *self.shape), self.dtype)


def _leaf_of(aval: Any, leading: str) -> Leaf:
    shape = aval.shape
    if shape and (length := as_length(shape[0])) and not length[1]:
        leading, shape = leading + LETTERS[length[0]], shape[1:]
    if any(map(is_long, shape)):
        raise Unflattenable("a result whose long axis is not its first")
    return Leaf(leading, shape, aval.dtype)


def _entries(number: int, leaf: Leaf) -> NDArray:
    return (number << 32) + np.arange(math.prod(leaf.shape)).reshape(short(leaf.traced.shape))


def _load(g: Graph, number: int, leaf: Leaf, *, active: bool = False) -> Ids:
    where = {"extent": g.extent(leaf.traced.shape), "scope": EACH if leaf.axes else ONCE}
    return g.append(op.LOAD, payload=_entries(number, leaf), active=active, **where)


class _Layout(NamedTuple):
    """Where arrays of some sizes lie, end to end. See `machine.run`."""

    strides: NDArray
    results: list[tuple[int, int, tuple[int, ...]]]
    size: int


def _memory(size: int) -> NDArray:
    """This thread's own, which is aligned to a vector, and kept for its next tape."""
    memory: NDArray = getattr(_THREAD, "memory", np.zeros(0))
    if len(memory) < size:
        memory = np.zeros(size + WIDTH)
        memory = memory[-memory.ctypes.data // memory.itemsize % WIDTH :]
        _THREAD.memory = memory if size <= 2 * _MOST_MEMORY else np.zeros(0)
    return memory[:size]


class _Runner:
    """A tape, with the arrays that it reads and writes."""

    def __init__(self, g: Graph, given: list[Leaf], found: list[Leaf], results: list[Ids]) -> None:
        stores = [np.zeros(0, np.int64)]
        for number, (leaf, ids) in enumerate(zip(found, results, strict=True), len(given)):
            extent, entries = g.extent(leaf.traced.shape), _entries(number, leaf)[ids > 0]
            values = g.filled(ids[ids > 0], extent)
            stores.append(g.append(op.STORE, values, extent=extent, scope=EACH, payload=entries))
        self.given, self.found = given, found
        self.tape: Tape = make_tape(g, np.concatenate(stores))
        self.loaded, code = self.tape.loaded, self.tape.code[self.tape.once :]
        # More lanes spread the cost of reading an instruction, unless a long axis does already.
        narrow = 5 * np.count_nonzero(code[:, EXTENT]) < len(code) or len(g.parents) > 2
        self.most_lanes = _MOST_LANES if narrow else WIDTH
        self._layouts: dict[Hashable, _Layout] = {}

    def _layout(self, sizes: dict[str, int]) -> _Layout:
        if (known := self._layouts.get(key := tuple(sizes.items()))) is not None:
            return known
        strides, results, at = np.zeros((len(self.given) + len(self.found), 4), np.int64), [], 0
        for number in (*self.loaded, *range(len(self.given), len(strides))):
            at *= number != len(self.given)
            leaf = (self.given + self.found)[number]
            strides[number, 0], step = at, math.prod(leaf.shape)
            for letter in leaf.axes[::-1]:
                strides[number, {"s": 1, "d": 2}.get(letter, 3)] = step
                step *= sizes[letter]
            results.append((at, at + step, (*(sizes[k] for k in leaf.axes), *leaf.shape)))
            at += step
        if len(self._layouts) >= _MOST_KEPT:
            self._layouts.clear()
        return self._layouts.setdefault(key, _Layout(strides, results[len(self.loaded) :], at))

    def _lanes(self, count: int, each: int) -> int:
        """For so many subjects and draws, of which `each` takes so much memory."""
        most = min(_MOST_MEMORY // each, self.most_lanes) // WIDTH * WIDTH
        if count < WIDTH // 2 or not most:
            return 1
        return -(-count // (WIDTH * -(-count // most))) * WIDTH

    def __call__(self, arrays: list, sizes: dict[str, int], lengths: Lengths) -> list[NDArray]:
        tape, layout = self.tape, self._layout(sizes)
        table = np.empty((sizes["s"], len(tape.extents)), np.int64)
        widths = np.ones(len(tape.extents), np.int64)
        for k, (axis, more) in enumerate(tape.extents.tolist()):
            size = sizes[LETTERS[axis]] if k else 0
            table[:, k] = (lengths.get(LETTERS[axis], size) if k else 0) + more
            widths[k] = max(size + more, 1)
        draws = sizes.get("d", 1)
        lanes = self._lanes(sizes["s"] * draws, int(tape.registers @ widths))
        code, size = tape.placed(-(-widths * lanes // WIDTH) * WIDTH)
        memory = _memory(size + len(widths) * max(lanes, WIDTH))
        given = np.concatenate(
            [np.zeros(0), *(arrays[k].ravel() for k in self.loaded)], dtype=float
        )
        found = np.zeros(layout.size)
        machine.run(code, tape.once, memory, table, draws, lanes, layout.strides, given, found)
        return [
            found[start:end].reshape(shape).astype(leaf.dtype, copy=False)
            for leaf, (start, end, shape) in zip(self.found, layout.results, strict=True)
        ]


def _factorises(jaxpr: Any) -> bool:
    """Two batched factorisations in one program can deadlock jaxlib on a small machine."""
    return any(
        e.primitive.name == "cholesky" or any(map(_factorises, jaxprs_in_params(e.params)))
        for e in jaxpr.eqns
    )


class _Traced:
    """A function of arrays of given types. `moving` lists those that it has derivatives in."""

    def __init__(self, function: Callable, given: list[Leaf], moving: Sequence[int]) -> None:
        self.function, self.given, self.moving = function, given, moving
        self.leading = "sd" if any("d" in leaf.axes for leaf in given) else "s"
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*(a.traced for a in given))
        self.structure, self.avals = jax.tree.structure(shapes), traced.out_avals
        self.cause, self.forward, self.factorises = None, None, _factorises(traced.jaxpr)
        try:
            g = self._graph = Graph()
            self._loads = [_load(g, k, leaf, active=k in moving) for k, leaf in enumerate(given)]
            self._results = flatten(g, traced, *self._loads)
            found = [_leaf_of(aval, self.leading) for aval in self.avals]
            self.forward = _Runner(g, given, found, self._results)
        except Unflattenable as cause:
            self.cause = str(cause)
        if self.forward is None or not moving:
            del self._graph

    @property
    def weighted(self) -> list[int]:
        return [k for k, aval in enumerate(self.avals) if aval.dtype.kind == "f"]

    @cached_property
    def reverse(self) -> _Runner | None:
        if self.forward is None:
            return None
        g, weights = self._graph, [self.forward.found[k] for k in self.weighted]
        del self._graph
        adjoints = Adjoints(g)
        try:
            for number, (k, leaf) in enumerate(zip(self.weighted, weights, strict=True)):
                weight = _load(g, len(self.given) + number, leaf)
                adjoints.add_along(self._results[k], weight, g.extent(leaf.traced.shape))
            adjoints.sweep()
            found = [_leaf_of(self.given[k].traced, self.leading) for k in self.moving]
            slopes = [np.asarray(adjoints.of[self._loads[k]]) for k in self.moving]
            return _Runner(g, self.given + weights, found, slopes)
        except Unflattenable:
            return None

    def _mapped(self, function: Callable, axes: list[str]) -> Callable:
        def over(letter: str, inner: Callable) -> Callable:
            own = [letter in each for each in ("s", "d", *axes)]
            if not (letter == "d" and self.factorises):
                return jax.vmap(inner, [0 if has else None for has in own])

            def in_turn(*arrays: Any) -> Any:
                def one(k: Any) -> Any:
                    return inner(*(a[k] if has else a for a, has in zip(arrays, own, strict=True)))

                return jax.lax.map(one, np.arange(len(arrays[1])))

            return in_turn

        def mapped(_: Any, __: Any, *arrays: Any) -> Any:
            return function(*arrays)

        jitted = jax.jit(over("s", over("d", mapped) if "d" in self.leading else mapped))

        def call(arrays: list, sizes: dict[str, int], _: Lengths) -> list[NDArray]:
            with jax.enable_x64(True):
                found = jitted(np.zeros(sizes["s"]), np.zeros(sizes.get("d", 1)), *arrays)
            return [np.array(leaf) for leaf in jax.tree.leaves(found)]

        return call

    @cached_property
    def jitted(self) -> Callable:
        return self._mapped(self.function, [leaf.axes for leaf in self.given])

    @cached_property
    def jitted_reverse(self) -> Callable:
        def pull(*arrays: Any) -> tuple:
            def moved(*free: Any) -> list:
                given = dict(enumerate(arrays[: len(self.given)]))
                given.update(zip(self.moving, free, strict=True))
                found = jax.tree.leaves(self.function(*given.values()))
                return [found[k] for k in self.weighted]

            back = jax.vjp(moved, *(arrays[k] for k in self.moving))[1]
            return back(list(arrays[len(self.given) :]))

        axes = [leaf.axes for leaf in self.given] + [self.leading] * len(self.weighted)
        return self._mapped(pull, axes)


class Taped:
    """`function(fixed, *arguments)`, where `fixed` is hashed and each argument is a tree of arrays.

    `axes` has each argument's letters, or a tree of them. `moving` lists the arguments that
    `pull_back` gives derivatives in. `lengths` has, by letter, how much of a long axis each subject
    uses. What lies beyond that is skipped by a tape, and must do no harm under `jax.jit`.
    """

    def __init__(self, function: Callable, axes: Sequence[Any], moving: Sequence[int] = ()) -> None:
        self.function, self.axes, self.moving = function, tuple(axes), tuple(moving)
        self._letters: dict[Hashable, list[str]] = {}
        self._traced: OrderedDict[Hashable, _Traced] = OrderedDict()

    def _prepare(self, fixed: Hashable, arguments: tuple) -> tuple[_Traced, list, dict[str, int]]:
        leaves, structure = jax.tree.flatten(arguments)
        if (letters := self._letters.get(structure)) is None:
            spread = jax.tree.map(
                lambda k, tree: [k] * len(jax.tree.leaves(tree)), self.axes, arguments
            )
            letters = self._letters[structure] = jax.tree.leaves(spread)
        arrays, sizes, types = list(map(np.asarray, leaves)), {"s": 1}, []
        for array, axes in zip(arrays, letters, strict=True):
            types.append((axes, array.shape[len(axes) :], array.dtype))
            if axes:
                sizes.update(zip(axes, array.shape, strict=False))
        key = (fixed, structure, tuple(types))
        if (traced := self._traced.get(key)) is None:
            with TRACING, jax.enable_x64(True):
                traced = self._traced.get(key) or self._trace(*key)
                self._traced[key] = traced
                if len(self._traced) > _MOST_KEPT:
                    self._traced.popitem(last=False)
        return traced, arrays, sizes

    def _trace(self, fixed: Hashable, structure: Any, types: tuple) -> _Traced:
        numbers = structure.unflatten(range(len(types)))
        moving = jax.tree.leaves([numbers[k] for k in self.moving])

        def function(*leaves: Any) -> Any:
            return self.function(fixed, *structure.unflatten(leaves))

        return _Traced(function, [Leaf(*each) for each in types], moving)

    def __call__(self, fixed: Hashable, *arguments: Any, lengths: Lengths | None = None) -> Any:
        traced, arrays, sizes = self._prepare(fixed, arguments)
        run = traced.forward or traced.jitted
        return traced.structure.unflatten(run(arrays, sizes, lengths or {}))

    def pull_back(
        self, fixed: Hashable, *arguments: Any, weights: Any, lengths: Lengths | None = None
    ) -> list:
        """Each subject's derivatives of the sum of its results times their `weights`."""
        traced, arrays, sizes = self._prepare(fixed, arguments)
        weights = traced.structure.flatten_up_to(weights)
        if "reverse" not in vars(traced):
            with TRACING, jax.enable_x64(True):
                traced.reverse  # noqa: B018
        arrays += [weights[k] for k in traced.weighted]
        slopes = (traced.reverse or traced.jitted_reverse)(arrays, sizes, lengths or {})
        return jax.tree.structure([arguments[k] for k in self.moving]).unflatten(slopes)

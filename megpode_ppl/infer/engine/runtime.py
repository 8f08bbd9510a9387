"""How compiled code is built and run: in float64, with a quick build, on all cores."""

import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial, update_wrapper, wraps
from typing import Any, Literal, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that jaxlib calls, for the controller to find)
from jax.extend.backend import register_backend_cache
from jax.extend.core import find_top_trace
from threadpoolctl import ThreadpoolController

from ...status import STATUS
from .executables.cache import follow, load_or_compile, user_store
from .executables.mappings import Mappings
from .executables.staging import models_unchanged

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Signature = Callable[..., str | None]

_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_LEVEL = "xla_backend_optimization_level"
# Our programs are hundreds of small kernels. These settings halve the time both to compile and to
# run them, and hand nothing but matrix products to a library that is slower at the rest.
_CPU_OPTIONS: dict[str, Any] = {
    _LEVEL: 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    _LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Both split a kernel into more of them, and the cores already have a chunk each.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
# How much work a program does in its life. "little" compiles in a third of the time of "some", and
# runs ten times as slowly. "much" is minutes, for which full optimisation pays.
Work = Literal["little", "some", "much"]
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_POOL = ThreadPoolExecutor(min(_CORES, 8), thread_name_prefix="megpode")
_COMPILER = ThreadPoolExecutor(min(_CORES, 4), thread_name_prefix="megpode-compile")
_BLAS = ThreadpoolController().select(user_api="blas")
_MAPPINGS = Mappings()
_NEW_BUILD = threading.RLock()
# A new thread is under no transformation, even if this import is.
with ThreadPoolExecutor(1) as _thread:
    _NO_TRACE = _thread.submit(find_top_trace, ()).result()


@cache
def _options() -> dict[str, Any]:
    """Those of the settings that the installed compiler knows."""
    if jax.default_backend() != "cpu":
        return {}
    trivial, known = jax.jit(lambda: 0).lower(), {}
    for name, value in _CPU_OPTIONS.items():
        try:
            trivial.compile({name: value})
        except Exception:
            continue
        known[name] = value
    return known


class _Build:
    """One program for one shape of arguments. Whoever needs a stage first makes it; others wait."""

    def __init__(self, owner: "Compiled") -> None:
        self._owner, self._lock = owner, threading.Lock()
        self._prepared = False
        self._shortcut: tuple | None = None
        self._lowered: Any = None
        self._executable: Any = None
        self.shapes: Any = None

    def prepare(self, args: tuple) -> bool:
        """Find the code by its shortcut, or else lower it. Whether this call lowered it."""
        if self._prepared:
            return False
        with self._lock, models_unchanged():
            if self._prepared:
                return False
            owner = self._owner
            self._shortcut = owner.shortcut(args)
            if found := follow(self._shortcut, owner.options, args[owner.static :]):
                self._executable, self.shapes = found
                _MAPPINGS.compiled = True
            else:
                with STATUS.compiling(), uncollected():
                    traced = owner.jitted.trace(*args)
                    self.shapes, self._lowered = traced.out_info, traced.lower()
            self._prepared = True
            return not found

    def executable(self) -> Any:
        with self._lock:
            if self._executable is None:
                wanted = (self._lowered, self._owner.options, self._shortcut)
                with STATUS.compiling():
                    self._executable, self._lowered = load_or_compile(*wanted), None
                _MAPPINGS.compiled = True
            return self._executable


def _array_type(leaf: Any) -> Hashable:
    """What tracing sees of an argument, or None if it is committed to a device."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype, False
    if getattr(leaf, "committed", False):
        return None
    seen = getattr(leaf, "aval", None) or jax.typeof(leaf)  # the latter is much slower
    return seen.shape, seen.dtype, seen.weak_type


class Compiled:
    """`jax.jit` for a function called from the host. Its first `static` arguments are hashed.

    Its code is kept between processes, except in calls that are left to `jax.jit` itself: under a
    transformation, on a chosen device, or with JAX's debugging on. A later process need not trace
    it either, if there is a `signature` of the arguments that stands for the first of them.
    """

    def __init__(
        self, function: Callable, static: int, signature: Signature | None, work: Work
    ) -> None:
        update_wrapper(self, function)
        self._function, self.static, self._work = function, static, work
        self._signature = signature
        self._builds: dict[Hashable, _Build] = {}
        register_backend_cache(self, "megpode_ppl's executables")

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this."""
        self._builds.clear()

    @cached_property
    def options(self) -> dict[str, Any]:
        known = {k: v for k, v in _options().items() if self._work != "much" or k == _LIBRARY}
        return known | {_LEVEL: 0} if self._work == "little" and _LEVEL in known else known

    @cached_property
    def jitted(self) -> Any:
        @wraps(self._function)
        def noted(*args: Any) -> Any:
            _MAPPINGS.compiled = True
            return self._function(*args)

        return jax.jit(noted, static_argnums=range(self.static), compiler_options=self.options)

    @cached_property
    def _nested(self) -> Any:
        """Only the outermost `jit` may have compiler options."""
        return jax.jit(self._function, static_argnums=range(self.static))

    def shortcut(self, args: tuple) -> tuple | None:
        """What decides the program, as far as that can be known without tracing it."""
        if self._signature is None or user_store() is None:
            return None
        # A model that fails here will fail again when traced, with its own message.
        with suppress(Exception):
            if signature := self._signature(*args):
                leaves, structure = jax.tree.flatten(args[self.static :])
                name = (self._function.__module__, self._function.__qualname__)
                settings = sorted((k, str(v)) for k, v in jax.config.values.items())
                types = [_array_type(leaf) for leaf in leaves]
                return name, signature, args[1 : self.static], structure, types, settings
        return None

    def _build_for(self, args: tuple) -> _Build | None:
        config = jax.config
        debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
        if debugging or config.jax_default_device:
            return None
        static = args[: self.static]
        leaves, structure = jax.tree.flatten(args[self.static :])
        types = tuple(map(_array_type, leaves))
        if None in types:
            return None
        settings = (
            config.jax_default_matmul_precision,
            config.jax_default_prng_impl,
            config.jax_threefry_partitionable,
        )
        key = (static, tuple(map(type, static)), structure, types, settings)
        if build := self._builds.get(key):
            return build
        # `setdefault` alone is not atomic, as comparing keys runs Python code.
        with _NEW_BUILD:
            return self._builds.setdefault(key, _Build(self))

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(True):
            if find_top_trace(()) is not _NO_TRACE:
                return self._nested(*args)
            build = self._build_for(args)
            if build is None:
                with models_unchanged():
                    return self.jitted(*args)
            build.prepare(args)
            return build.executable()(*args[self.static :])

    def ahead(self, *args: Any) -> Any:
        """Trace now, and compile in the background for a later call. Gives the results' shapes.

        Tracing holds the interpreter's lock and compiling does not, so the two overlap well.
        """
        with jax.enable_x64(True):
            build = self._build_for(args)
            if build is None:
                return self.jitted.trace(*args).out_info
            if build.prepare(args):
                _COMPILER.submit(_in_float64, build.executable)
            return build.shapes


def compiled(
    static: int = 1, *, signature: Signature | None = None, work: Work = "some"
) -> Callable[[Callable], Compiled]:
    return partial(Compiled, static=static, signature=signature, work=work)


def _in_float64(function: Callable[..., Outcome], *args: Any) -> Outcome:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return function(*args)


@contextmanager
def working() -> Iterator[None]:
    """Float64, and one BLAS thread: on matrices this small, the others only spin and compete.

    A trial point or a draw may overflow. Results are tested for that, so NumPy need not warn of it.
    """
    _MAPPINGS.make_room()
    with jax.enable_x64(True), _BLAS.limit(limits=1), np.errstate(all="ignore"):
        yield


@contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes many objects that live on, and looking for garbage among them is wasted."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Map over the machine's cores; compiled code releases the interpreter's lock."""
    items = list(items)
    with working():
        if len(items) == 1:
            return [function(items[0])]
        return list(_POOL.map(partial(_in_float64, function), items))

"""How compiled code is built and run: in float64, with a quick build, on all cores."""

import gc
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property, partial, update_wrapper, wraps
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that jaxlib calls, for the controller to find)
from threadpoolctl import ThreadpoolController

from .mappings import Mappings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
# Our programs are hundreds of small kernels. These settings halve the time to compile them, and
# hand nothing but matrix products to a library that is slower at the rest, at that size.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    _LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_POOL = ThreadPoolExecutor(min(_CORES, 8), thread_name_prefix="megpode")
_COMPILER = ThreadPoolExecutor(min(_CORES, 4), thread_name_prefix="megpode-compile")
_REMEMBERED = 256
_BLAS = ThreadpoolController().select(user_api="blas")
_MAPPINGS = Mappings()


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


class Compiled:
    """`jax.jit` for a function called from the host. Its first `static` arguments are hashed."""

    def __init__(self, function: Callable, static: int, *, quick_build: bool) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._quick_build = function, static, quick_build
        self._begun: dict[Hashable, Any] = {}

    @cached_property
    def _jitted(self) -> Any:
        @wraps(self._function)
        def noted(*args: Any) -> Any:
            _MAPPINGS.compiled = True
            return self._function(*args)

        options = {k: v for k, v in _options().items() if self._quick_build or k == _LIBRARY}
        return jax.jit(noted, static_argnums=range(self._static), compiler_options=options)

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(True):
            return self._jitted(*args)

    def ahead(self, *args: Any) -> Any:
        """Trace now, and compile in the background for a later call. Gives the results' shapes.

        Tracing holds the interpreter's lock and compiling does not, so the two overlap well.
        """
        leaves, structure = jax.tree.flatten(args[self._static :])
        key = (args[: self._static], structure, *map(np.shape, leaves))
        if key not in self._begun:
            with jax.enable_x64(True):
                traced = self._jitted.trace(*args)
                _COMPILER.submit(_in_float64, traced.lower().compile)
            if len(self._begun) >= _REMEMBERED:
                self._begun.clear()
            self._begun[key] = traced.out_info
        return self._begun[key]


def compiled(static: int = 1, *, quick_build: bool = True) -> Callable[[Callable], Compiled]:
    """Code that will run for minutes should have no `quick_build`: full optimisation then pays."""
    return partial(Compiled, static=static, quick_build=quick_build)


def _in_float64(function: Callable[..., Outcome], *args: Any) -> Outcome:
    with jax.enable_x64(True):
        return function(*args)


@contextmanager
def working() -> Iterator[None]:
    """Float64, and one BLAS thread: on matrices this small, the others only spin and compete."""
    _MAPPINGS.make_room()
    with jax.enable_x64(True), _BLAS.limit(limits=1):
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

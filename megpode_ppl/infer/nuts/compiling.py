"""How the sampler's programs are compiled: in float64, with the settings that suit their size."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax

# Matrix products alone go to a library that is slower at the rest.
_ALWAYS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
# For a program that runs too seldom to repay full optimisation. These halve the time to compile.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}


@cache
def _is_known(name: str, value: Any) -> bool:
    with suppress(Exception):
        return jax.default_backend() == "cpu" and bool(
            jax.jit(lambda: 0).lower().compile({name: value})
        )
    return False


def compiled(function: Callable, *, quickly: bool) -> Callable:
    wanted = _ALWAYS | _QUICK if quickly else _ALWAYS
    jitted = jax.jit(
        function, compiler_options={k: v for k, v in wanted.items() if _is_known(k, v)}
    )

    def call(*args: Any) -> Any:
        with jax.enable_x64(True):
            return jitted(*args)

    return call

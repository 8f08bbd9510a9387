"""A model run at many posterior draws, in blocks of one size, so that one program serves them all.

Draws have their own axis after that of the subjects. Draw j belongs to row j of the population's
hyperparameters, counting round if there are fewer rows than draws.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.study import Study, Subjects
from .executables.staging import pruned
from .posterior import Population
from .program import Program, alone

BLOCK = 16


def dealt(count: int, components: int) -> list[NDArray]:
    """The draws in blocks, each of one component. A short block repeats its draws."""
    own = [np.arange(first, count, components) for first in range(min(components, count))]
    return [np.resize(d[at : at + BLOCK], BLOCK) for d in own for at in range(0, len(d), BLOCK)]


def blockwise(function: Callable[..., Any], blocks: list[NDArray], *drawn: Any) -> Any:
    """`function(block, *its draws)` for each block, with the results joined in the draws' order."""
    count = max(block.max() for block in blocks) + 1
    joined: list[NDArray] = []
    for block in blocks:
        own = jax.tree.map(lambda part, block=block: np.asarray(part)[:, block], drawn)
        parts, structure = jax.tree.flatten(function(block, *own))
        joined = joined or [np.empty((len(p), count, *p.shape[2:]), p.dtype) for p in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[:, block] = part
    return structure.unflatten(joined)


def in_blocks(
    program: Program, function: Callable[..., Any], population: Population, *drawn: Any
) -> Any:
    """`function(population, *drawn)`, for a compiled one that maps with `over_draws`."""
    hypers, count = np.atleast_2d(population.hypers), len(population.shared)
    # The draws of a block share the factors of their kernels, unless each has its own.
    alike = program.layout.flexible and len(hypers) <= BLOCK

    def one(block: NDArray, *own: Any) -> Any:
        rows = hypers[(block[:1] if alike else block) % len(hypers)]
        return function(Population(rows, *(part[block] for part in population[1:])), *own)

    return blockwise(one, dealt(count, len(hypers) if alike else 1), *drawn)


def over_draws(
    program: Program,
    function: Callable,
    study: Study,
    population: Population,
    local: Array,
    *arrays: Any,
) -> Any:
    """Map `function(run, *slices)` over the subjects and then the draws of `local` and `arrays`.

    An entry of `arrays` wrapped in a list has a subject axis but no draw axis.
    """
    hypers = population.hypers

    def one_subject(subject: Subjects, local: Array, *arrays: Any) -> Any:
        @pruned
        def one_draw(hypers: Array, drawn: tuple) -> Any:
            *units, own = drawn
            run = program.run(alone(study, subject), hypers, *units)
            pairs = zip(arrays, own, strict=True)
            return function(run, *(a[0] if isinstance(a, list) else b for a, b in pairs))

        own = [None if isinstance(array, list) else array for array in arrays]
        drawn = (*population[1:], local, own)
        if len(hypers) == 1:
            return jax.vmap(one_draw, (None, 0))(hypers[0], drawn)
        if program.layout.flexible:  # batched factorisations can deadlock
            return jax.lax.map(lambda pair: one_draw(*pair), (hypers, drawn))
        return jax.vmap(one_draw)(hypers, drawn)

    return jax.vmap(one_subject)(study.subjects, local, *arrays)

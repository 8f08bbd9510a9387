"""Functions of a model, run for every subject and draw. `native.function` explains the letters.

Each is traced once for a program, whatever the numbers of subjects, draws, nodes and targets.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial, update_wrapper
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ..design.study import Study, Subjects
from ..native.function import Lengths, Taped
from ..status import STATUS
from .program import Program, alone
from .staging import models_unchanged


def _traced(function: Callable, *args: Any) -> Any:
    with STATUS.compiling(), models_unchanged():
        return function(*args)


def once(function: Callable) -> Callable:
    """`function(fixed, *arguments)`, for small arrays that are always of the same shapes."""
    taped = Taped(lambda fixed, arguments: _traced(function, fixed, *arguments), [""])

    def call(fixed: Hashable, *arguments: Any) -> Any:
        return jax.tree.map(lambda part: part[0], taped(fixed, arguments))

    return update_wrapper(call, function)


class PerSubject:
    """`function(fixed, study, *arguments)`, where the study has one subject. Calls give it many.

    `moving` numbers the arguments after the study in which `pull_back` gives derivatives.
    """

    def __init__(self, function: Callable, axes: Sequence[Any], moving: Sequence[int]) -> None:
        def one(fixed: Hashable, study: Study, subject: Subjects, *arguments: Any) -> Any:
            return _traced(function, fixed, alone(study, subject), *arguments)

        self.taped = Taped(one, ("", "s", *axes), [k + 2 for k in moving])
        update_wrapper(self, function)

    @staticmethod
    def _parts(study: Study) -> tuple[Study, Subjects]:
        return replace(study, subjects=None, gridded=None), study.subjects  # type: ignore[arg-type]

    def __call__(
        self, fixed: Hashable, study: Study, *arguments: Any, lengths: Lengths | None = None
    ) -> Any:
        return self.taped(fixed, *self._parts(study), *arguments, lengths=lengths)

    def pull_back(
        self,
        fixed: Hashable,
        study: Study,
        *arguments: Any,
        weights: Any,
        lengths: Lengths | None = None,
    ) -> list:
        given = (*self._parts(study), *arguments)
        return self.taped.pull_back(fixed, *given, weights=weights, lengths=lengths)


def per_subject(*axes: Any, moving: Sequence[int] = ()) -> Callable[[Callable], PerSubject]:
    return partial(PerSubject, axes=axes, moving=moving)


def per_draw(*axes: Any) -> Callable[[Callable], Callable]:
    """For `function(program, run, *arguments, **options)`. It is called with a program, a study,
    draws of the population and of each subject's unit effects, and then the same.

    Draw j has row j of the population's hyperparameters, counting round if there are fewer.
    """

    def decorate(function: Callable) -> Callable:
        @per_subject("d", "sd", *axes)
        def one(fixed: tuple, study: Study, population: tuple, local: Any, *arguments: Any) -> Any:
            program, options = fixed
            run = program.run(study, *population, local)
            return function(program, run, *arguments, **dict(options))

        def call(
            program: Program,
            study: Study,
            population: Sequence[NDArray],
            *arguments: Any,
            lengths: Lengths | None = None,
            **options: Hashable,
        ) -> Any:
            hypers = np.atleast_2d(population[0])
            drawn = (hypers[np.arange(len(population[1])) % len(hypers)], *population[1:])
            return one((program, tuple(options.items())), study, drawn, *arguments, lengths=lengths)

        return update_wrapper(call, function)

    return decorate

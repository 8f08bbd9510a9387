"""Outcomes that are not continuous: counts, yes or no, ordered levels and events."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...data.population import DataError
from ...numerics.likelihood import Arguments, discrete
from ...numerics.likelihood.events import Hazard
from ...numerics.likelihood.law import softly_positive
from ...numerics.likelihood.stated import Stated
from ...numerics.system import Context, Outcome
from ..functions import Parameters, as_vector
from ..sites import ModelError, Setting, hyperparameter
from .errors import Declared, Likelihood, Measuring, of_states

# A rate or a probability bends away from zero at this level, so that a search may cross it.
_LEAST_RATE, _LEAST_PROBABILITY = 1e-3, 1e-4


@dataclass(frozen=True)
class Poisson(Likelihood):
    """A count whose mean is the output."""

    def declare(self, output: Measuring) -> Declared:
        law = discrete.PoissonLaw()
        return Declared(Outcome(law, lambda m, own, at: (softly_positive(m, _LEAST_RATE),)))


@dataclass(frozen=True)
class NegativeBinomial(Likelihood):
    """A count whose mean is the output m, and whose variance is m + (cv m)^2."""

    cv: Setting = None

    def declare(self, output: Measuring) -> Declared:
        if isinstance(self.cv, int | float) and not self.cv:
            raise ModelError("A negative binomial needs a cv above 0. With none, use Poisson().")
        cv = hyperparameter(f"{output.name}.cv", self.cv, 0.2, 1.5, start=0.3)

        def arguments(m: Array, *_: Any) -> Arguments:
            return softly_positive(m, _LEAST_RATE), cv

        return Declared(Outcome(discrete.NegativeBinomialLaw(), arguments, (cv,)))


def _successes(output: Measuring, trials: int | str, logit: bool) -> Declared:
    study, inputs, values = output.study, output.study.description.inputs, ()
    if isinstance(trials, str) and trials not in inputs:
        try:
            trials = study.column(trials).name
        except DataError:
            raise DataError(
                f"The trials of {output.name!r} are in {trials!r}, which is not constant within "
                f"each subject, or not in the table. Read it with inputs={trials!r}."
            ) from None
        values = (jnp.asarray(study.subjects.columns[trials]),)  # type: ignore[assignment]

    def arguments(m: Array, own: tuple, at: Context) -> Arguments:
        count = at.inputs[inputs.index(trials)] if trials in inputs else own[0] if own else trials
        if not logit:
            yes, no = (softly_positive(p, _LEAST_PROBABILITY) for p in (m, 1 - m))
            m = jnp.log(yes / no)
        return count * jax.nn.sigmoid(m), m, jnp.asarray(count, m.dtype)

    return Declared(Outcome(discrete.BinomialLaw(trials), arguments), values)


@dataclass(frozen=True)
class Bernoulli(Likelihood):
    """A value of 0 or 1. The output is the log odds of 1, or without `logit` its probability."""

    logit: bool = True

    def declare(self, output: Measuring) -> Declared:
        return _successes(output, 1, self.logit)


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Successes in so many `trials`: a number, or a column. The output is as for `Bernoulli`."""

    trials: int | str
    logit: bool = True

    def __post_init__(self) -> None:
        whole = isinstance(self.trials, int | np.integer) and self.trials > 0
        if not (whole or isinstance(self.trials, str)):
            raise ModelError(f"trials is a whole number or a column's name, not {self.trials!r}.")

    def declare(self, output: Measuring) -> Declared:
        return _successes(output, self.trials, self.logit)


@dataclass(frozen=True)
class Ordinal(Likelihood):
    """One of some ordered `levels`, such as `range(4)`, with proportional odds.

    The output is the log odds of lying above the lowest level. Those of lying above each further
    level are lower by the learned `gaps`.
    """

    levels: Sequence[int]

    def __post_init__(self) -> None:
        levels = tuple(self.levels) if np.ndim(self.levels) == 1 else ()
        if len(levels) < 2 or any(b - a != 1 or a % 1 for a, b in pairwise(levels)):
            raise ModelError(
                f"levels must be two or more consecutive whole numbers, such as range(4), not "
                f"{self.levels!r}."
            )
        object.__setattr__(self, "levels", tuple(map(int, levels)))

    def declare(self, output: Measuring) -> Declared:
        law, inner = discrete.OrdinalLaw(self.levels[0], self.levels[-1]), self.levels[1:-1]
        gaps = jnp.zeros(0)
        if inner:
            name, labels = f"{output.name}.gaps", tuple(map(str, inner))
            gaps = hyperparameter(name, None, np.ones(len(inner)), 1.5, labels=labels)
        cuts = tuple(jnp.cumsum(jnp.append(0.0, gaps)))

        def arguments(m: Array, *_: Any) -> Arguments:
            return law.mean_of((m, m, *cuts)), m, *cuts

        return Declared(Outcome(law, arguments, (gaps,)))


@dataclass(frozen=True)
class Event(Likelihood):
    """Times to an event: 1 at an event, and 0 where the subject is seen with none since its last.

    The output is the cumulative hazard, from 0 where the path starts. Usually it is a state whose
    rate is the hazard. Predictions are of survival: the probability of no event so far.

    Args:
        entry: when a subject comes to be at risk: at the "start" of the path, or at its
            "first_row" of this output, which is then a 0. With None, that is the start, and a
            table that could mean either is refused.
        interval: whether events are found only at visits, so that a 1 means at some time since the
            row before.
        repeated: whether a subject stays at risk after an event, and can have more.
    """

    entry: Literal["start", "first_row"] | None = None
    _: KW_ONLY
    interval: bool = False
    repeated: bool = False

    def __post_init__(self) -> None:
        if self.entry not in (None, "start", "first_row"):
            raise ModelError(f'entry is "start" or "first_row", not {self.entry!r}.')

    def declare(self, output: Measuring) -> Declared:
        law = Hazard(self.entry, bool(self.repeated), bool(self.interval))
        unit = output.study.scaling.time_unit
        return Declared(Outcome(law, lambda pair, own, at: law.arguments(pair[0], pair[1], unit)))


@dataclass(frozen=True)
class LogLikelihood(Likelihood):
    """Each value's log likelihood, as a `function(x, p)` that reads the value from an input.

    It is for a model that states no distribution. Such a model is fitted and compared, but its
    values cannot be simulated, and a prediction is of the likelihood.
    """

    function: Callable[[Array, Parameters], Array]
    states = True

    def declare(self, output: Measuring) -> Declared:
        def value(x: Array, p: Parameters) -> Array:
            return as_vector(self.function(x, p), ("value",), f"The likelihood of {output.name!r}")

        return of_states(value, output, Stated, lambda _, found: (jnp.exp(found[0]), found[0]))

"""A Gaussian process, shared plus local, that a model calls like any other function."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpyro
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...design.study import Data, Study, view
from ..functions import TRACED, per_subject
from ..sites import Effect, ModelError, declaration, effect, hyperparameter
from .shapes import Ramps, Rising, Shape, Smooth

Ranges: TypeAlias = str | Sequence[str] | Mapping[str, tuple[float, float]]
_SIGNS = {"increasing": 1.0, "decreasing": -1.0}
# The prior sd of a function's level, and of the slope of a monotone one, in units of its size.
_LEVEL_SD = 1.5


@dataclass(frozen=True, eq=False)
class LearnedFunction:
    """`size` times the weighted features, or their exponential if `positive`.

    Inside a `mean` or an `output` it is that subject's function. Anywhere else it takes a number
    or one for each subject, gives one for each, and keeps the arguments in `outside`.
    """

    name: str
    labels: tuple[str, ...]
    weights: Float[Array, "subject weight"]
    fixed: tuple[Shape, Any]
    positive: bool
    study: Study
    outside: list[Float[Array, "subject argument"]] = field(default_factory=list)

    def at(self, x: Float[Array, "argument"], weights: Array, fixed: Any = None) -> Array:
        shape, size = fixed or self.fixed
        value = shape.features(x) @ weights
        return size * (jnp.exp(value) if self.positive else value)

    def __call__(self, *arguments: ArrayLike) -> Array:
        if len(arguments) != len(self.labels):
            raise ModelError(
                f"{self.name!r} is a function of {', '.join(self.labels)}, but was given "
                f"{len(arguments)} arguments."
            )
        if (traced := TRACED.get()) is None:
            what = f"An argument of {self.name!r}"
            x = jnp.stack([per_subject(what, each, self.study) for each in arguments], -1)
            self.outside.append(x)
            return jax.vmap(self.at)(x, self.weights)
        columns = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in arguments))
        x = jnp.stack(columns, -1).reshape(-1, len(columns))
        own = traced.call(self, x)
        return jnp.stack([self.at(row, *own) for row in x]).reshape(columns[0].shape)


def _ranges(name: str, over: Ranges, study: Study) -> dict[str, tuple]:
    if isinstance(over, Mapping):
        for label, ends in over.items():
            pair = isinstance(ends, Sized) and len(ends) == 2
            plain = pair and all(isinstance(end, int | float) for end in ends)
            if not pair or (plain and not -jnp.inf < ends[0] < ends[1] < jnp.inf):
                raise ModelError(f"The range of {label!r} must be (low, high), not {ends!r}.")
        return dict(over)
    scaling = study.scaling
    known = {"t": (scaling.origin, scaling.origin + scaling.span * scaling.time_unit)}
    for names, spread in (
        (study.description.inputs, scaling.inputs),
        (study.outputs, scaling.outputs),
    ):
        for index, label in enumerate(names):
            low = spread.low[index]
            known[label] = (low, jnp.maximum(spread.high[index], low + spread.sd[index]))
    labels = [over] if isinstance(over, str) else list(over)
    for label in set(labels) - set(known):
        raise ModelError(
            f"{name!r} is over {label!r}, but the table gives the range of only "
            f"{', '.join(known)}. Give it yourself: over={{{label!r}: (low, high)}}."
        )
    return {label: known[label] for label in labels}


@declaration
def learned_function(
    name: str,
    data: Data,
    over: Ranges,
    *,
    size: ArrayLike = 1.0,
    positive: bool = False,
    monotone: Literal["increasing", "decreasing"] | None = None,
    local: bool = True,
) -> LearnedFunction:
    """An unknown smooth function, to call anywhere in a model's equations or outputs.

    It levels off beyond its range. `diagnostics.learned_function` and its plot show it.

    Args:
        over: its arguments in order, as a dict of (low, high) ranges; or as the names of outputs,
            inputs or "t", for the ranges that those have in the table.
        size: its rough magnitude, in its own units. A `positive` function's prior is centred there.
        monotone: for a function of one argument. It then holds for every subject and draw.
        local: whether each subject departs from the shared function.
    """
    study = view(data)
    ranges = _ranges(name, over, study)
    if not ranges:
        raise ModelError(f"{name!r} needs at least one argument in over=.")
    if monotone is not None and (monotone not in _SIGNS or len(ranges) > 1):
        raise ModelError('monotone is "increasing" or "decreasing", and needs a single argument.')
    if isinstance(size, int | float) and not 0 < size < jnp.inf:
        raise ModelError(f"The size of {name!r} must be above zero, not {size!r}.")
    low, high = (jnp.asarray(ends, float) for ends in zip(*ranges.values(), strict=True))
    levels, median = 2 if monotone else 1, jnp.full(len(ranges), 0.4)
    spectrum = Smooth.spectrum(
        hyperparameter(f"{name}.lengthscale", None, median, 0.8, kind="field")
    )

    def sds(part: str, level: ArrayLike, median: float) -> Array:
        amplitude = hyperparameter(f"{name}.{part}.amplitude", None, median, 1.5, kind="field")
        return jnp.concatenate([jnp.full(levels, level), amplitude * spectrum])

    common = sds("shared", _LEVEL_SD, 0.5)
    note = Effect("field", False, lambda unit: common * unit)
    weights = effect(f"{name}.shared", common.shape, note) + jnp.zeros((study.num_subjects, 1))
    if local:
        own = sds("local", hyperparameter(f"{name}.sd", None, 0.1, 1.5, start=0.2), 0.03)
        departure = Effect("factor", True, lambda unit: own * unit, 0.5)
        weights += effect(f"{name}.local", weights.shape, departure)
    shape: Shape = Smooth(low, high)
    if monotone:
        shape, weights = Rising(low, high), Rising.heights(weights, _SIGNS[monotone])
    fixed = (shape, jnp.asarray(size, float))
    note.function = LearnedFunction(name, tuple(ranges), weights, fixed, positive, study)
    return note.function


@declaration
def learned_factor(
    name: str,
    study: Study,
    state: str,
    label: str,
    shape: Ramps,
    *,
    size: float,
    spread: float = 1.5,
) -> LearnedFunction:
    """A positive function of `label` in the equation of `state`, which is 1 at its reference.

    A flow that is its source times such a factor keeps states positive, keeps mass, and leaves an
    empty system empty. The shared weights are about as large as `size`, whose log has the prior sd
    `spread`. The site `name` is the population's factor at each of the knots.
    """
    shared, local = (
        hyperparameter(f"{name}.{part}.amplitude", None, median, sd, kind="field")
        for part, median, sd in (("shared", size, spread), ("local", size / 5, 1.5))
    )
    note = Effect("field", False, lambda unit: shared * unit)
    weights = effect(f"{name}.shared", shape.knots.shape, note)
    numpyro.deterministic(name, jnp.exp(shape.features(shape.knots[:, None]) @ weights))
    own = Effect("factor", True, lambda unit: local * unit, 0.5, (state,))
    weights = weights + effect(f"{name}.local", (study.num_subjects, len(weights)), own)
    note.function = LearnedFunction(name, (label,), weights, (shape, jnp.ones(())), True, study)
    return note.function
